"""The designs of conditional-logit experts, from data with a row per alternative."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from moestat._data.cases import CaseMap
from moestat._data.columns import Values
from moestat._data.long_form import HOW_TO_NAME, SINGLING_OUT, LongCaseMap, LongCases
from moestat._data.rows import Rows
from moestat._data.table import DataTable
from moestat._formula.design_matrix import Design
from moestat._formula.patsy_internals import Term
from moestat._formula.request import Terms
from moestat._likelihood.basis import Basis, DependentColumns, find_basis
from moestat._likelihood.heavy_tails import as_shares, robust_weights
from moestat._model.builder import ExpertBuilder, FittingData, dependence
from moestat._model.choice_spec import ChoiceSpec, attributes
from moestat._model.restrictions import Undetermined, leave_out_or_fix
from moestat._model.spec import Options, Spec
from moestat._utils.errors import InputError, listing, suggestion
from moestat._utils.limits import check_size
from moestat._utils.typing import Array


class _Designs(NamedTuple):
    generic: Design
    own: Design
    specific: Design


def _designs(given: Terms, data: FittingData, constants: bool, has_opt_out: bool) -> _Designs:
    per_case = set(data.case_values)

    def among_alternatives(terms: list[Term]) -> Design:
        # What is the same for all alternatives cancels, so factors are coded as if it were there.
        cancelled = {
            frozenset(per_case) & set(t): tuple(n for n in t if n in per_case) for t in terms
        }
        listed = set(map(frozenset, terms))
        implied = [
            t for t in (cancelled | {frozenset(): ()}).values() if frozenset(t) not in listed
        ]
        return data.coded([*implied, *terms]).only(terms)

    generic = [term for term in given.expert_terms if term]
    flat = [":".join(term) for term in generic if per_case.issuperset(term)]
    if flat and not has_opt_out:  # every term is 0 in an opt-out's row, so none would cancel
        raise InputError(
            f"The term {listing(flat)} never varies within a case, so one coefficient for all "
            f"alternatives would cancel. Move it to by_alternative='~ {flat[0]}' or to the gate, "
            "or multiply it by an attribute."
        )
    terms = [term for term in given.alternative_terms if term]
    own = [()] * constants + [term for term in terms if per_case.issuperset(term)]
    design = among_alternatives(generic)
    return _Designs(
        design.with_intercept() if has_opt_out and not constants else design,
        data.coded(own) if own else Design((), ()),
        among_alternatives([term for term in terms if term not in own]),
    )


def _spread_within_cases(
    design: Design, values: Values, cases: LongCases, weights: Array | None
) -> tuple[Array, Array]:
    """A root (p, p) of the attributes' covariance within cases, and their ranges (p, cases)."""
    p, shares = len(design.names), as_shares(weights, len(cases))
    root, ranges = np.zeros((p, p)), np.empty((p, len(cases)))
    for some, rows, offered in cases.blocks(p):
        block, counts = attributes(values, design, cases, rows), offered.sum(axis=0)
        ranges[:, some] = np.ptp(block, axis=1)
        block = block - block[:, :1]
        block -= block.sum(axis=1, keepdims=True) / counts
        block *= offered * np.sqrt(shares[some] / counts)
        root = qr(np.hstack([root.T, block.reshape(p, -1)]).T, mode="raw", check_finite=False)[1]
    return root, ranges


def _generic_basis(
    design: Design, values: Values, cases: LongCases, weights: Array | None, allow_dependent: bool
) -> Basis:
    """Attributes are standardised and whitened by their spread within cases."""
    p = len(design.names)
    if not p:
        return Basis.identity(0)
    root, ranges = _spread_within_cases(design, values, cases, weights)
    robust = robust_weights(ranges, weights, from_zero=True)
    try:  # these p rows have the same second moments as all the others
        basis = find_basis(root.T * np.sqrt(p), None, None, allow_dependent)
        if robust is not weights:
            root = _spread_within_cases(design, values, cases, robust)[0]
            basis = find_basis(root.T * np.sqrt(p), None, None, allow_dependent)
        return design.described(basis)
    except DependentColumns as found:
        raise Undetermined(
            f"The attributes are linearly dependent: {dependence(design, found)} within every "
            f"case.{leave_out_or_fix([design.names[j] for j in found.redundant])}"
        ) from None


def _shares_by_alternative(
    design: Design, values: Values, cases: LongCases, weights: Array | None
) -> Array:
    """Each case's share of the weight (slots, cases), less where the alternative's row is far."""
    shares = np.tile(as_shares(weights, len(cases)), (len(cases.grid), 1))
    for own, rows in zip(shares, cases.grid, strict=True):
        offered = rows >= 0
        given = None if weights is None else weights[offered]
        robust = robust_weights(attributes(values, design, cases, rows[offered]), given)
        if robust is not given:
            own[offered] = own[offered].sum() * as_shares(robust, offered.sum())
    return shares


