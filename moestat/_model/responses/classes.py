"""What a kind of response must supply, and the kinds with one row per case: a class, or counts.

A case whose counts are all 0 says nothing, and so is dropped as one with a missing value is.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.availability import check_chosen
from moestat._data.cases import CaseMap
from moestat._data.columns import Columns, label_index
from moestat._data.rows import Rows
from moestat._formula.expression import Expression
from moestat._formula.factor import Factor, fit_response, frozen_factor, ordered_levels
from moestat._formula.request import Request
from moestat._likelihood.outcomes import Counts, OneChoice, Outcomes
from moestat._model.builder import ExpertBuilder, MultinomialBuilder
from moestat._model.spec import Spec
from moestat._utils.errors import InputError, listing
from moestat._utils.typing import Array


class Response(ABC):
    """The response of one table: of the fitting rows, or of new ones.

    ``columns`` holds the variables of its ``expression``, for every row of the table.
    """

    # How the experts' designs are made from data with this kind of response.
    builder: ClassVar[type[ExpertBuilder]]
    # What is observed in a case, and what a summary calls it unless it is one choice.
    outcomes: ClassVar[type[Outcomes]] = OneChoice
    title: ClassVar[str] = ""
    # The mask of the cases with no missing value, which is set before `learn` or `read`.
    wanted: Array

    def __init__(self, expression: Expression, columns: Columns, case_map: CaseMap) -> None:
        self.expression, self.columns, self.case_map = expression, columns, case_map
        # Expressions that are kept, and judged for missing values, with the covariates.
        self.terms: list[Expression] = []
        # Any further rows that lack a response, by the name that a message gives them.
        self.missing: dict[str, Array] = {}

    @abstractmethod
    def learn(self, request: Request, rows: Rows) -> tuple[Factor, Factor, Outcomes]:
        """The response as a factor, a factor whose levels are the classes, and the outcomes."""

    def scale(self, labels: Factor, rows: Rows) -> tuple[Any, ...]:
        """The levels in their order, for ``ordinal=``. By default, the classes as they stand."""
        return labels.levels or ()

    @abstractmethod
    def read(self, spec: Spec, rows: Rows) -> Outcomes:
        """What was observed in each case."""

    @classmethod
    @abstractmethod
    def write(cls, spec: Spec, rows: Rows, positions: Array, drawn: Outcomes) -> "Written":
        """The inverse of `read`, for outcomes that were drawn for the cases at ``positions``."""


class Written(NamedTuple):
    """The rows of a simulated table: each one's fitting row and draw, and its new columns."""

    rows: Array
    draws: Array
    keys: dict[str, Any]
    response: dict[str, Any]


class ClassResponse(Response):
    builder = MultinomialBuilder

    def __init__(self, expression: Expression, columns: Columns, case_map: CaseMap) -> None:
        super().__init__(expression, columns, case_map)
        self.terms = [expression]

    def learn(self, request: Request, rows: Rows) -> tuple[Factor, Factor, Outcomes]:
        factor, codes = fit_response(self.expression, rows.columns, rows.total)
        return factor, factor, OneChoice(codes.astype(np.int16))

    def scale(self, labels: Factor, rows: Rows) -> tuple[Any, ...]:
        return ordered_levels(labels, rows.columns)

    def _outcomes(self, spec: Spec, rows: Rows) -> Outcomes:
        return OneChoice(spec.response.values(rows.columns))

    def read(self, spec: Spec, rows: Rows) -> Outcomes:
        found = self._outcomes(spec, rows)
        for offered in spec.offered(rows.columns).values():
            check_chosen(spec.availability, offered, found, spec.classes, rows.index)
        return found

    @classmethod
    def write(cls, spec: Spec, rows: Rows, positions: Array, drawn: Outcomes) -> Written:
        codes = spec.places[drawn.slots] if spec.scale else drawn.slots
        levels = label_index(spec.scale or spec.classes)
        labels = pd.Categorical.from_codes(codes, levels, ordered=bool(spec.scale))
        return Written(positions, np.arange(len(positions)), {}, {spec.response_name: labels})


