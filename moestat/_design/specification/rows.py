"""The rows that a model is fitted to."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._design.data.cases import Cases
from moestat._design.data.columns import take
from moestat._design.data.table import DataTable, as_series, by_label, check_same_index
from moestat._likelihood.outcomes import Observations, Outcomes
from moestat._likelihood.sample import Sample
from moestat._utils.errors import InputError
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
    """The fitting rows: in the user's order, and as the likelihood reads them (``observed``).

    ``columns`` and ``row_index`` run over the rows, and all else over the cases. With groups
    ``observed`` is sorted: its case i is case ``order[i]`` here.
    """

    columns: dict[str, pd.Series]
    row_index: pd.Index
    cases: Cases
    index: pd.Index
    kept: Array  # which rows of the user's table these are
    observed: Observations
    order: Array | None
    group_labels: pd.Index | None

    @property
    def sample(self) -> Sample:
        """What the likelihood reads. It has several rows for a case that is several choices."""
        return self.observed.sample

    @property
    def by_case(self) -> Sample:
        """The same units, with a row for each case."""
        return self.observed.by_case

    def take(self, units: Array) -> "Rows":
        """The rows of some units, given by their places in the sample in increasing order."""
        places = np.flatnonzero(
            self.by_case.to_rows(np.isin(np.arange(len(self.unit_index)), units))
        )
        cases = places if self.order is None else self.order[places]
        rows, renumbered = self.cases.take(cases).renumbered()
        return Rows(
            columns=take(self.columns, rows),
            row_index=self.row_index[rows],
            cases=renumbered,
            index=self.index[cases],
            kept=np.ones(len(rows), dtype=bool),
            observed=Observations(self.by_case.take(units), self.observed.outcomes.take(places)),
            order=None if self.order is None else np.arange(len(cases)),
            group_labels=None if self.group_labels is None else self.group_labels[units],
        )

    def in_user_order(self, values: Array) -> Array:
        """Values along the rows of `by_case` (the last axis), put in the user's order."""
        if self.order is None:
            return values
        result = np.empty_like(values)
        result[..., self.order] = values
        return result

    def _levels(self) -> list[_Level]:
        row_cases, levels = self.cases.row_cases, []
        if len(self.index) < len(self.row_index):
            levels.append(_Level("case", self.index, row_cases))
        if self.group_labels is not None:
            levels.append(_Level("group", self.group_labels, self.unit_codes[row_cases]))
        return levels

    def per_row(self, values: Any, what: str, table: DataTable | None) -> pd.Series:
        """A value for each fitting row, from a column's name or values by row, case or group.

        A Series is matched by its labels. An array has a value for each row, of the user's table
        or of the fit. One with a value for each case or group could follow the data's order or
        the sorted order of the results, so it is accepted only where the two agree.
        """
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
                f"the fit has {len(self.row_index)} rows{counts}. Give a value for each row."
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

    def per_case(self, values: Any, what: str, table: DataTable | None) -> pd.Series:
        """A value for each entry of ``index``, from whatever `per_row` takes."""
        column = self.per_row(values, what, table)
        return self.cases.each(column, what, "It must describe the whole case.")

    @property
    def outcomes(self) -> Outcomes:
        """What was observed in each case."""
        outcomes = self.observed.outcomes
        return replace(outcomes, values=self.in_user_order(outcomes.values))

    @property
    def codes(self) -> Array:
        """Each case's class: the one picked first, or most often."""
        return self.cases.classes_in(self.slots)

    @property
    def slots(self) -> Array:
        """The slot that holds each case's class."""
        return self.in_user_order(self.by_case.codes)

    @property
    def unit_index(self) -> pd.Index:
        return self.index if self.group_labels is None else self.group_labels

    @property
    def weights(self) -> Array | None:
        weights = self.by_case.weights
        return None if weights is None else self.in_user_order(weights)

    @property
    def unit_codes(self) -> Array:
        """Each case's unit, as a place in the sample."""
        return self.in_user_order(self.by_case.to_rows(np.arange(self.by_case.n_units)))

    @property
    def groups(self) -> pd.Index | None:
        """Each case's group."""
        return None if self.group_labels is None else self.group_labels[self.unit_codes]
