"""Groups of cases that share an expert, and the weights of cases.

Frequency weights count repeats of a row, and sampling weights have no scale.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.cases import Cases
from moestat._data.columns import (
    Values,
    combinations,
    dense_codes,
    factorize,
    label_index,
    plain,
    plain_label,
)
from moestat._data.table import DataTable
from moestat._utils.errors import InputError, listing, titled
from moestat._utils.typing import Array


def group_names(groups: Any, table: DataTable) -> str | tuple[str, ...] | None:
    """The column or columns that ``groups=`` names; None if it holds the labels themselves."""
    if isinstance(groups, str):
        return groups
    if isinstance(groups, pd.DataFrame) and groups.shape[1] > 1:
        return tuple(map(str, groups.columns))
    if not (
        isinstance(groups, list | tuple) and groups and all(isinstance(g, str) for g in groups)
    ):
        return None
    if len(groups) == len(table) and not (
        len(set(groups)) == len(groups) and all(name in table for name in groups)
    ):
        return None
    if len(groups) > len(table.frame.columns) and groups[0] not in table:
        return None  # labels, of the wrong length
    names = tuple(dict.fromkeys(groups))
    return names if len(names) > 1 else names[0]


def read_groups(groups: Any, table: DataTable) -> pd.DataFrame:
    """The one or more columns whose values together name each row's group."""
    names = group_names(groups, table)
    if names is None:
        parts = [table.per_row(groups, "groups")]
    elif isinstance(groups, pd.DataFrame):
        parts = [table.per_row(c, "groups").rename(str(n)) for n, c in groups.items()]
    else:
        parts = [table[name] for name in ([names] if isinstance(names, str) else names)]
    frame = pd.concat([plain(part) for part in parts], axis=1)
    return frame.set_axis([p.name if isinstance(p.name, str) else "group" for p in parts], axis=1)


def _coded(column: pd.Series) -> tuple[Array, pd.Index]:
    if (dense := dense_codes(column)) is not None:  # millions of labels stay in an array
        return dense[0], pd.Index(dense[1])
    codes, labels = factorize(column)
    return codes, label_index(labels)


def code_groups(frame: pd.DataFrame) -> tuple[Array, pd.Index]:
    """Each row's place among the sorted, distinct rows of the frame, and those rows."""
    names = list(frame.columns)
    parts = [_coded(column) for _, column in frame.items()]
    if len(parts) == 1:
        return parts[0][0], parts[0][1].rename(names[0])
    codes, examples = combinations((part_codes for part_codes, _ in parts), len(frame))
    levels = [labels for _, labels in parts]
    return codes, pd.MultiIndex(
        levels, [part_codes[examples] for part_codes, _ in parts], names=names
    )


def _spelling(label: Any) -> Any:
    """What a number or a date has in common with the text that spells it."""
    if isinstance(label, tuple):
        return tuple(map(_spelling, label))
    text = str(label).strip().removesuffix(" 00:00:00")
    try:
        return float(text)
    except ValueError:
        return text


def _types(label: Any) -> list[type]:
    return [type(plain_label(part)) for part in (label if isinstance(label, tuple) else [label])]


def find_groups(labels: pd.Index, known: pd.Index) -> Array:
    """The place of each group among the ``known`` ones, or -1.

    A label that differs from a known one only in type, as "7" does from 7, is refused.
    """
    if labels.nlevels != known.nlevels:
        raise InputError(
            f"The new rows' groups are named by {listing(labels.names)}, and the history's by "
            f"{listing(known.names)}. Name both by the same columns."
        )
    if isinstance(labels, pd.MultiIndex) and set(labels.names) == set(known.names):
        labels = labels if labels.names == known.names else labels.reorder_levels(known.names)
    places = known.get_indexer(labels)
    if (places < 0).any() and not (labels.dtype.kind in "if" and known.dtype.kind in "if"):
        spelt = {_spelling(label): label for label in known}
        for label in labels[places < 0]:
            if _types(twin := spelt.get(_spelling(label), label)) != _types(label):
                raise InputError(
                    f"The new rows have the group {label!r}, and the history has {twin!r}, "
                    "which differs in type. Give the groups' column one dtype in both."
                )
    return places


def differ(values: Array, others: Array) -> Array:
    """Where the values differ by more than rounding error."""
    return np.abs(values - others) > 1e-13 * np.abs(others)


