"""Each expert's mean of variables outside the model, corrected for misclassification.

If a variable is unrelated to the model's own within an expert, its expectation given a unit's
data is the responsibilities times the experts' means. So those means are the coefficients of its
regression on the responsibilities. That is the BCH method with proportional assignment.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from moestat._data.columns import experts_and_overall, unique_names
from moestat._data.rows import Rows
from moestat._fitting.fit import Fit
from moestat._inference.delta import FromFit, interval
from moestat._inference.profiles import MISSING, Variable, describes_groups, read_variables
from moestat._inference.wald_tests import TEST_COLUMNS, equality_test
from moestat._likelihood.passes import responsibility_gradients, unit_posteriors
from moestat._likelihood.products import weigh
from moestat._likelihood.row_blocks import add, slices
from moestat._utils.errors import InputError, MoestatWarning, listing, warn
from moestat._utils.limits import MANY_VALUES
from moestat._utils.typing import Array

_LOW_ENTROPY = 0.5
# The responsibilities are collinear if their cross products have an eigenvalue this small,
# against the largest.
_COLLINEAR = 1e-10


@dataclass(frozen=True, eq=False)
class DistalMeans(FromFit):
    means: pd.DataFrame  # a row per number or level; a column per expert, then "overall"
    bse: pd.DataFrame
    tests: pd.DataFrame  # a row per variable
    sizes: list[int]  # how many rows of `means` each test covers
    notes: list[str]
    labels: list[str]  # the model's, which ``rename`` may have too

    def frame(self, alpha: float) -> pd.DataFrame:
        mean, se = (table.to_numpy().ravel() for table in (self.means, self.bse))
        index = pd.MultiIndex.from_product(self.means.axes, names=["variable", "expert"])
        values = np.column_stack([mean, se, *interval(mean, se, alpha)])
        return pd.DataFrame(values, index, ["mean", "se", "ci_lower", "ci_upper"])


class _Outcome(NamedTuple):
    """A variable by unit: a number, or the indicators of its levels."""

    name: Any
    totals: csr_array  # (units, columns), weighted and summed over the unit's cases
    weights: Array  # (units,), and 0 for a unit with no value


def _by_unit(variable: Variable, rows: Rows) -> _Outcome:
    """The variable's totals by unit. If it is constant within groups, each group counts once."""
    present, n_units = variable.present, rows.sample.n_units
    units = rows.unit_codes[present]
    weights = weigh(np.ones(len(present)), rows.weights)[present]
    if describes_groups(rows, variable.values, present):
        whole = np.bincount(rows.unit_codes, rows.unit_weights_by_case)
        weights = whole[units] / np.bincount(units)[units]
    sums = csr_array((weights, (units, np.flatnonzero(present))), (n_units, len(present)))
    totals = sums @ variable.columns()
    return _Outcome(variable.name, totals, np.bincount(units, weights, n_units))


class _Regression:
    """The weighted regression of an outcome's columns on ``design``, (K, units)."""

    def __init__(self, design: Array, outcome: _Outcome) -> None:
        self._design, self._outcome = design, outcome
        products = (design * outcome.weights) @ design.T
        values = np.linalg.eigvalsh(products)
        if values[0] <= _COLLINEAR * values[-1]:
            raise InputError(
                f"The experts cannot be told apart where {outcome.name!r} has a value: one is "
                "empty, or the responsibilities hardly vary. Use fewer experts, or leave it out."
            )
        self._bread = np.linalg.inv(products)
        self.means = (outcome.totals.T @ design.T) @ self._bread  # (columns, K)

    def _residuals(self, units: slice) -> Array:
        """(columns, u), times the units' weights."""
        fitted = self.means @ self._design[:, units]
        return self._outcome.totals[units].toarray().T - fitted * self._outcome.weights[units]

    def _influences(self) -> Iterator[tuple[slice, Array]]:
        """Slices of units, with each unit's part of the error in the flattened `means`."""
        for units in slices(self._design.shape[1], self.means.size):
            parts = self._residuals(units)[:, None] * (self._bread @ self._design[:, units])
            yield units, parts.reshape(self.means.size, -1)

    def sandwich(self, fit: Fit, rows: Rows) -> Array:
        """The covariance of the flattened `means`, with the design taken as known."""
        clusters, sample = fit.clusters, rows.sample
        if clusters is None:
            # A frequency weight counts independent units, so it enters once and not squared.
            repeats = None if sample.sampled else sample.unit_weights
            return add(
                (parts if repeats is None else parts / repeats[units]) @ parts.T
                for units, parts in self._influences()
            )
        sums = np.zeros((clusters.count, self.means.size))
        for units, parts in self._influences():
            np.add.at(sums, clusters.codes[units], parts.T)
        count = len(np.unique(clusters.codes[self._outcome.weights > 0]))
        return sums.T @ sums * (count / (count - 1) if clusters.use_correction else 1)

    def gradients(self, fit: Fit, rows: Rows) -> Array:
        """The gradients of the flattened `means`, where the design is the responsibilities."""

        def multipliers(units: slice) -> Array:
            leverage = self._bread @ self._design[:, units] * self._outcome.weights[units]
            slopes = np.einsum("jk,cu->cjku", self._bread, self._residuals(units))
            slopes -= np.einsum("ju,ck->cjku", leverage, self.means)
            return slopes.reshape(self.means.size, len(self._bread), -1)

        params = fit.params
        return responsibility_gradients(rows.sample, params, multipliers, self.means.size)


