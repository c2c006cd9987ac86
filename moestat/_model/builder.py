"""Building the experts' designs: the steps that all builders share, and that for a row per case."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from moestat._data.cases import CaseMap, Cases
from moestat._data.columns import Values, cut
from moestat._data.rows import Rows
from moestat._data.table import DataTable
from moestat._formula.design_matrix import Design, build, code_terms, plain_design
from moestat._formula.factor import Factor
from moestat._formula.patsy_internals import Term
from moestat._formula.request import Terms
from moestat._likelihood.basis import Basis, DependentColumns, find_robust_basis
from moestat._model.restrictions import (
    OrdinalSpec,
    fixes_any,
    leave_out_or_fix,
    ordinal_terms,
    wholly_fixed,
)
from moestat._model.spec import Options, Spec
from moestat._utils.errors import InputError, listing
from moestat._utils.limits import check_size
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


class MultinomialBuilder(ExpertBuilder):
    class_words = "a class of the response", "classes"

    def case_map(self, table: DataTable, selected: Array) -> CaseMap:
        return CaseMap(table.index, selected)

    def term_blocks(self, rows: Rows, n_classes: int) -> tuple[int, list[tuple[list[Term], int]]]:
        return n_classes, [(self.terms.expert_terms, 1 if self.options.ordinal else n_classes - 1)]

    def _design(self, terms: list[Term], data: FittingData) -> Design:
        if (arrays := self.terms.arrays) is not None:
            return plain_design(terms, arrays.constant).raised(self.options.degree, data.values)
        return data.coded(terms).raised(self.options.degree, data.values)

    def _default_gate(self, gate: Design, data: FittingData) -> Design:
        """The default gate, less any terms that ``fixed=`` holds if its columns are dependent.

        If they still are, a model with one expert gets a constant gate.
        """
        held = wholly_fixed(gate, self.options.fixed)
        rest = [term for term in data.gate_terms if ":".join(term) not in held]
        for design in (gate, self._design(rest, data)):
            with suppress(InputError):
                data.whitened_gate(design, False)
                return design
        return gate if self.n_experts > 1 else self._design([()], data)

    def build(self, data: FittingData, **fields: Any) -> tuple[Spec, Array, Array]:
        classes, count, terms = data.classes, self.n_experts, self.terms.expert_terms
        experts = self._design(terms, data)
        gate = experts if data.gate_terms == terms else self._design(data.gate_terms, data)
        if self.allow_dependent and self.terms.gate_terms is None:
            gate = self._default_gate(gate, data)
        p_gate, p = len(gate.names), len(experts.names)
        widest = max([*experts.parts, *gate.parts], key=lambda part: part.width)
        ordinal, free = ordinal_terms(self.options.ordinal, experts), len(classes) - 1
        size = sum(1 if term in ordinal else free for term in experts.terms)
        shape = f"{len(classes)} classes and {p} columns ({widest.width} from {widest.term})"
        check_size(
            max((count - 1) * p_gate + count * size, p_gate),
            f"With n_experts={count}, {shape}, the model",
        )
        if ordinal:
            check_size(
                free * p, f"With {shape}, the nominal logit from which an ordinal one is computed"
            )
        x, basis = data.whitened(experts, "The experts", self.allow_dependent)
        same = (
            gate is experts
            and not ordinal  # passes read one shared array as the design of plain multinomials
            and data.rows.grouping is None
            and self.allow_dependent == self.allow_dependent_gate
        )
        z, gate_basis = (x, basis) if same else data.whitened_gate(gate, self.allow_dependent_gate)
        spec = (OrdinalSpec if ordinal else Spec)(
            experts=experts,
            gate=gate,
            expert_basis=basis,
            gate_basis=gate_basis,
            degree=self.options.degree,
            ordinal=ordinal,
            **fields,
        )
        offered = [flags[:, data.rows.order] for flags in spec.offered(data.rows.columns).values()]
        return spec, z, np.vstack([x, *offered]) if offered else x
