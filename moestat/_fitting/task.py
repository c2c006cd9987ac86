"""From a model and the options of ``fit()`` to a `Fit`: estimate, diagnose, and find the errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from moestat._data import columns as cols
from moestat._fitting.covariance import COV_TYPES, Clusters, Covariance, covariance, read_clusters
from moestat._fitting.diagnose import diagnose, hides_separation
from moestat._fitting.estimate import Estimate, estimate, estimate_from
from moestat._fitting.fit import Fit
from moestat._fitting.settings import DEFAULT_TOL, NAMED, Settings
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import FitStatistics, fit_statistics
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Sample
from moestat._model.model import Model
from moestat._optimize.evidence import evidence_and_spread
from moestat._optimize.objective import WEAK_RIDGE, Callback, Objective, Shrinkage
from moestat._optimize.other_methods import SCIPY_METHODS, m_step
from moestat._optimize.stationary import remaining_gain
from moestat._utils.arguments import check_count, check_flag, check_number, check_option, check_rng
from moestat._utils.errors import InputError, listing
from moestat._utils.typing import Array, Seed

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


def too_few_patterns(n_patterns: int | None, n_classes: int, n_params: int) -> bool:
    """Are there more parameters than the M - 1 that each distinct covariate row identifies?"""
    return n_patterns is not None and n_patterns * (n_classes - 1) < n_params


@dataclass(frozen=True, eq=False)
class FitTask:
    """A model with the checked options of a fit, which can be made at any number of experts."""

    model: Model
    settings: Settings
    cov_type: str
    clusters: Clusters | None
    rng: np.random.Generator
    use_t: bool = False

    @classmethod
    def like(cls, fit: Fit, rng: np.random.Generator) -> "FitTask":
        """The task for further fits with the options of this one, by the default method."""
        fit.model.rows("Merging")
        settings = replace(fit.settings.by_default_method(), maxiter=None)
        return cls(fit.model, settings, fit.given_cov_type, fit.clusters, rng, fit.use_t)

    @property
    def sample(self) -> Sample:
        return self.model.rows("Fitting").sample

    def with_alpha(self, alpha: float | str) -> "FitTask":
        return replace(self, settings=replace(self.settings, alpha=alpha))

    def search(self, n_experts: int, callback: Callback = None, n_jobs: int | None = 1) -> Fit:
        """Fit from the data alone."""
        found = estimate(self.sample, n_experts, self.settings, self.rng, callback, n_jobs)
        return self.diagnosed(found)

    def run_from(self, start: Any, labels: Any, callback: Callback) -> Fit:
        """Make one run, from the user's ``start_params`` or ``start_labels``."""
        if start is not None and labels is not None:
            raise InputError("Give start_params or start_labels, not both.")
        if self.settings.n_starts not in (None, 1):
            given = "start_params" if labels is None else "start_labels"
            raise InputError(f"{given} makes one run, so it cannot go with n_starts.")
        if labels is not None:
            start = start_from_labels(self.model, labels)
        else:
            start = self.model.read_params(start, "start_params")
            if not np.abs(start.theta).max() < 1e100:
                raise InputError("start_params is too large to compute with. Start nearer zero.")
        return self.diagnosed(estimate_from(self.sample, start, self.settings, callback))

    def diagnosed(self, found: Estimate, merged: bool = False) -> Fit:
        """Diagnose an estimate and find its errors. A ``merged`` one was never maximised."""
        sample, clusters = self.sample, self.clusters
        run, params, theta = found.run, found.run.params, found.run.theta
        objective = Objective(sample, params.n_experts, found.penalty)
        is_plain = params.n_experts == 1 and run.gain is not None and not (found.penalty or merged)
        if is_plain:  # the objective is then the log-likelihood, which saves a pass
            statistics = FitStatistics(run.value + sample.constant, 0.0, np.ones(1))
        else:
            statistics = found.statistics or fit_statistics(sample, params)
        matrix, evidence, spread, hidden = None, None, None, False
        if not merged:
            matrix = objective.information(theta) if run.information is None else run.information
            if isinstance(found.penalty, Shrinkage):
                unpenalised = matrix - objective.penalty_hessian
                evidence, spread = evidence_and_spread(objective, run, unpenalised)
                hidden = run.converged and hides_separation(sample, params, unpenalised)
        at_maximum = run.converged and not merged
        diagnosis = diagnose(sample, params, statistics, found.degeneracy, at_maximum, evidence)
        unbounded = diagnosis.separation and not found.penalty
        gain, errors, withheld = np.nan, None, "merged"
        if matrix is not None:
            if run.gain is None or run.information is None:
                gain = remaining_gain(objective.at(theta).gradient, matrix, sample.row_total)
            else:
                gain = run.gain
            if too_few_patterns(self.model.spec.n_patterns, sample.n_classes, params.layout.size):
                withheld = "patterns"
            elif diagnosis.flat and found.penalty:
                withheld = "flat"
            else:
                withheld = "saddle"
                errors = covariance(objective, theta, matrix, self.cov_type, clusters, unbounded)
                if errors is not None and spread is not None:
                    errors = replace(errors, root=np.hstack([errors.root, spread]))
        return Fit(
            model=self.model.with_experts(params.n_experts),
            params=params,
            penalty=found.penalty,
            settings=self.settings,
            objectives=np.array(run.history),
            converged=bool(run.converged and not unbounded and np.isfinite(statistics.llf)),
            gain=float(gain),
            starts=tuple(found.starts),
            n_perturbations=found.n_perturbations,
            n_reached=found.n_reached,
            statistics=statistics,
            diagnosis=diagnosis,
            given_cov_type=self.cov_type,
            clusters=clusters,
            n_clusters=None if clusters is None else clusters.count,
            covariance=errors or Covariance.withheld(params.layout.size),
            withheld=None if errors else withheld,
            evidence=evidence,
            hides_separation=hidden,
            use_t=self.use_t,
        )


def read_task(
    model: Model,
    /,
    method: str = "mm",
    accelerate: bool = True,
    alpha: float | str = "auto",
    n_starts: int | None = None,
    rng: Seed = 0,
    maxiter: int | None = None,
    tol: float | None = None,
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, Any] | None = None,
) -> FitTask:
    """Check the options that `SGMLMoE.fit` and `SGMLMoE.sweep` have in common."""
    rows = model.rows("Fitting")
    check_option("method", method, ["mm", "em", *SCIPY_METHODS])
    if not check_flag("accelerate", accelerate) and method != "mm":
        raise InputError(f"accelerate=False applies to method='mm' alone, not to {method!r}.")
    is_named = isinstance(alpha, str) and alpha in NAMED
    settings = Settings(
        method=method,
        accelerate=bool(accelerate),
        alpha=alpha if is_named else check_number("alpha", alpha, "'auto', 'evidence', 'firm' or "),
        n_starts=None if n_starts is None else check_count("n_starts", n_starts),
        maxiter=None if maxiter is None else check_count("maxiter", maxiter, 0),
        tol=DEFAULT_TOL if tol is None else check_number("tol", tol),
        reference=model.spec.reference,
    )
    check_option("cov_type", cov_type, COV_TYPES)
    clusters = read_clusters(cov_type, cov_kwds, rows)
    return FitTask(model, settings, cov_type, clusters, check_rng(rng))
