"""Frequency weights, which count repeats of a row, and sampling weights, which have no scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.cases import Cases
from moestat._data.groups import Grouping
from moestat._data.table import DataTable
from moestat._utils.arguments import listing, titled
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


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
