"""Item scores: each item's probability of being chosen first, were all on offer and else alike."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from moestat._data.columns import crossed, experts_and_overall, label_index
from moestat._fitting.fit import Fit
from moestat._inference.delta import interval_frame, linearised, of_experts, with_overall
from moestat._inference.prediction import gate_shares
from moestat._model.spec import Spec
from moestat._utils.arguments import check_option
from moestat._utils.errors import InputError, listing
from moestat._utils.typing import Array

_SCENARIOS = (
    "so an item has no one score. For shares among people and offers of your choice, use "
    "scenarios({'all': frame}, which='expert'), with every item in each case of the frame."
)


def _constants(spec: Spec) -> tuple[pd.Index, Array]:
    """The alternatives, and the contrast (items, coefficients) that gives each one's utility.

    An opt-out is no item: it cannot be made alike with the others in their attributes.
    """
    if spec.attribute_designs[1].names or len(spec.case_designs[0].names) > 1:
        raise InputError(f"by_alternative= makes the alternatives' worth vary, {_SCENARIOS}")
    owners = [coefficient.labels for coefficient in spec.coefficients]
    items = list(spec.described_classes.values())
    contrasts = [[owner == (label,) for owner in owners] for label in items]
    return label_index(items, spec.class_index.name), np.array(contrasts, dtype=float)


def _levels(spec: Spec, factor: str) -> tuple[pd.Index, Array]:
    """As `_constants`, for the levels of a factor among the generic attributes."""
    expression, levels = spec.factors[factor].expression, spec.factors[factor].levels or ()
    parts = [part for design in spec.expert_designs for part in design.parts]
    users = [
        part
        for part in parts
        if any(
            set(expression.variables) & set(spec.factors[name].expression.variables)
            for name in part.factors
        )
    ]
    if len(users) > 1 or len(users[0].factors) > 1:
        terms = listing(dict.fromkeys(part.term for part in users))
        raise InputError(f"{expression.name!r} acts through {terms}, {_SCENARIOS}")
    columns = [
        j for j, coefficient in enumerate(spec.coefficients) if coefficient.term == users[0].term
    ]
    contrasts = np.zeros((len(levels), len(spec.coefficients)))
    contrasts[:, columns] = users[0].contrasts[0]
    return label_index(levels, expression.name), contrasts


def _find_items(spec: Spec, items: Any) -> tuple[pd.Index, Array]:
    if not spec.attribute_designs:
        raise InputError(
            "item_scores() needs a model from from_choices. For each expert's mean probabilities "
            "of the classes, use get_prediction(which='expert', average=True)."
        )
    factors = {
        spec.factors[name].expression.name: name
        for name in spec.experts.factors
        if spec.factors[name].levels is not None
    }
    names = [*([str(spec.label_column)] if spec.has_constants else []), *factors]
    if not names:
        raise InputError(
            "The model gives no item a utility of its own. Name the items in alternative= and keep "
            "the formula's intercept, or put them in the formula as a factor: C(item)."
        )
    if items is None and not spec.has_constants and len(names) > 1:
        raise InputError(f"Say which of {listing(names)} holds the items: items={names[0]!r}.")
    name = names[0] if items is None else check_option("items", items, names)
    return _levels(spec, factors[name]) if name in factors else _constants(spec)


def item_scores(fit: Fit, items: Any, alpha: float) -> tuple[pd.DataFrame, list[str]]:
    """The scores by expert and overall, with delta-method errors, and any notes."""
    labels, contrasts = _find_items(fit.spec, items)
    utilities, shares = of_experts(fit, contrasts), gate_shares(fit)
    scores, slopes = softmax(utilities[..., 0], axis=1), utilities[..., 1:]
    by_expert = linearised(scores, scores[..., None] * (slopes - scores[:, None] @ slopes))
    index = crossed(experts_and_overall(fit.n_experts), labels)
    frame = interval_frame(fit, with_overall(by_expert, shares), "score", index, alpha, 1)
    removed = "The overall scores have no errors, as remove_data took the gate's rows."
    return frame, [removed] * bool(np.isnan(shares).any())
