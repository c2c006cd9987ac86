"""``ordinal=``: which terms it names, and the specification of a model that has some."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from moestat._formula.design_matrix import Design
from moestat._likelihood.ordinal import AdjacentCategories
from moestat._model.shared_and_fixed import named
from moestat._model.spec import Coefficient, Spec, Wording, table_by_expert
from moestat._utils.errors import InputError, MoestatWarning, listing, suggestion, warn
from moestat._utils.typing import Array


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
