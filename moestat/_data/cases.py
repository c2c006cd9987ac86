"""Which rows of a table make each case.

A *case* is one observation of the response. In most data it is one row, which is what the
classes here say. Choice data have a row for each alternative of a case, and `long_form`
overrides them. The likelihood holds a case's classes in *slots*, one for each.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from moestat._data.columns import Columns, plain
from moestat._utils.typing import Array


class Cases:
    """Cases of one row each. ``rows`` has their positions among the rows in use."""

    noun = "rows"
    opt_outs: Array | None = None  # the mask of the opt-out's rows, if the model has one

    def __init__(self, rows: range | Array) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def rows_per_case(self) -> int:
        return 1

    @property
    def firsts(self) -> Array | slice:
        """Each case's first row. A slice selects them without a copy."""
        rows = self._rows
        return slice(rows.start, rows.stop) if isinstance(rows, range) else rows

    def take(self, cases: Array | slice) -> "Cases":
        return Cases(self._rows[cases] if isinstance(cases, slice) else np.r_[self.firsts][cases])

    def renumbered(self) -> tuple[Array, "Cases"]:
        """The rows of these cases, and the same cases in a table of those rows alone."""
        return np.r_[self.firsts], Cases(range(len(self)))

    def varies(self, values: Array | pd.Series) -> bool:
        """Do the values, one for each row, differ within some case?"""
        return False

    def check_constant(self, values: Array | pd.Series, what: str, fix: str) -> None:
        """Refuse values that differ within a case."""

    def per_case(self, column: pd.Series, what: str, fix: str) -> pd.Series:
        """A column that describes whole cases, with one value for each."""
        self.check_constant(column, what, fix)
        return column.iloc[self.firsts].reset_index(drop=True)

    def to_rows(self, values: Array) -> Array:
        """Each case's value, repeated for its rows."""
        return values

    @property
    def row_cases(self) -> Array:
        return self.to_rows(np.arange(len(self)))

    @property
    def row_alternatives(self) -> Array:
        """The code of each row's alternative, or -1 for a row that is a whole case."""
        return np.full(len(self), -1)

    def without_opt_outs(self, columns: Columns) -> Columns:
        """The columns in the rows that have attributes."""
        return columns

    def with_opt_outs(self, values: Array) -> Array:
        """Values (..., rows) in the rows that have attributes, extended to all rows."""
        return values

    def rows_in(self, slots: Array) -> Array | slice:
        """The row that describes one slot of each case."""
        return self.firsts

    def classes_in(self, slots: Array) -> Array:
        """The code of the class in one slot of each case."""
        return slots

    def class_index(self, known: pd.Index) -> pd.Index:
        """The classes of these cases, for a model that was fitted with the ``known`` ones."""
        return known

    def by_class(self, values: Array, fill: float = 0.0) -> Array:
        """Values (..., slots, cases) as (..., classes, cases), with ``fill`` where not on offer."""
        return values

    def unpacked(self) -> "Cases":
        """The same cases with a slot for every class."""
        return self


@dataclass(frozen=True, eq=False)
class CaseMap:
    """The case of each row of a whole table, before any is dropped. Here a row is a case.

    ``labels`` names the cases, and ``offered`` marks the rows whose values are needed.
    """

    labels: pd.Index
    offered: Array

    noun = Cases.noun

    def having(self, rows: Array) -> Array:
        """From a mask of rows, the mask of the cases that have one of them."""
        return rows

    def rows_of(self, cases: Array) -> Array:
        """From a mask of cases, the mask of their rows."""
        return cases

    @property
    def has_attributes(self) -> bool:
        """False if nothing is on offer but an opt-out."""
        return True

    def read(
        self, columns: Columns, of_case: Collection[str] | None = None
    ) -> dict[str, pd.Series]:
        """The variables as terms read them. ``of_case`` names those known to describe a case."""
        return {name: plain(column) for name, column in columns.items()}

    def lost(self, missing: Mapping[str, Array]) -> dict[str, Array]:
        """For each cause, the cases that are lost to its rows with a missing value."""
        return dict(missing)

    def explain_missing(self, missing: Mapping[str, Array], wanted: Array) -> str:
        """A hint, if the columns' ``missing`` rows in the ``wanted`` cases look deliberate."""
        return ""

    def arrange(self, wanted: Array) -> tuple[Cases, Array]:
        """The ``wanted`` cases, and the mask of the table's rows that they keep."""
        return Cases(range(np.count_nonzero(wanted))), wanted
