"""The rows that a model reads, for fitting or for predicting, and how other values find them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.cases import CaseMap, Cases
from moestat._data.columns import Columns, Values
from moestat._data.groups import Grouping, Weights
from moestat._data.table import DataTable, as_series, by_label, check_same_index
from moestat._likelihood.outcomes import Observations, Outcomes
from moestat._likelihood.row_blocks import slices
from moestat._likelihood.sample import Sample
from moestat._utils.errors import InputError, titled
from moestat._utils.typing import Array


class _Level(NamedTuple):
    """The cases or the groups: their sorted labels, and each row's place among them."""

    noun: str
    labels: pd.Index
    places: Array

    @property
    def as_listed(self) -> pd.Index:
        """The labels in the order in which the data first show them."""
        return self.labels[pd.unique(self.places)]

    def is_named_by(self, index: pd.Index) -> bool:
        return index.is_unique and set(index.names) == set(self.labels.names)

    def is_listed_by(self, index: pd.Index) -> bool:
        """Does an index without their name hold just these labels, and not by accident?

        Row numbers can equal the labels by accident, so they must also be in the data's order.
        """
        if len(index) != len(self.labels) or index.nlevels != self.labels.nlevels:
            return False
        if not self.labels.isin(index).all():
            return False
        numbers = index.dtype.kind in "iu" and index.min() in (0, 1) and index.max() <= len(index)
        return not numbers or list(index) == list(self.as_listed)

    def spread(self, column: pd.Series, what: str) -> pd.Series:
        """From a column indexed by these labels, a value for each row."""
        if isinstance(column.index, pd.MultiIndex) and self.is_named_by(column.index):
            column = column.reorder_levels(self.labels.names)
        return by_label(column, self.labels, what).iloc[self.places].reset_index(drop=True)

    def refusal(self, what: str, cause: str) -> InputError:
        names = list(self.labels.names)
        return InputError(
            f"{what} has a value for each {self.noun}, but {cause}. Give a value for each row of "
            f"the data, or a Series indexed by the {self.noun}s' labels, with the index named: "
            f"series.rename_axis({names if len(names) > 1 else names[0]!r})."
        )


