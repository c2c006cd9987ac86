"""A start made from the user's clustering of the rows, cases or groups."""

from typing import Any

import numpy as np

from moestat._data import columns as cols
from moestat._likelihood.layout import Params
from moestat._likelihood.products import weigh
from moestat._model.model import Model
from moestat._optimize.em import m_step
from moestat._optimize.objective import Objective
from moestat._optimize.penalty import WEAK_RIDGE
from moestat._utils.arguments import listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

# This part of each unit is spread over the clusters, by their sizes. Otherwise clusters that the
# covariates separate would give a gate so sharp that no unit could leave its first expert.
_SOFTENING = 0.05
_UNKNOWN = -1  # scikit-learn's label for noise, and pandas' code for a missing value


def _unit_labels(model: Model, labels: Any) -> Array:
    """For each unit of the sample, its label's place in sorted order, or `_UNKNOWN`."""
    rows = model.rows("Fitting")
    given = rows.per_row(labels, "start_labels")
    codes, names = cols.factorize(cols.plain(given.mask(given.isin([_UNKNOWN]))))
    if len(names) != model.n_experts:
        found = f" ({listing(names, 8)})" if len(names) else ""
        raise InputError(
            f"start_labels needs one label for each of the {model.n_experts} experts, but has "
            f"{len(names)} in the rows used{found}. Missing values and -1 count as unknown. "
            "Change n_experts or the number of clusters."
        )
    sample, known = rows.by_case, codes != _UNKNOWN
    units = rows.unit_codes[rows.cases.row_cases]
    units, codes = units[known], codes[known]
    by_unit = np.full(sample.n_units, _UNKNOWN)
    by_unit[units] = codes
    if len(split := np.unique(units[by_unit[units] != codes])):
        noun = "case" if rows.group_labels is None else "group"
        raise InputError(
            f"start_labels differs within a {noun}: see {listing(rows.unit_index[split], 5)}. "
            f"A whole {noun} belongs to one expert, so give it one label."
        )
    return by_unit


def start_from_labels(model: Model, labels: Any) -> Params:
    """Each expert fitted to its cluster, and the gate to the labels. Unknown units are left out."""
    codes = _unit_labels(model, labels)
    sample, known = model.rows("Fitting").sample, np.flatnonzero(codes != _UNKNOWN)
    if len(known) < len(codes):
        sample = sample.take(known)
    members = (codes[known] == np.arange(model.n_experts)[:, None]).astype(float)
    sizes = weigh(members, sample.unit_weights).sum(axis=1, keepdims=True)
    responsibilities = (1 - _SOFTENING) * members + _SOFTENING * sizes / sizes.sum()
    objective = Objective(sample, model.n_experts, WEAK_RIDGE)
    return objective.params(m_step(objective, np.zeros(objective.layout.size), responsibilities))
