"""Responses that count how many of a case's trials fell in each class.

A case with no trial says nothing, and so is dropped as one with a missing value is.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.cases import CaseMap
from moestat._data.columns import Columns
from moestat._data.rows import Rows
from moestat._formula.expression import Expression
from moestat._formula.factor import Factor, frozen_factor
from moestat._formula.request import Request
from moestat._likelihood.outcomes import Counts, Outcomes
from moestat._model.responses.by_alternative import ResponseByAlternative, response_numbers
from moestat._model.responses.classes import ClassResponse
from moestat._model.responses.response import Written
from moestat._model.spec import Spec
from moestat._utils.arguments import listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

# Floats hold whole numbers exactly up to here.
_MOST_TRIALS = 2.0**53
_NO_TRIALS = "the counts (all are 0)"


def _checked(counts: Array, rows: Rows, noun: str) -> Counts:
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


class CountsByAlternative(ResponseByAlternative):
    """In choice data, each row says how often its alternative was picked."""

    outcomes, title = Counts, "counts"

    def __init__(self, expression: Expression, columns: Columns, case_map: CaseMap) -> None:
        super().__init__(expression, columns, case_map)
        counts = response_numbers(expression, columns, case_map, "counts")
        blank = np.isnan(counts)
        self._counts = np.where(blank, 0, counts)
        tried = case_map.having((counts != 0) & (case_map.offered | ~blank))
        self.missing = {
            f"the response {expression.code!r}": blank,
            _NO_TRIALS: case_map.rows_of(~tried),
        }

    def _outcomes(self, rows: Rows) -> Outcomes:
        return _checked(self._table(self._counts, rows, "A counted"), rows, "case")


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
        self.missing = {_NO_TRIALS: untried}

    def _counts(self, columns: Columns) -> Array:
        value = self.expression.evaluate(columns)
        try:
            if value.dtype == object and any(isinstance(each, str) for each in value.flat):
                raise ValueError
            return np.asarray(value, dtype=float).T
        except (TypeError, ValueError):
            raise InputError(
                "Several columns left of the ~ are counts, one for each class, but these hold "
                f"{cols.not_numbers(value.flat)}. To model several answers of one person, stack "
                "them with melt(), and write 'answer ~ 0 + item' with groups=."
            ) from None

    def learn(self, request: Request, rows: Rows) -> tuple[Factor, Factor, Outcomes]:
        found, classes = _checked(self._counts(rows.columns), rows, "row"), request.counted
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
        return _checked(self._counts(rows.columns), rows, "row")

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
