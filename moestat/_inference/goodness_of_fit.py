"""How well a model fits: its test against the null model, further criteria, and residuals."""

import numbers

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from moestat._data.rows import Rows
from moestat._fitting.covariance import are_coarse, covariance
from moestat._fitting.fit import Fit
from moestat._inference.prediction import fitted
from moestat._likelihood import criteria
from moestat._optimize.objective import Objective
from moestat._utils.arguments import check_option
from moestat._utils.errors import InputError, MoestatWarning, warn
from moestat._utils.typing import Array


def likelihood_ratio(fit: Fit) -> float:
    return 2 * (fit.statistics.llf - fit.llnull)


def _spans_constant(fit: Fit) -> bool:
    """Do the experts' columns that are not ordinal span a constant, as full dummies do?"""
    if fit.spec.contains_null_model:
        return True
    sample = fit.model.rows("Without an intercept, llr_pvalue").sample
    is_free = [term not in fit.spec.ordinal for term in fit.spec.experts.terms]
    x = sample.x[: len(is_free)].T @ fit.spec.expert_basis.root[:, is_free]
    residuals = 1 - x @ np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0]
    return bool(np.average(residuals**2, weights=sample.weights) < 1e-9)


def _why_not_chi_squared(fit: Fit) -> str | None:
    spec, wald = fit.spec, "Use wald_test_terms()."
    if fit.n_experts > 1:
        return (
            "the null model leaves a mixture's parameters undetermined. Use bootstrap_lrtest(), "
            "which tests K experts against K + 1: res.merge_to(1).bootstrap_lrtest() for one "
            "against two."
        )
    if are_coarse(fit.n_clusters, spec) or (spec.n_groups and fit.given_cov_type != "nonrobust"):
        return f"it takes the observations to be independent. {wald}"
    if spec.sampled:
        return f"the likelihood has sampling weights. {wald}"
    if spec.ties and (spec.ties.fixed or spec.ties.common):
        return f"with fixed values, the null model need not be a special case. {wald}"
    if fit.penalty:
        return f"the fit is penalised. {wald}"
    if not fit.converged:
        return "the fit is not at a maximum. Fit again until it converges."
    if not _spans_constant(fit):
        return f"the model has no intercept, so the null model is no special case of it. {wald}"
    return None


def ratio_pvalue(fit: Fit) -> float:
    if reason := _why_not_chi_squared(fit):
        warn(f"llr_pvalue is NaN. The chi-squared test does not hold, as {reason}", MoestatWarning)
        return np.nan
    degrees = fit.model.df_model
    return float(chdtrc(degrees, max(likelihood_ratio(fit), 0))) if degrees else np.nan


def _information_ratios(fit: Fit, what: str) -> Array:
    """The eigenvalues of the scores' variance over the information: all 1 in a true model."""
    sample = fit.model.rows(what).sample
    if not fit.covariance.unknown.size:
        objective = Objective(sample, fit.n_experts, fit.penalty)
        theta = fit.params.theta
        matrix = objective.information(theta)
        if sandwich := covariance(objective, theta, matrix, "HC0", fit.clusters, False):
            return np.linalg.eigvalsh(sandwich.root.T @ matrix @ sandwich.root)
    return np.full(1, np.nan)


def criterion(fit: Fit, name: str, extra_params: float) -> float | tuple[float, float]:
    name = name.lower() if isinstance(name, str) else name
    if not isinstance(extra_params, numbers.Real) or not np.isfinite(extra_params):
        raise InputError(f"dk_params must be a finite number; got {extra_params!r}.")
    statistics = fit.statistics
    values = criteria.information_criteria(
        statistics, fit.n_params + extra_params, fit.spec.n_units
    )
    if check_option("crit", name, [*values, "tic", "gbic"]) in values:
        return values[name]
    ratios = _information_ratios(fit, f"info_criteria({name!r})")
    if name == "tic":
        return criteria.takeuchi(statistics.llf, ratios)
    return criteria.generalised_bic(values["bic"], ratios)


def log_odds(fit: Fit) -> pd.DataFrame:
    table = fitted(fit, "fittedvalues", "linear")[1]
    return table.iloc[:, np.arange(table.shape[1]) != fit.spec.reference]


def _observed_shares(rows: Rows) -> tuple[Array, Array]:
    """Each class's share of a case's first choices (cases, classes), and their number."""
    cases, slots, counts, *_ = rows.outcomes.first_choices
    table = np.zeros((rows.by_case.n_classes, len(rows.cases)))
    table[slots, cases] = 1 if counts is None else counts
    trials = table.sum(axis=0)
    return rows.cases.by_class(table / trials).T, trials[:, None]


def residuals(fit: Fit, pearson: bool) -> pd.DataFrame:
    rows, table = fitted(fit, "resid_pearson" if pearson else "resid_response")
    shares, trials = _observed_shares(rows)
    raw = shares - table
    return (raw / np.sqrt(table * (1 - table) / trials)).mask(raw == 0, 0.0) if pearson else raw


def misclassified(fit: Fit) -> pd.Series:
    rows, table = fitted(fit, "resid_misclassified")
    right = _observed_shares(rows)[0][np.arange(len(table)), table.to_numpy().argmax(axis=1)]
    return pd.Series(1 - right, table.index)
