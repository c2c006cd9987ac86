"""The responses of choice data, which have a value in each alternative's row."""

from abc import abstractmethod

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.cases import CaseMap
from moestat._data.columns import UNKNOWN, Columns, label_index, read_flags
from moestat._data.long_form import LongCaseMap, LongCases, in_cases
from moestat._data.rows import Rows
from moestat._data.table import as_series
from moestat._formula.expression import Expression
from moestat._formula.factor import Factor, frozen_factor
from moestat._formula.request import Request
from moestat._likelihood.outcomes import BestAndWorst, Counts, OneChoice, Outcomes, Rankings
from moestat._model.choice_builder import ConditionalBuilder
from moestat._model.choice_spec import ChoiceSpec
from moestat._model.responses.classes import NO_TRIALS, Response, Written, checked_counts
from moestat._model.spec import Spec
from moestat._utils.errors import InputError, listing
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
    if any(variable.hasnans for variable in own.values()):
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


_OTHER_CODES = (
    " It is the column that marks the chosen row. For another code, write "
    "'I({name}.notna() & ({name} == value)) ~ ...', where value may be the column of alternatives. "
    "Or pass response='ranks' (1 is best), 'best_worst' (1 is best, -1 is worst) or 'counts'."
)


class ChoiceResponse(ResponseByAlternative):
    """Where only the chosen rows are marked, a blank beside a mark is a 0."""

    def __init__(self, expression: Expression, columns: Columns, case_map: CaseMap) -> None:
        super().__init__(expression, columns, case_map)
        column, code = response_column(expression, columns), expression.code

        hint = _OTHER_CODES.format(name=expression.quoted) if expression.is_bare else ""
        marks = read_flags(column, f"The response {code!r}", hint)
        if not (marks[case_map.offered] == 0).any():
            marks[(marks == UNKNOWN) & case_map.rows_of(case_map.having(marks == 1))] = 0
        self._chosen, self.missing = marks == 1, {f"the response {code!r}": marks == UNKNOWN}

    def _outcomes(self, rows: Rows) -> Outcomes:
        chosen = self._table(self._chosen, rows, "The chosen")
        self._refuse(
            chosen.sum(axis=0) > 1,
            rows,
            "More than one alternative is chosen",
            "A case is one choice: check that case= tells them apart, listing several columns "
            "if needed.",
        )
        if (wrong := self.wanted & ~self.case_map.having(self._chosen)).any():
            raise InputError(
                f"No alternative is chosen {in_cases(self.case_map.labels[wrong])}. If its row "
                "was left out, leave out the whole case. If people could choose none, list that "
                "as an alternative."
            )
        return OneChoice(chosen.argmax(axis=0).astype(np.int16))

    @classmethod
    def _coded(cls, drawn: Outcomes, slots: Array, cases: Array) -> Array:
        return slots == drawn.slots[cases]


class RankResponse(ResponseByAlternative):
    """1 is best, and a blank is below every rank. A case with no rank at all is missing."""

    outcomes, title = Rankings, "ranks"

    def __init__(self, expression: Expression, columns: Columns, case_map: CaseMap) -> None:
        super().__init__(expression, columns, case_map)
        self._ranks = response_numbers(expression, columns, case_map, "ranks, with 1 for the best")
        unranked = ~case_map.having(~np.isnan(self._ranks))
        self.missing = {f"the response {expression.code!r}": case_map.rows_of(unranked)}

    def _outcomes(self, rows: Rows) -> Outcomes:
        name, given = self.expression.name, ~np.isnan(self._ranks)
        ranks = self._table(np.where(given, self._ranks, 0), rows, "A ranked")
        ranked = self._table(given & self.case_map.offered, rows, "A ranked")
        ordered = np.sort(np.where(ranked, ranks, np.nan), axis=0)
        self._refuse(
            ~(ordered[0] >= 1),
            rows,
            "A rank is below 1",
            "Give the best alternative 1, and leave those that were not ranked blank.",
        )
        self._refuse(
            (ordered[1:] == ordered[:-1]).any(axis=0),
            rows,
            "Ranks are tied",
            "Leave alternatives that tie for last blank. For other ties, blank the ranks from "
            "the tie down. Check too that case= tells the cases apart.",
        )
        self._refuse(
            (np.abs(ordered - np.arange(1, len(ordered) + 1)[:, None]) > 0).any(axis=0),
            rows,
            "A rank is skipped or is not a whole number",
            "Ranks run 1, 2, 3, ... If rows were left out on purpose, rank the rest again: "
            f"data[{name!r}] = data.groupby({list(self.case_map.keys.case)!r})[{name!r}].rank().",
        )
        return Rankings(ranks.astype(np.int16))

    @classmethod
    def _coded(cls, drawn: Outcomes, slots: Array, cases: Array) -> Array:
        ranks = super()._coded(drawn, slots, cases)
        return ranks if ranks.all() else np.where(ranks, ranks, np.nan)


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
            NO_TRIALS: case_map.rows_of(~tried),
        }

    def _outcomes(self, rows: Rows) -> Outcomes:
        return checked_counts(self._table(self._counts, rows, "A counted"), rows, "case")


_CODES = "1 for the best, -1 for the worst and 0 for the rest"


class BestWorstResponse(ResponseByAlternative):
    outcomes, title = BestAndWorst, "best and worst"

    def __init__(self, expression: Expression, columns: Columns, case_map: CaseMap) -> None:
        super().__init__(expression, columns, case_map)
        marks = response_numbers(expression, columns, case_map, _CODES)
        blank = np.isnan(marks)
        self._marks = np.where(blank, 0, marks)
        # Once a case has both of its marks, its blanks can only be zeros.
        answered = case_map.having(marks == 1) & case_map.having(marks == -1)
        self.missing = {f"the response {expression.code!r}": blank & ~case_map.rows_of(answered)}

    def _outcomes(self, rows: Rows) -> Outcomes:
        assert isinstance(rows.cases, LongCases)
        marks = self._table(self._marks, rows, "The best or worst")
        best, worst = (marks == 1).sum(axis=0), (marks == -1).sum(axis=0)
        several = (rows.cases.grid >= 0).sum(axis=0) > 1
        apart = "A case has one of each: check that case= tells the cases apart."
        for wrong, fault, fix in [
            (~np.isin(marks, [-1, 0, 1]).all(axis=0), "A code is unknown", f"Use {_CODES}."),
            (best > 1, "More than one alternative is best", apart),
            (worst > 1, "More than one alternative is worst", apart),
            (
                best + worst == 0,
                "One alternative is both best and worst, or none is either,",
                "Correct the answer, or leave out the whole case.",
            ),
            (best == 0, "No alternative is best", f"Use {_CODES}, or leave out the whole case."),
            (
                several & (worst == 0),
                "No alternative is worst",
                f"Use {_CODES}, or leave out the whole case.",
            ),
        ]:
            self._refuse(np.asarray(wrong), rows, fault, fix)
        return BestAndWorst(marks.astype(np.int8))
