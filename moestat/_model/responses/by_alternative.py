"""What the responses of choice data share: a value in each alternative's row."""

from abc import abstractmethod

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.cases import CaseMap
from moestat._data.columns import Columns
from moestat._data.long_form import LongCaseMap, LongCases, in_cases
from moestat._data.names import label_index
from moestat._data.rows import Rows
from moestat._data.table import as_series
from moestat._formula.expression import Expression
from moestat._formula.factor import Factor, frozen_factor
from moestat._formula.request import Request
from moestat._likelihood.outcomes import Outcomes
from moestat._model.choice_spec import ChoiceSpec
from moestat._model.conditional import ConditionalBuilder
from moestat._model.responses.response import Response, Written
from moestat._model.spec import Spec
from moestat._utils.arguments import listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


def response_column(response: Expression, columns: Columns) -> pd.Series:
    """The response's value in every row, missing where it has none."""
    if response.is_bare:
        return columns[response.code]
    own = {name: cols.plain(columns[name]) for name in response.variables}
    what = f"The response {response.code!r}"
    column = as_series(response.evaluate(own), what)
    if len(column) != len(own[response.variables[0]]):
        raise InputError(f"{what} must give a value per row; got {len(column)} values.")
    if any(each.hasnans for each in own.values()):
        column = column.astype(object).mask(response.rows_without_value(own))
    return column


def response_numbers(
    response: Expression, columns: Columns, case_map: CaseMap, expected: str
) -> Array:
    """`response_column` as numbers, NaN where blank. ``expected`` says what they should be."""
    column = cols.plain(response_column(response, columns))
    if not cols.is_number(column):
        column = column.astype(object)
        column = column.mask(column.map(cols.is_blank).astype(bool))
        numbers = pd.to_numeric(column, errors="coerce")
        if (words := (numbers.isna() & column.notna()).to_numpy()).any():
            cases = case_map.labels[case_map.having(words)]
            raise InputError(
                f"The response {response.code!r} must hold {expected}; it holds "
                f"{listing(column[words].astype(str).unique(), 3)}"
                + (f" {in_cases(cases)}." if len(cases) else ".")
            )
        column = numbers
    return column.to_numpy(dtype=float, copy=True)


class ResponseByAlternative(Response):
    builder = ConditionalBuilder
    case_map: LongCaseMap

    def learn(self, request: Request, rows: Rows) -> tuple[Factor, Factor, Outcomes]:
        keys, cases = self.case_map.keys, rows.cases
        assert isinstance(cases, LongCases)
        if len(cases) == rows.kept.sum() > 0:
            raise InputError(
                f"No case has two alternatives on offer, as {listing(keys.case)} differs in every "
                "row. The data must have a row for each case and alternative: see moestat.to_long."
            )
        column, found = keys.alternative or "", self._outcomes(rows)
        labels = Factor(Expression(column, (column,)), cases.alternatives)
        return frozen_factor(self.expression, self.columns), labels, found

    def read(self, spec: Spec, rows: Rows) -> Outcomes:
        return self._outcomes(rows)

    @abstractmethod
    def _outcomes(self, rows: Rows) -> Outcomes:
        """The checked outcomes of the complete cases."""

    def _table(self, values: Array, rows: Rows, marked: str) -> Array:
        """Values by row as (slots, cases). A row that is not on offer may not be ``marked``."""
        case_map = self.case_map
        assert isinstance(rows.cases, LongCases)
        is_marked = (values != 0) & case_map.rows_of(self.wanted)
        if (wrong := case_map.having(is_marked & ~case_map.offered)).any():
            raise InputError(
                f"{marked} alternative is unavailable {in_cases(case_map.labels[wrong])}. Correct "
                f"{case_map.keys.available!r}, or leave out the whole case."
            )
        return np.append(values[rows.kept], np.zeros(1, values.dtype))[rows.cases.grid]

    @staticmethod
    def _refuse(wrong: Array, rows: Rows, fault: str, fix: str) -> None:
        """Name the complete cases that are ``wrong``, if there are any."""
        if wrong.any():
            raise InputError(f"{fault} {in_cases(rows.index[wrong])}. {fix}")

    @classmethod
    def _coded(cls, drawn: Outcomes, slots: Array, cases: Array) -> Array:
        """The response column's values in these slots of these cases."""
        return drawn.values[slots, cases].astype(int)

    @classmethod
    def write(cls, spec: Spec, rows: Rows, positions: Array, drawn: Outcomes) -> Written:
        """Only the rows on offer are written. A case that is drawn twice is numbered afresh."""
        cases = rows.cases.take(positions)
        assert isinstance(spec, ChoiceSpec) and isinstance(cases, LongCases)
        keys, (slot, draws) = spec.keys, np.nonzero(cases.grid >= 0)
        renumbered = bool((np.diff(positions) == 0).any())
        order = np.lexsort([cases.grid[slot, draws], draws * renumbered])
        slot, draws = slot[order], draws[order]
        places = cases.grid[slot, draws]
        columns = {
            name: cases.labels.get_level_values(level).array[draws]
            for level, name in enumerate(keys.case)
        }
        if renumbered:
            columns[keys.case[-1]] = draws
        if keys.alternative is not None:
            codes = rows.cases.row_alternatives[places]
            columns[keys.alternative] = pd.Categorical.from_codes(codes, label_index(spec.classes))
        if keys.available is not None:
            columns[keys.available] = True
        return Written(places, draws, columns, {spec.response_name: cls._coded(drawn, slot, draws)})
