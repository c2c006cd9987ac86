"""Restrictions on the coefficients: what ``shared=``, ``fixed=`` and ``ordinal=`` name."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.linalg import svd

from moestat._formula.design_matrix import Design
from moestat._likelihood.layout import Ties
from moestat._likelihood.ordinal import AdjacentCategories
from moestat._likelihood.sample import Sample
from moestat._model.spec import Coefficient, Spec, Wording, table_by_expert
from moestat._utils.errors import InputError, MoestatWarning, listing, suggestion, warn
from moestat._utils.typing import Array

_OWNED = re.compile(r"(expert|gate)(\d+)\.(.+)", re.DOTALL)
# As in `find_basis`, but for a Gram matrix, whose eigenvalues have half the precision.
_RANK_TOLERANCE = 1e-12


def named(name: str, coefficients: Sequence[Coefficient]) -> list[int]:
    """The coefficients of a term, of one of its columns, or the one with this name."""
    for clean in (str, lambda text: text.replace(" ", "")):  # patsy respaces a term's code
        found = [
            j
            for j, coefficient in enumerate(coefficients)
            if clean(name) in map(clean, (coefficient.name, coefficient.column, coefficient.term))
        ]
        if found:
            return found
    return []


def _read_shared(shared: Any, coefficients: Sequence[Coefficient]) -> set[int]:
    names = [] if shared is None else [shared] if isinstance(shared, str) else shared
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise InputError(f"shared must list terms, as in ['price', 'Intercept']; got {shared!r}.")
    places: set[int] = set()
    for name in names:
        if not (found := named(str(name), coefficients)):
            terms = dict.fromkeys(coefficient.term for coefficient in coefficients)
            raise InputError(
                f"shared names {name!r}, which is not a term of the experts."
                f"{suggestion(name, terms)} Their terms are {listing(terms)}."
            )
        places.update(found)
    return places


def _fixed_items(fixed: Any) -> list[tuple[str, float]]:
    if fixed is None:
        return []
    if not isinstance(fixed, Mapping | pd.Series):
        raise InputError(f"fixed must be a dict such as {{'expert1.time': 0}}; got {fixed!r}.")
    for name, value in fixed.items():
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise InputError(f"fixed must give {name!r} a finite number; got {value!r}.")
    return [(str(name), float(value)) for name, value in fixed.items()]


def _own_places(name: str, spec: Spec, n_experts: int) -> list[int]:
    """The places in the full vector of a name such as ``expert1.age`` or ``gate2.age``."""
    match, gate = _OWNED.fullmatch(name), spec.gate
    if match is None or not 1 + (match[1] == "gate") <= int(match[2]) <= n_experts:
        return []
    k, p = int(match[2]) - 1, len(gate.names)
    if match[1] == "gate":
        start, coefficients = (k - 1) * p, Coefficient.all_of(gate)
    else:
        start, coefficients = (n_experts - 1) * p + k * len(spec.coefficients), spec.coefficients
    return [start + j for j in named(match[3], coefficients)]


def read_ties(spec: Spec, n_experts: int, shared: Any, fixed: Any) -> Ties | None:
    """A fixed name with no expert in front holds in every expert, and so is shared too."""
    coefficients, names = spec.coefficients, spec.param_names(n_experts)
    places = _read_shared(shared, coefficients)
    common: dict[int, float] = {}
    own: dict[int, float] = {}
    for name, value in _fixed_items(fixed):
        found, values = _own_places(name, spec, n_experts), own
        if not found:
            found, values = named(name.removeprefix("shared."), coefficients), common
        if not found:
            raise InputError(
                f"fixed names {name!r}, which is not a parameter.{suggestion(name, names)} "
                f"The parameters are {listing(names, 12)}."
            )
        if any(values.setdefault(place, value) != value for place in found):
            raise InputError(f"fixed gives {name!r} two values, under two names. Keep one.")
    places |= set(common)
    gate_size = (n_experts - 1) * len(spec.gate.names)
    for place in own:
        if place >= gate_size and (j := (place - gate_size) % len(coefficients)) in places:
            raise InputError(
                f"fixed names {names[place]!r}, but all experts share that coefficient. Fix "
                f"{'shared.' + coefficients[j].name!r}, or stop sharing it."
            )
    if not places and not own:
        return None
    return Ties(spec.reference, tuple(sorted(places)), common, own, n_experts if own else None)


class Undetermined(InputError):
    """Some columns are linearly dependent. The caller may know why, and add a hint."""


def leave_out_or_fix(names: Sequence[str]) -> str:
    return f" Leave a term out, or pass fixed={dict.fromkeys(names, 0)!r}."


def fixes_any(fixed: Any) -> bool:
    return bool(_fixed_items(fixed))


def wholly_fixed(design: Design, fixed: Any) -> set[str]:
    """The terms whose every column ``fixed=`` holds, in all classes and all experts."""
    columns = Coefficient.all_of(design)
    held = {
        j for name, _ in _fixed_items(fixed) for j in named(name.removeprefix("shared."), columns)
    }
    return set(design.terms) - {column.term for j, column in enumerate(columns) if j not in held}


def _idle_directions(gram: Array, total: float, to_user: Array) -> Array:
    """The changes of the user's coefficients, as columns, that the whitened ``gram`` ignores."""
    values, vectors = np.linalg.eigh(gram)
    idle = vectors[:, values <= _RANK_TOLERANCE * max(values[-1], total)]
    return to_user @ idle / np.linalg.norm(to_user, axis=1, keepdims=True)


