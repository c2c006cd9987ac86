"""A response that marks the best and the worst alternative of each case, as in MaxDiff."""

import numpy as np

from moestat._data.cases import CaseMap
from moestat._data.columns import Columns
from moestat._data.long_form import LongCases
from moestat._data.rows import Rows
from moestat._formula.expression import Expression
from moestat._likelihood.outcomes import BestAndWorst, Outcomes
from moestat._model.responses.by_alternative import ResponseByAlternative, response_numbers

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
