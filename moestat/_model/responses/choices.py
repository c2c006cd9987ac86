"""A response that marks the one chosen row of each case."""

import numpy as np

from moestat._data.cases import CaseMap
from moestat._data.columns import Columns
from moestat._data.indicators import UNKNOWN, read_flags
from moestat._data.long_form import in_cases
from moestat._data.rows import Rows
from moestat._formula.expression import Expression
from moestat._likelihood.outcomes import OneChoice, Outcomes
from moestat._model.responses.by_alternative import ResponseByAlternative, response_column
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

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
