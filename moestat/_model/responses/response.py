"""What a kind of response must supply."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from moestat._data.cases import CaseMap
from moestat._data.columns import Columns
from moestat._data.rows import Rows
from moestat._formula.expression import Expression
from moestat._formula.factor import Factor
from moestat._formula.request import Request
from moestat._likelihood.outcomes import OneChoice, Outcomes
from moestat._model.builder import ExpertBuilder
from moestat._model.spec import Spec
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
