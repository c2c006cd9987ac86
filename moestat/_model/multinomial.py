"""The design of multinomial experts, from data with one row per case."""

from contextlib import suppress
from typing import Any

import numpy as np

from moestat._data.cases import CaseMap
from moestat._data.rows import Rows
from moestat._data.table import DataTable
from moestat._formula.design_matrix import Design, plain_design
from moestat._formula.patsy_internals import Term
from moestat._model.builder import ExpertBuilder, FittingData
from moestat._model.ordinal_spec import OrdinalSpec, ordinal_terms
from moestat._model.shared_and_fixed import wholly_fixed
from moestat._model.spec import Spec
from moestat._utils.errors import InputError
from moestat._utils.limits import check_size
from moestat._utils.typing import Array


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
        """A gate that copies dependent terms of the experts leaves out those that are fixed.

        One expert needs no gate, so it gets a constant one if that is not enough.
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