# Floats hold whole numbers exactly up to here.
_MOST_TRIALS = 2.0**53
NO_TRIALS = "the counts (all are 0)"


def checked_counts(counts: Array, rows: Rows, noun: str) -> Counts:
    """From (slots, cases). Products such as ``share * total`` may miss by rounding."""
    limited = counts.clip(-_MOST_TRIALS, _MOST_TRIALS)
    whole = np.round(limited)
    shares = "Multiply shares by the number of trials. Give survey weights as sampling_weights=."
    for wrong, fault, fix in [
        (~(whole < _MOST_TRIALS), "too large", "Correct it."),
        (whole < 0, "negative", "If it is a code for a missing value, make it NaN."),
        (np.abs(limited - whole) > 1e-9 + 1e-14 * whole, "not a whole number", shares),
    ]:
        if len(labels := rows.index[wrong.any(axis=0)]):
            raise InputError(
                f"A count is {fault} ({counts.T[wrong.T][0]:g}) in the "
                f"{noun}{'s' * (len(labels) > 1)} {listing(labels, 3)}. {fix}"
            )
    return Counts(whole)


class CountsByClass(ClassResponse):
    """A column of counts for each class, which the expression stacks."""

    outcomes, title = Counts, "counts"

    def __init__(self, expression: Expression, columns: Columns, case_map: CaseMap) -> None:
        super().__init__(expression, columns, case_map)
        own = {name: cols.plain(columns[name]) for name in expression.variables}
        rows = np.flatnonzero(case_map.offered & ~expression.rows_without_value(own))
        untried = np.zeros(len(case_map.offered), dtype=bool)
        if len(rows):
            untried[rows] = ~self._counts(cols.take(own, rows)).any(axis=0)
        self.missing = {NO_TRIALS: untried}

    def _counts(self, columns: Columns) -> Array:
        value = self.expression.evaluate(columns)
        try:
            if value.dtype == object and any(isinstance(entry, str) for entry in value.flat):
                raise ValueError
            return np.asarray(value, dtype=float).T
        except (TypeError, ValueError):
            raise InputError(
                "Several columns left of the ~ are counts, one for each class, but these hold "
                f"{cols.not_numbers(value.flat)}. To model several answers of one person, stack "
                "them with melt(), and write 'answer ~ 0 + item' with groups=."
            ) from None

    def learn(self, request: Request, rows: Rows) -> tuple[Factor, Factor, Outcomes]:
        found, classes = checked_counts(self._counts(rows.columns), rows, "row"), request.counted
        if len(found.values) != len(set(classes)):
            raise InputError("Each term left of the ~ must be one column of counts, given once.")
        if unseen := [
            name for name, row in zip(classes, found.values, strict=True) if not row.any()
        ]:
            raise InputError(
                f"The count {listing(unseen)} is 0 in every row used, so its class has no "
                "probability to estimate. Leave it out of the formula."
            )
        factor = replace(frozen_factor(self.expression, rows.columns), levels=classes)
        return factor, factor, found

    def scale(self, labels: Factor, rows: Rows) -> tuple[Any, ...]:
        """The formula gives the order."""
        return labels.levels or ()

    def _outcomes(self, spec: Spec, rows: Rows) -> Outcomes:
        return checked_counts(self._counts(rows.columns), rows, "row")

    @classmethod
    def write(cls, spec: Spec, rows: Rows, positions: Array, drawn: Outcomes) -> Written:
        """Other columns on the left stay only if the formula then gives the counts that were drawn.

        So the total of ``I(total - deaths) + deaths`` does. A column that holds part of the
        observed response does not, as a refit would take it for simulated.
        """
        expression = spec.response.expression
        counts = dict(zip(spec.classes, drawn.values.astype(np.int64), strict=True))
        columns = {name: rows.columns[name].array[positions] for name in expression.variables}
        columns |= counts
        own = {name: cols.plain(pd.Series(columns[name])) for name in expression.variables}
        agrees = np.array_equal(np.asarray(expression.evaluate(own), float).T.round(), drawn.values)
        return Written(positions, np.arange(len(positions)), {}, columns if agrees else counts)
