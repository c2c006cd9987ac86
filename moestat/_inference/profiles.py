"""Who is in each expert: means weighted by the posterior probability of belonging to it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from moestat._data.names import expert_names, unique_names
from moestat._data.rows import Rows
from moestat._fitting.fit import Fit
from moestat._inference.variables_by_case import MISSING, Variable, describes_groups, read_variables
from moestat._likelihood.passes import unit_posteriors
from moestat._likelihood.predict import Probabilities
from moestat._likelihood.products import weigh
from moestat._likelihood.row_blocks import slices
from moestat._utils.limits import MAX_CLASSES
from moestat._utils.typing import Array


class _Members:
    """The weight of each fitting row in each expert, and last in the whole sample."""

    def __init__(self, fit: Fit, rows: Rows) -> None:
        self._rows, self._params = rows, fit.params
        posterior = unit_posteriors(rows.sample, self._params)[1][:, rows.unit_codes]
        self._all = np.vstack([posterior, np.ones(rows.n)])

    def outcomes(self, n_classes: int) -> Array:
        """(classes, K + 1): each expert's probabilities, averaged over its own members."""
        rows, weights = self._rows, weigh(self._all, self._rows.weights)
        totals = np.zeros((n_classes, self._params.n_experts))
        for some in slices(rows.n, 2 * totals.size):
            experts = Probabilities(self._params, *rows.designs(some)).experts
            experts = rows.cases.take(some).by_class(experts)
            totals += np.einsum("kmn,kn->mk", experts, weights[:-1, some])
        return _ratio(np.column_stack([totals, totals.sum(axis=1)]), weights.sum(axis=1))

    def weights_for(self, variable: Variable) -> Array:
        """A variable that is constant within each group describes groups, so each counts once."""
        rows = self._rows
        once = all(describes_groups(rows, each) for each in (variable.values, variable.present))
        return weigh(self._all, rows.unit_weights_by_case if once else rows.weights)


def _ratio(totals: Array, weights: Array) -> Array:
    """NaN for an expert with no members."""
    return totals / np.where(weights > 0, weights, np.nan)


def _describe(variable: Variable, members: _Members) -> Iterator[tuple[str, Array]]:
    weights, present = members.weights_for(variable), variable.present
    totals = variable.columns().T @ weights.T
    yield from zip(variable.row_labels, _ratio(totals, weights @ present), strict=True)
    if not present.all():
        yield variable.label + MISSING, _ratio(weights @ ~present, weights.sum(axis=1))


def profiles(fit: Fit, variables: Any) -> pd.DataFrame:
    rows, classes = fit.model.rows("profiles()"), fit.spec.class_index
    members = _Members(fit, rows)
    lines = [("share", np.append(fit.statistics.shares, 1.0))]
    if len(classes) <= MAX_CLASSES:  # alternatives can be as many as the cases
        names = (f"P({classes.name} = {label})" for label in classes)
        lines += zip(names, members.outcomes(len(classes)), strict=True)
    if variables is None:
        variables = [name for name in fit.spec.variables if name != fit.spec.label_column]
    for variable in read_variables(fit.model, variables, "profiles"):
        lines += _describe(variable, members)
    labels, values = zip(*lines, strict=True)
    columns = [*expert_names(fit.n_experts), "overall"]
    return pd.DataFrame(np.array(values), unique_names(labels), columns)