@dataclass(frozen=True, eq=False)
class Rows:
    """The complete cases of a table, in the user's order.

    Results list every one of the ``labels``, with NaN for a case that is not ``complete``. A
    model's fitting rows list only their complete cases.
    """

    labels: pd.Index
    complete: Array
    cases: Cases  # the complete ones
    kept: Array  # the mask of their rows in the user's table
    row_index: pd.Index
    columns: dict[str, pd.Series]  # the variables, by row
    grouping: Grouping | None = None
    weights: Array | None = None  # by case
    sampled: bool = False  # the weights are sampling weights
    table: DataTable | None = None  # the user's, for columns that are named later; never saved
    # What the likelihood reads, sorted by group. It is None unless the responses were read.
    observations: Observations | None = None
    # New rows keep their factors' values, and build `designs` from them a block at a time.
    values: Values | None = None
    build: Callable[[slice], tuple[Array, Array]] | None = None

    @property
    def n(self) -> int:
        return len(self.cases)

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the complete cases."""
        return self.labels if self.n == len(self.labels) else self.labels[self.complete]

    @property
    def group_labels(self) -> pd.Index | None:
        return None if self.grouping is None else self.grouping.labels

    @property
    def unit_index(self) -> pd.Index:
        return self.index if self.grouping is None else self.grouping.labels

    @property
    def unit_codes(self) -> Array:
        """Each case's unit, as a place in the sample."""
        return np.arange(self.n) if self.grouping is None else self.grouping.codes

    @property
    def order(self) -> Array | slice:
        """What sorts the cases by group: case i of the sample is case ``order[i]`` here."""
        return slice(None) if self.grouping is None else self.grouping.order

    def in_user_order(self, values: Array) -> Array:
        """Values along the cases of the sample (the last axis), put in the user's order."""
        return values if self.grouping is None else values.take(self.grouping.places, axis=-1)

    @property
    def sorted_weights(self) -> Array | None:
        return None if self.weights is None else self.weights[self.order]

    @property
    def unit_weights_by_case(self) -> Array | None:
        """Each group's weight, divided equally among its cases. Without groups, their own."""
        if self.grouping is None:
            return self.weights
        weights = self.weights if self.sampled and self.weights is not None else 1.0
        return weights / np.diff(self.grouping.offsets)[self.grouping.codes]

    @property
    def repeats(self) -> Array | None:
        """Each row's frequency weight."""
        return None if self.weights is None or self.sampled else self.cases.to_rows(self.weights)

    @property
    def total(self) -> float:
        """The number of rows, or the sum of their frequency weights if that is larger."""
        repeats = self.repeats
        return max(len(self.row_index), 0 if repeats is None else repeats.sum())

    @property
    def observed(self) -> Observations:
        assert self.observations is not None
        return self.observations

    @property
    def sample(self) -> Sample:
        """What the likelihood reads. It has several rows for a case that is several choices."""
        return self.observed.sample

    @property
    def by_case(self) -> Sample:
        """The same units, with a row for each case."""
        return self.observed.by_case

    @property
    def outcomes(self) -> Outcomes:
        """What was observed in each case."""
        outcomes = self.observed.outcomes
        return replace(outcomes, values=self.in_user_order(outcomes.values))

    def designs(self, part: slice) -> tuple[Array, Array]:
        """The whitened columns of the gate and of the experts, in a slice of the cases."""
        if self.build is not None:
            return self.build(part)
        z, x = self.by_case.z, self.by_case.x
        if self.grouping is None:
            return z[:, part], x[:, part]
        return z[:, self.grouping.codes[part]], x[:, self.grouping.places[part]]

    def mapped(self, function: Callable[[Array, Array], Array]) -> Array:
        """``function(z, x)``, which gives (..., n), a block of rows at a time."""
        first, *others = slices(self.n, 1) or [slice(0, 0)]
        part = function(*self.designs(first))
        result = np.empty((*part.shape[:-1], self.n))
        result[..., first] = part
        for rows in others:
            result[..., rows] = function(*self.designs(rows))
        return result

    def spread(self, values: Array) -> Array:
        """Results (..., complete cases) as (all cases, ...), NaN for the incomplete."""
        values = np.moveaxis(values, -1, 0)
        if self.n == len(self.labels):
            return values
        result = np.full((len(self.labels), *values.shape[1:]), np.nan)
        result[self.complete] = values
        return result

    def take(self, units: Array) -> "Rows":
        """The fitting rows of some units, given by their increasing places in the sample."""
        is_taken = np.isin(np.arange(self.by_case.n_units), units)
        places, by_case = np.flatnonzero(self.by_case.to_rows(is_taken)), self.by_case.take(units)
        chosen, grouping = np.arange(self.n)[self.order][places], None
        if by_case.offsets is not None:
            grouping = Grouping(self.unit_index[units], np.arange(len(chosen)), by_case.offsets)
        rows, cases = self.cases.take(chosen).renumbered()
        return Rows(
            labels=self.index[chosen],
            complete=np.ones(len(chosen), dtype=bool),
            cases=cases,
            kept=np.ones(len(rows), dtype=bool),
            row_index=self.row_index[rows],
            columns=cols.take(self.columns, rows),
            grouping=grouping,
            weights=by_case.weights,
            sampled=self.sampled,
            observations=Observations(by_case, self.observed.outcomes.take(places)),
        )

    def _levels(self) -> list[_Level]:
        row_cases, levels = self.cases.row_cases, []
        if len(self.index) < len(self.row_index):
            levels.append(_Level("case", self.index, row_cases))
        if self.group_labels is not None:
            levels.append(_Level("group", self.group_labels, self.unit_codes[row_cases]))
        return levels

    def per_row(self, values: Any, what: str) -> pd.Series:
        """A value for each row, from a column's name or values by row, case or group.

        A Series is matched by its labels. An array has a value for each row, of the user's table
        or of those kept. One with a value for each case or group could follow the data's order or
        the sorted order of the results, so it is accepted only where the two agree.
        """
        table = self.table
        if isinstance(values, str):
            if table is None:
                raise InputError(
                    f"{what} must be an array here: this model has no frame to look in."
                )
            return table[values][self.kept].reset_index(drop=True)
        column, levels = as_series(values, what), self._levels()
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        if table is not None and (keys := table.keys_for(values)) is not None:
            return by_label(column, keys[self.kept], what)
        for level in levels:
            if labelled and level.is_named_by(column.index):
                return level.spread(column, what)
        if len(column) in (len(self.kept), len(self.row_index)):
            column = column[self.kept] if len(column) == len(self.kept) else column
            if labelled:
                check_same_index(column, self.row_index, what)
            return column.reset_index(drop=True)
        sized = [level for level in levels if len(level.labels) == len(column)]
        if not sized:
            counts = "".join(f", {len(level.labels)} {level.noun}s" for level in levels)
            raise InputError(
                f"{what} has {len(column)} values, but the data have {len(self.kept)} rows, and "
                f"{len(self.row_index)} rows{counts} are used. Give a value for each row."
            )
        if labelled:
            for level in sized:
                if level.is_listed_by(column.index):
                    return level.spread(column, what)
            raise sized[0].refusal(what, "a different index, or one that may be row numbers")
        for level in sized:
            if not level.as_listed.equals(level.labels):
                raise level.refusal(what, "no labels, and the data are not in sorted order")
        return column.iloc[sized[0].places].reset_index(drop=True)


def complete_rows(
    table: DataTable,
    case_map: CaseMap,
    wanted: Array,
    columns: Columns,
    weights: Weights,
    groups: pd.DataFrame | None,
    safe: Collection[str],
) -> Rows:
    """The ``wanted`` cases. Nothing will change the ``safe`` columns, so they need no copy."""
    (cases, kept), grouping = case_map.arrange(wanted), None
    if groups is not None and len(cases):
        fix = "A case is one person's: if the numbers start afresh for each, list both in case=."
        own = (groups if kept.all() else groups[kept]).items()
        by_case = {
            name: cases.per_case(column, titled("groups", name), fix) for name, column in own
        }
        grouping = Grouping.of(pd.DataFrame(by_case))
    case_weights, columns = weights.by_case(kept, cases, grouping), cols.kept(columns, kept, safe)
    cols.check_no_infinity(columns)
    row_index = table.index if kept.all() else table.index[kept]
    rows = Rows(case_map.labels, case_map.having(kept), cases, kept, row_index, columns, grouping)
    return replace(rows, weights=case_weights, sampled=weights.sampled, table=table)