@dataclass(frozen=True, eq=False)
class Grouping:
    """``order`` sorts the rows by group, and ``offsets`` marks where each group starts."""

    labels: pd.Index
    order: Array
    offsets: Array

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Grouping":
        """From the columns that `read_groups` gives, without their incomplete rows."""
        codes, labels = code_groups(frame)
        offsets = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        return cls(labels, np.argsort(codes, kind="stable"), offsets)

    @cached_property
    def places(self) -> Array:
        """Each case's place once they are sorted by group: the inverse of ``order``."""
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return places

    @cached_property
    def codes(self) -> Array:
        """Each case's group, as a place among the ``labels``."""
        return np.arange(len(self.labels)).repeat(np.diff(self.offsets))[self.places]

    @property
    def firsts(self) -> Array:
        """Each group's first case."""
        return self.order[self.offsets[:-1]]

    def varying(self, values: Array) -> Array:
        """The groups that have more than one value."""
        ordered, starts = np.atleast_2d(values)[:, self.order], self.offsets[:-1]
        firsts = np.repeat(ordered[:, starts], np.diff(self.offsets), axis=-1)
        return np.flatnonzero(np.logical_or.reduceat(differ(ordered, firsts).any(axis=0), starts))

    def varies(self, values: Array) -> bool:
        return bool(len(self.varying(values)))

    def check_gate(self, factors: Iterable[str], values: Values) -> None:
        varying = [name for name in factors if self.varies(values[name])]
        if varying:
            raise InputError(
                "A group has one expert, so the gate's variables must be constant within "
                f"each group. These are not: {listing(varying)}. Take them out of the gate, "
                "or use their group means."
            )


@dataclass(frozen=True, eq=False)
class Weights:
    """``values`` is None without weights. ``name`` is their column, if they were named."""

    values: Array | None = None
    sampled: bool = False
    name: str | None = None

    @property
    def title(self) -> str:
        return titled("sampling_weights" if self.sampled else "freq_weights", self.name)

    def by_case(self, kept: Array, cases: Cases, grouping: Grouping | None) -> Array | None:
        """Those of the ``kept`` rows. Sampling weights are scaled to average 1 over the units."""
        if self.values is None or not len(cases):
            return None
        values = self.values[kept]
        cases.check_constant(values, self.title, "Give all its rows one weight.")
        values = values[cases.firsts]
        if not self.sampled:
            return values
        if grouping is not None and len(odd := grouping.varying(values)):
            raise InputError(
                f"{self.title} varies within the group {listing(grouping.labels[odd], 3)}. A "
                "group is sampled whole, so give all its rows one weight."
            )
        values = values if grouping is None else values[grouping.firsts]
        values = values / values.max()
        values /= values.mean()
        return values if grouping is None else values[grouping.codes]


def read_weights(table: DataTable, frequency: Any, sampling: Any, selected: Array) -> Weights:
    """For every row of the table, NaN where missing. Only the ``selected`` rows are checked."""
    if frequency is not None and sampling is not None:
        raise InputError(
            "Give freq_weights or sampling_weights, not both. To weight counted rows, repeat "
            "each as often as it was observed."
        )
    given = frequency if sampling is None else sampling
    if given is None:
        return Weights()
    weights = Weights(None, sampling is not None, given if isinstance(given, str) else None)
    argument = "sampling_weights" if weights.sampled else "freq_weights"
    column = table.by_name_or_position(given, argument)
    return replace(weights, values=checked_weights(column, argument, selected))


def checked_weights(given: pd.Series, argument: str, selected: Array | bool = True) -> Array:
    """The weights as numbers, NaN where missing."""
    column = cols.plain(given)
    if column.dtype.kind not in "fb":
        raise InputError(f"{argument} {cols.misread(column) or 'must be numbers'}.")
    values = column.to_numpy(dtype=float)
    bad = values[selected & ((values < 0) | np.isinf(values))]
    if len(bad):
        meaning = "counts how often its row was observed"
        if argument != "freq_weights":
            meaning = "is in proportion to how many of the population its row stands for"
        raise InputError(
            f"{titled(argument, column.name)} must be finite and not negative; got {bad[0]:g}. "
            f"A weight {meaning}."
        )
    return values
