"""The learnt prior of formats 1 and 2, which a fit that was saved under it keeps."""

from dataclasses import dataclass, field, replace

from moestat._formula.design_matrix import Design
from moestat._likelihood.basis import Basis
from moestat._likelihood.experts import ExpertKind, Multinomial
from moestat._likelihood.layout import Layout
from moestat._likelihood.prior_columns import PriorColumns
from moestat._model.choice_spec import ChoiceSpec
from moestat._model.spec import Spec
from moestat._optimize.penalty import Shrinkage


def _as_written(design: Design, basis: Basis) -> Basis:
    """The basis with each factor as a variable of its own, so that no term is a power."""
    return replace(basis, terms=design.column_terms(read_powers=False))


@dataclass(frozen=True, kw_only=True)
class BlockShrinkage(Shrinkage):
    """One precision for each block, intercepts included, on columns that ignore powers."""

    gate_basis: Basis = field(compare=False)
    expert: ExpertKind = field(compare=False)

    @classmethod
    def of(cls, spec: Spec, gate: float, mean: float, deviation: float) -> "BlockShrinkage":
        spec = replace(spec, expert_basis=_as_written(spec.experts, spec.expert_basis))
        if isinstance(spec, ChoiceSpec):
            spec = replace(spec, own_basis=_as_written(spec.own, spec.own_basis), gram=None)
        expert, gate_basis = spec.expert_kind, _as_written(spec.gate, spec.gate_basis)
        intercepts = {("mean", name): mean for name in expert.prior.intercepts}
        return cls(gate, mean, deviation, intercepts, gate_basis=gate_basis, expert=expert)

    def columns(self, layout: Layout) -> tuple[PriorColumns, PriorColumns, PriorColumns]:
        gate = Multinomial(layout.n_experts, self.gate_basis)
        return gate.prior, self.expert.prior, self.expert.prior
