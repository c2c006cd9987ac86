"""What a builder of the experts' designs is given, and the steps that all builders share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from moestat._data.cases import CaseMap, Cases
from moestat._data.columns import Values, cut
from moestat._data.rows import Rows
from moestat._data.table import DataTable
from moestat._formula.design_matrix import Design, build, code_terms
from moestat._formula.factor import Factor
from moestat._formula.patsy_internals import Term
from moestat._formula.request import Terms
from moestat._likelihood.basis import Basis
from moestat._likelihood.whitening import DependentColumns, find_robust_basis
from moestat._model.options import Options
from moestat._model.shared_and_fixed import fixes_any, leave_out_or_fix
from moestat._model.spec import Spec
from moestat._utils.arguments import listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


def dependence(design: Design, found: DependentColumns) -> str:
    others = [design.names[j] for j in found.others if j != design.intercept]
    how = f"is a linear combination of {listing(others)}" if others else "is constant"
    return f"{design.names[found.column]!r} {how}"


@dataclass(frozen=True, eq=False)
class FittingData:
    """The fitting rows, with their classes and the factors that were learnt from them.

    ``values`` are the factors' by row, and ``case_values`` are by case, for the factors that
    never vary within one.
    """

    rows: Rows
    classes: tuple[Any, ...]
    factors: dict[str, Factor]
    contrasts: dict[str, Any]
    values: dict[str, Array]
    case_values: dict[str, Array]
    gate_terms: list[Term]

    def coded(self, terms: Sequence[Term]) -> Design:
        return code_terms(terms, self.factors, self.contrasts)

    def whitened(
        self, design: Design, whose: str, allow_dependent: bool, is_gate: bool = False
    ) -> tuple[Array, Basis]:
        """The whitened columns of terms that describe cases, sorted by group, and their basis.

        The gate has a column for each unit.
        """
        rows = self.rows
        places, weights, n, noun = rows.order, rows.sorted_weights, rows.n, rows.cases.noun
        if is_gate and rows.grouping is not None:
            places, n, noun = rows.grouping.firsts, len(rows.grouping.labels), "groups"
            weights = rows.weights[places] if rows.sampled and rows.weights is not None else None
        if len(design.names) > n:
            raise InputError(
                f"{whose} have {len(design.names)} columns but only {n} {noun}, so these are "
                f"linearly dependent on those before them: {listing(design.names[n:], 8)}. "
                "Use fewer terms or more data."
            )
        x = build(design, cut({name: self.case_values[name] for name in design.factors}, places), n)
        try:
            basis = find_robust_basis(x, weights, design.intercept, allow_dependent)
        except DependentColumns as found:
            fix = " Leave it out, with gate='~ ...'."
            if not is_gate:
                fix = leave_out_or_fix([design.names[j] for j in found.redundant])
            raise InputError(
                f"{whose} have linearly dependent columns: {dependence(design, found)} in the "
                f"{noun} used.{fix} For powers and products of a variable far from zero, centre it."
            ) from None
        return basis.whiten(x), design.described(basis)

    def whitened_gate(self, gate: Design, allow_dependent: bool) -> tuple[Array, Basis]:
        return self.whitened(gate, "The gate's terms", allow_dependent, is_gate=True)


def by_case_if_constant(values: Values, cases: Cases) -> dict[str, Array]:
    """The values, by case, of the factors that never vary within one."""
    return cut({name: own for name, own in values.items() if not cases.varies(own)}, cases.firsts)


class ExpertBuilder(ABC):
    """The steps of making a model that depend on the form of its data."""

    # For messages: what a valid reference is, and what the classes are called.
    class_words: ClassVar[tuple[str, str]]
    hint = ""  # ends an error about terms that the data cannot determine

    def __init__(self, terms: Terms, options: Options, n_experts: int) -> None:
        self.terms, self.options, self.n_experts = terms, options, n_experts
        # With fixed=, dependent columns are left to `check_estimable`, which knows what is held.
        self.allow_dependent = fixes_any(options.fixed)
        self.allow_dependent_gate = self.allow_dependent and n_experts > 1

    def check_cases(self, rows: Rows) -> None:  # noqa: B027
        """Refuse complete cases that lack what the options name."""

    @abstractmethod
    def case_map(self, table: DataTable, selected: Array) -> CaseMap:
        """The cases of the ``selected`` rows."""

    @abstractmethod
    def term_blocks(self, rows: Rows, n_classes: int) -> tuple[int, list[tuple[list[Term], int]]]:
        """The number of slots, and an expert's terms with the coefficients that a column takes."""

    @abstractmethod
    def build(self, data: FittingData, **fields: Any) -> tuple[Spec, Array, Array]:
        """The specification, given the ``fields`` that all have, and its `Spec.whitened`."""