def _check_size(variable: Variable, fit: Fit, rows: Rows) -> None:
    if len(variable.row_labels) > MANY_VALUES:
        raise InputError(
            f"Column {variable.name!r} has {len(variable.row_labels):,} levels, and "
            f"distal_outcomes() takes up to {MANY_VALUES}. Group its values."
        )
    units, sample = np.unique(rows.unit_codes[variable.present]), rows.sample
    count: float = len(units)
    noun = fit.spec.wording.cases if rows.group_labels is None else "groups"
    if fit.clusters is not None:
        count, noun = len(np.unique(fit.clusters.codes[units])), "clusters"
    elif not sample.sampled and sample.unit_weights is not None:
        count = sample.unit_weights[units].sum()
    if count <= fit.n_experts:
        raise InputError(
            f"Column {variable.name!r} has values in {count:g} of the fit's {noun}, too few for "
            f"the means and errors of {fit.n_experts} experts. Leave it out."
        )


def _estimate(
    variable: Variable, fit: Fit, rows: Rows, responsibilities: Array
) -> tuple[Array, Array, list[float]]:
    """The means and their errors, (columns, K + 1) with the overall ones last, and the test."""
    values = variable.values[variable.present]
    # Centring keeps the precision of a number that is far from 0, and makes a constant exact.
    centre = np.median(values) if variable.levels is None else 0
    outcome = _by_unit(variable._replace(values=variable.values - centre), rows)
    overall = _Regression(np.ones((1, rows.sample.n_units)), outcome)
    own = _Regression(responsibilities, outcome)
    cov = own.sandwich(fit, rows)
    variances, varies = cov.diagonal(), values.min() < values.max()
    if fit.n_experts > 1 and varies:
        variances = variances + fit.covariance.errors(own.gradients(fit, rows)) ** 2
    errors = [variances.reshape(own.means.shape), overall.sandwich(fit, rows).diagonal()]

    # Where the experts' means are equal, an error in the responsibilities does not move them,
    # so the test needs the sandwich alone. One level's shares follow from the others'.
    tested = np.eye(len(own.means))[0 if variable.levels is None and varies else 1 :]
    contrasts = np.kron(tested, np.diff(np.eye(fit.n_experts)).T)
    test = equality_test(contrasts @ own.means.ravel(), contrasts @ cov @ contrasts.T)
    means = np.hstack([own.means, overall.means]) + centre
    return means, np.sqrt(np.column_stack(errors)) * varies, test


def _cautions(fit: Fit, variables: list[Variable]) -> list[str]:
    if fit.n_experts == 1:
        return []
    spec, notes = fit.spec, []
    used = {*spec.variables, *spec.response.expression.variables}
    if inside := [
        variable.label for variable in variables if variable.is_attribute or variable.name in used
    ]:
        notes.append(
            f"The model uses {listing(inside)}, directly or through the choice, so the correction "
            "does not hold and may exaggerate the experts' differences. Use profiles() instead."
        )
    if fit.relative_entropy < _LOW_ENTROPY:
        notes.append(
            f"The relative entropy is {fit.relative_entropy:.2f}. Below {_LOW_ENTROPY} the "
            "correction is large, so the means are imprecise and rest heavily on the model being "
            "right. Use fewer experts, or more responses from each person."
        )
    return notes


def distal_means(fit: Fit, names: Any, known_labels: list[str]) -> DistalMeans:
    rows = fit.model.rows("distal_outcomes()")
    given = list(read_variables(fit.model, names, "distal_outcomes"))
    if not given:
        raise InputError("distal_outcomes() needs a variable, as in distal_outcomes(['income']).")
    variables = []
    for variable in given:
        _check_size(variable, fit, rows)
        variables.append(variable)
        if not variable.present.all():
            absent, everywhere = 1.0 * ~variable.present, np.ones_like(variable.present)
            variables.append(Variable(variable.label + MISSING, False, absent, everywhere, None))
    responsibilities = unit_posteriors(rows.sample, fit.params)[1]
    found = [_estimate(variable, fit, rows, responsibilities) for variable in variables]
    means, errors, tests = zip(*found, strict=True)

    notes = _cautions(fit, given)
    for note in notes:
        warn(note, MoestatWarning)
    shares = [
        m for m, variable in zip(means, variables, strict=True) if variable.levels is not None
    ]
    if any((np.abs(table - 0.5) > 0.5 + 1e-9).any() for table in shares):
        notes.append(
            "A corrected share can fall outside 0 to 1, by chance or if the assumption fails."
        )
    if np.isnan(np.vstack(errors)).any():
        notes.append(
            "Errors are missing where the fit has none for its coefficients: see its summary."
        )
    labels = unique_names(label for variable in variables for label in variable.row_labels)
    axes = labels, experts_and_overall(fit.n_experts).rename(None)
    return DistalMeans(
        pd.DataFrame(np.vstack(means), *axes),
        pd.DataFrame(np.vstack(errors), *axes),
        pd.DataFrame(
            list(tests), unique_names(variable.label for variable in variables), TEST_COLUMNS
        ),
        [len(table) for table in means],
        notes,
        known_labels,
    )
