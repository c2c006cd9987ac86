"""What a builder of the experts' designs is given, and the steps that all builders share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from moestat._design.data.cases import CaseMap
from moestat._design.data.columns import Values, cut
from moestat._design.data.complete_cases import CompleteCases
from moestat._design.data.groups import Grouping
from moestat._design.formula.design_matrix import Design, build
from moestat._design.formula.factor import Factor
from moestat._design.formula.request import Request
from moestat._design.patsy_internals import Term
from moestat._design.specification.options import Options
from moestat._design.specification.shared_and_fixed import fixes_any, leave_out_or_fix
from moestat._design.specification.spec import Spec
from moestat._likelihood.basis import Basis
from moestat._likelihood.outcomes import Outcomes
from moestat._likelihood.whitening import DependentColumns, find_robust_basis
from moestat._utils.arguments import listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


def dependence(design: Design, found: DependentColumns) -> str:
    others = [design.names[j] for j in found.others if j != design.intercept]
    how = f"is a linear combination of {listing(others)}" if others else "is constant"
    return f"{design.names[found.column]!r} {how}"


def _whitened(
    design: Design,
    values: Values,
    weights: Array | None,
    whose: str,
    n: int,
    rows: str,
    allow_dependent: bool,
    is_gate: bool = False,
) -> tuple[Array, Basis]:
    if len(design.names) > n:
        raise InputError(
            f"{whose} have {len(design.names)} columns but only {n} {rows}, so these are "
            f"linearly dependent on those before them: {listing(design.names[n:], 8)}. "
            "Use fewer terms or more data."
        )
    x = build(design, values, n)
    try:
        basis = design.described(find_robust_basis(x, weights, design.intercept, allow_dependent))
    except DependentColumns as found:
        fix = " Leave it out, with gate='~ ...'."
        if not is_gate:
            fix = leave_out_or_fix([design.names[j] for j in found.redundant])
        raise InputError(
            f"{whose} have linearly dependent columns: {dependence(design, found)} in the {rows} "
            f"used.{fix} For powers and products of a variable far from zero, centre it."
        ) from None
    return basis.whiten(x), basis


@dataclass(frozen=True, eq=False)
class FittingData:
    """The complete cases, with their classes and the factors that were learnt from them.

    ``values`` are the factors' by row, and ``case_values`` are by case, for the factors that
    never vary within one.
    """

    kept: CompleteCases
    classes: tuple[Any, ...]
    outcomes: Outcomes
    factors: dict[str, Factor]
    contrasts: dict[str, Any]
    values: Values
    case_values: Values
    grouping: Grouping | None
    gate_terms: list[Term]
    scale: tuple[Any, ...] = ()  # `Spec.scale`

    @property
    def order(self) -> Array | slice:
        """What sorts the cases by group."""
        return slice(None) if self.grouping is None else self.grouping.order

    @cached_property
    def weights(self) -> tuple[Array | None, Array | None]:
        """The weights of the sorted cases, and those of the units."""
        return self.kept.weights.for_sample(self.grouping)

    def whitened(self, design: Design, whose: str, allow_dependent: bool) -> tuple[Array, Basis]:
        """The whitened columns of terms that describe cases, sorted by group, and their basis."""
        cases, values = self.kept.cases, cut(self.case_values, self.order)
        return _whitened(
            design, values, self.weights[0], whose, len(cases), cases.noun, allow_dependent
        )

    def whitened_gate(self, gate: Design, allow_dependent: bool) -> tuple[Array, Basis]:
        """As `whitened`, with a column for each unit."""
        cases, grouping, whose = self.kept.cases, self.grouping, "The gate's terms"
        if grouping is None:
            values, weights, n, rows = self.case_values, self.weights[0], len(cases), cases.noun
        else:
            values, weights = grouping.firsts(self.case_values), self.weights[1]
            n, rows = len(grouping.labels), "groups"
        return _whitened(gate, values, weights, whose, n, rows, allow_dependent, is_gate=True)


class ExpertBuilder(ABC):
    """The steps of making a model that depend on the form of its data."""

    # For messages: what a valid reference is, and what the classes are called.
    class_words: ClassVar[tuple[str, str]]
    hint = ""  # ends an error about terms that the data cannot determine

    def __init__(self, request: Request, options: Options, n_experts: int) -> None:
        self.request, self.options, self.n_experts = request, options, n_experts
        # Columns that must be kept beside the variables, and may have no missing value.
        self.columns: dict[str, pd.Series] = {}
        # With fixed=, dependent columns are left to `check_estimable`, which knows what is held.
        self.allow_dependent = fixes_any(options.fixed)
        self.allow_dependent_gate = self.allow_dependent and n_experts > 1

    def check_cases(self, kept: CompleteCases) -> None:  # noqa: B027
        """Refuse complete cases that lack what the options name."""

    @abstractmethod
    def case_map(self, selected: Array) -> CaseMap:
        """The cases of the ``selected`` rows."""

    @abstractmethod
    def term_blocks(
        self, kept: CompleteCases, n_classes: int
    ) -> tuple[int, list[tuple[list[Term], int]]]:
        """The number of slots, and an expert's terms with the coefficients that a column takes."""

    @abstractmethod
    def build(self, data: FittingData, **fields: Any) -> tuple[Spec, Array, Array]:
        """The specification, given the ``fields`` that all have, and its `Spec.whitened`."""
