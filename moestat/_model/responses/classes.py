"""A response that names each row's class."""

from typing import Any

import numpy as np
import pandas as pd

from moestat._data.availability import check_chosen
from moestat._data.cases import CaseMap
from moestat._data.columns import Columns
from moestat._data.names import label_index
from moestat._data.rows import Rows
from moestat._formula.expression import Expression
from moestat._formula.factor import Factor, fit_response, ordered_levels
from moestat._formula.request import Request
from moestat._likelihood.outcomes import OneChoice, Outcomes
from moestat._model.multinomial import MultinomialBuilder
from moestat._model.responses.response import Response, Written
from moestat._model.spec import Spec
from moestat._utils.typing import Array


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
            check_chosen(spec.offers, offered, found, spec.classes, rows.index)
        return found

    @classmethod
    def write(cls, spec: Spec, rows: Rows, positions: Array, drawn: Outcomes) -> Written:
        codes = spec.places[drawn.slots] if spec.scale else drawn.slots
        levels = label_index(spec.scale or spec.classes)
        labels = pd.Categorical.from_codes(codes, levels, ordered=bool(spec.scale))
        return Written(positions, np.arange(len(positions)), {}, {spec.response_name: labels})