def _specific_scaling(
    design: Design, values: Values, cases: LongCases, weights: Array | None, centred: bool
) -> tuple[Array, Array]:
    """Each alternative's mean attributes (0 unless ``centred``), and the spread about them."""
    p, mass = len(design.names), np.zeros((len(cases.grid), 1))
    centres, sizes, squares = np.zeros((len(mass), p)), np.zeros(p), np.zeros(p)
    if not p:
        return centres, sizes
    shares = _shares_by_alternative(design, values, cases, weights)
    for some, rows, offered in cases.blocks(p):
        block, own = attributes(values, design, cases, rows), offered * shares[:, some]
        centres += np.einsum("pjn,jn->jp", block, own)
        mass[:, 0] += own.sum(axis=1)
        sizes = np.maximum(sizes, np.abs(block).max(axis=(1, 2)))
    centres *= centred / mass
    sizes[sizes == 0] = 1
    for some, rows, offered in cases.blocks(p):
        block = attributes(values, design, cases, rows) - centres.T[..., None]
        block /= sizes[:, None, None]
        squares += np.einsum("pjn,jn->p", block**2, offered * shares[:, some])
    if cases.opt_outs is not None:
        mass[cases.opt_outs[cases.grid.max(axis=1)]] = 0
    spread = np.sqrt(squares / mass.sum())
    return centres, sizes * np.where(spread > 1e-14, spread, 1)


class ConditionalBuilder(ExpertBuilder):
    class_words = "on offer", "alternatives"

    def __init__(self, terms: Terms, options: Options, n_experts: int) -> None:
        super().__init__(terms, options, n_experts)
        assert options.keys is not None
        self._keys, by_alternative = options.keys, any(terms.alternative_terms)
        if self._keys.alternative is None and (by_alternative or options.reference is not None):
            raise InputError(
                "by_alternative= and reference= need alternative=, the column of labels."
            )
        self._constants = () in terms.expert_terms and self._keys.alternative is not None
        self.hint = HOW_TO_NAME if self._keys.opt_out is None else SINGLING_OUT
        self._labelled = self._constants or by_alternative
        if not (self._labelled or any(terms.expert_terms)):
            raise InputError("The experts have no terms. Add attributes, or pass alternative=.")

    def case_map(self, table: DataTable, selected: Array) -> CaseMap:
        case_map = LongCaseMap.of(table, self._keys, selected, self._labelled, self.options.groups)
        self._check_opt_out(case_map.alternatives, f"in column {self._keys.alternative!r}")
        return case_map

    def check_cases(self, rows: Rows) -> None:
        assert isinstance(rows.cases, LongCases)
        self._check_opt_out(rows.cases.alternatives, "on offer in the cases used")

    def _check_opt_out(self, alternatives: tuple[Any, ...], where: str) -> None:
        if (label := self._keys.opt_out) is not None and label not in alternatives:
            raise InputError(
                f"opt_out={label!r} is not {where}.{suggestion(label, alternatives)} The "
                f"alternatives are {listing(alternatives)}. Name one of them, or give the opt-out "
                "a row in each case that offers it."
            )

    def term_blocks(self, rows: Rows, n_classes: int) -> tuple[int, list[tuple[list[Term], int]]]:
        terms, slots = self.terms, rows.cases.rows_per_case
        return slots, [(terms.expert_terms, 1), (terms.alternative_terms, slots - 1)]

    def build(self, data: FittingData, **fields: Any) -> tuple[Spec, Array, Array]:
        rows, values = data.rows, data.values
        cases, weights = rows.cases.take(rows.order), rows.sorted_weights
        assert isinstance(cases, LongCases)
        count, slots = self.n_experts, len(cases.grid)
        designs = _designs(self.terms, data, self._constants, self._keys.opt_out is not None)
        gate = data.coded(data.gate_terms)
        a, p, s = (len(design.names) for design in designs)
        check_size(
            (count - 1) * len(gate.names) + count * (a + (slots - 1) * p + slots * s),
            f"With n_experts={count} and {len(cases.alternatives)} alternatives, the model",
        )
        z, gate_basis = data.whitened_gate(gate, self.allow_dependent_gate)
        own_basis = Basis.identity(0)
        if p:
            own_basis = data.whitened(
                designs.own, "The terms of by_alternative", self.allow_dependent
            )[1]
        centres, scales = _specific_scaling(
            designs.specific, values, cases, weights, self._constants
        )
        spec = ChoiceSpec(
            experts=designs.generic,
            gate=gate,
            expert_basis=_generic_basis(
                designs.generic, values, cases, weights, self.allow_dependent
            ),
            gate_basis=gate_basis,
            degree=1,
            keys=self._keys,
            alternatives=cases.alternatives,
            n_slots=slots,
            by_alternative=self.terms.alternative_formula,
            own=designs.own,
            own_basis=own_basis,
            specific=designs.specific,
            centres=centres,
            scales=scales,
            **fields,
        )
        x = spec.expert_columns(values, cases)
        return replace(spec, gram=spec.expert_kind.within_cases(x, weights)), z, x