def _check_held(idle: Array, held: Array, names: Sequence[str], where: str) -> None:
    """Refuse ``idle`` directions that move none of the ``held`` coefficients."""
    if not idle.size:
        return
    _, sizes, turns = svd(np.vstack([idle[held], 0 * idle[:1]]))
    moves, redundant = idle @ turns[(sizes > 1e-9).sum() :].T, []
    involved: list[str] = []
    while moves.size:  # hold the last coefficient that moves, until none does
        lengths = np.linalg.norm(moves, axis=1)
        moving = np.flatnonzero(lengths > 1e-5 * lengths.max()).tolist()
        involved = involved or [names[j] for j in moving]
        redundant.append(names[moving[-1]])
        moves = moves @ svd(moves[moving[-1:]])[2][1:].T
    if involved:
        fault = "columns are linearly dependent" if involved[1:] else "column does not vary"
        raise Undetermined(
            f"The data do not determine {listing(involved, 8)}: {where}, the {fault}."
            + leave_out_or_fix(redundant[::-1])
        )


def check_estimable(spec: Spec, sample: Sample, n_experts: int) -> None:
    """Refuse a model in which some combination of free coefficients changes no probability.

    Where rows differ in what they offer, independent columns do not rule that out. Dependent
    columns do no harm if ``fixed=`` holds enough of them.
    """
    (gate_gram, expert_grams), layout = sample.robust_grams, sample.layout(n_experts)
    in_gate, in_experts = layout.split(np.isin(layout.representatives, list(layout.fixed)))
    curvature = 2 * layout.expert.bound(expert_grams, None)[0]
    idle = _idle_directions(
        curvature, sample.row_total, layout.expert.to_user(spec.reference).matrix
    )
    offers_all = sample.expert.available(sample.x) is None
    where = "in the rows used" if offers_all else "among the alternatives on offer"
    for held in in_experts:
        _check_held(idle, held, [coefficient.name for coefficient in spec.coefficients], where)
    idle = _idle_directions(gate_gram, sample.unit_total, spec.gate_basis.to_user)
    for k, held in enumerate(in_gate, 2):
        _check_held(idle, held, [f"gate{k}.{name}" for name in spec.gate.names], "in the gate")


def read_ordinal(ordinal: Any) -> bool | tuple[str, ...]:
    """True for all terms, or the names given. It is false if the response is not ordered."""
    if ordinal is None or isinstance(ordinal, bool | np.bool_):
        return bool(ordinal)
    names = [ordinal] if isinstance(ordinal, str) else ordinal
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise InputError(f"ordinal must be True, or list terms as in ['age']; got {ordinal!r}.")
    return tuple(map(str, names))


def _all_but_intercepts(design: Design) -> set[str]:
    """Every term but the constant or, under ``0 +``, the factor whose levels take its place."""
    intercepts = {
        part.term
        for part in design.parts
        if all(
            coding is not None and coding.shape[0] == coding.shape[1] for coding in part.contrasts
        )
    }
    if not intercepts:
        raise InputError(
            "ordinal=True gives each class an intercept, but the experts have no constant. Remove "
            "the formula's '0 +', or add a column of ones to exog. To go without, list the "
            "ordinal terms in ordinal=[...]."
        )
    terms = set(design.terms) - intercepts
    if design.factors and not terms:
        warn(
            f"ordinal=True restricts nothing here, as {listing(intercepts)} holds the classes' "
            "intercepts, which stay free. For one set of intercepts, and a shift along the scale "
            "for each level, remove the formula's '0 +'.",
            MoestatWarning,
        )
    return terms


def _term_named(name: str, design: Design) -> set[str]:
    terms, found = design.terms, named(name, Coefficient.all_of(design))
    if not found:
        known = dict.fromkeys(term for j, term in enumerate(terms) if j != design.intercept)
        raise InputError(
            f"ordinal names {name!r}, which is not a term of the experts.{suggestion(name, known)} "
            f"It lists terms, here from {listing(known) or 'none'}. The order of the classes comes "
            "from the response."
        )
    if design.intercept in found:
        raise InputError(f"ordinal names {name!r}, but each class keeps its own. Leave it out.")
    own = {terms[j] for j in found}
    if len(found) < sum(term in own for term in terms):
        raise InputError(f"ordinal names {name!r}, which is part of a term. Name {listing(own)}.")
    return own


def ordinal_terms(ordinal: bool | tuple[str, ...], design: Design) -> tuple[str, ...]:
    """The terms that `read_ordinal`'s answer stands for, in the design's order."""
    if ordinal is True:
        terms = _all_but_intercepts(design)
    else:
        terms = {term for name in ordinal or () for term in _term_named(name, design)}
    return tuple(term for term in dict.fromkeys(design.terms) if term in terms)


@dataclass(frozen=True, eq=False)
class OrdinalSpec(Spec):
    """A model whose ``ordinal`` terms have one slope for each step up the response's ``scale``."""

    wording: ClassVar[Wording] = Wording(
        logit="log odds of a step up, or against {reference}", all_classes="Each step up"
    )

    @cached_property
    def expert_kind(self) -> AdjacentCategories:
        is_ordinal = np.array([term in self.ordinal for term in self.experts.terms])
        return AdjacentCategories(self.nominal_kind, self.expert_basis, self.places, is_ordinal)

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        slopes = [c for c in Coefficient.all_of(self.experts) if c.term in self.ordinal]
        by_class = Coefficient.all_of(self.experts, self.free_classes)
        return slopes + [c for c in by_class if c.term not in self.ordinal]

    def coefficient_table(self, experts: Array) -> pd.DataFrame:
        return table_by_expert(self.coefficients, experts)
