"""A response that ranks some or all of the alternatives of each case."""

import numpy as np

from moestat._data.cases import CaseMap
from moestat._data.columns import Columns
from moestat._data.rows import Rows
from moestat._formula.expression import Expression
from moestat._likelihood.outcomes import Outcomes, Rankings
from moestat._model.responses.by_alternative import ResponseByAlternative, response_numbers
from moestat._utils.typing import Array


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
