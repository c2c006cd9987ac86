"""The delta method, through which every function of the estimates gets its error and interval.

Such a function is held in *linearised* form: an array whose last axis has the value, and then its
gradient by the solver's parameters. Sums, differences and means of these arrays are again
linearised. `product` and `quotient` apply the other rules of differentiation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from moestat._fitting.fit import Fit
from moestat._utils.arguments import check_level
from moestat._utils.typing import Array

_ROUNDING = 1e-9


def z_and_p(estimate: Array, error: Array, df: float | None = None) -> tuple[Array, Array]:
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(error == 0, np.nan, estimate / error)  # a fixed value has no test
    return z, 2 * (ndtr(-np.abs(z)) if df is None else stdtr(df, -np.abs(z)))


def interval(
    estimate: Array, error: Array, alpha: float, df: float | None = None
) -> tuple[Array, Array]:
    level = 1 - check_level(alpha) / 2
    half = (ndtri(level) if df is None else stdtrit(df, level)) * error
    return estimate - half, estimate + half


def _narrowing(probability: Array, half: Array) -> Array:
    """The factor, at most 1, by which the upper ``half`` of a logit-scale interval is shortened.

    The upper limit stops at p + z se + (z se)**2 / (2 p). That agrees with the full interval
    to second order, and in an empty cell of n it is near the profile likelihood's z**2 / (2 n).
    """
    growth = half + (1 - probability) * half**2 / 2
    step = np.log1p((1 - probability) * growth) - np.log1p(-probability * growth)
    return np.fmin(step / half, 1.0)  # NaN where there is no step, or the stop is beyond 1


def _compatible(estimate: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Limits under which each probability gains no more than the others can lose, and conversely.

    A probability with no limits, or one that is not listed, may be anywhere.
    """
    known = ~np.isnan(low + high)
    falls, rises = np.where(known, [estimate - low, high - estimate], 0.0)
    rest = 1 - np.where(known, estimate, 0.0).sum(axis=-1, keepdims=True)
    unknown = (np.abs(rest) > _ROUNDING) | ~known.all(axis=-1, keepdims=True)
    lost, gained = (moves.sum(axis=-1, keepdims=True) - moves for moves in (falls, rises))
    return (
        np.where(unknown, low, np.maximum(low, estimate - gained)),
        np.minimum(high, estimate + lost + np.where(unknown, np.abs(rest), 0.0)),
    )


def probability_interval(
    estimate: Array, error: Array, alpha: float, swing: Array | None, n_sets: int = 1
) -> tuple[Array, Array]:
    """Limits for ``n_sets`` sets of probabilities that each sum to 1, along the last axis.

    They start symmetric on the logit scale. That is far too wide for a nearly empty cell, whose
    logit has a huge error because the likelihood is level on one side only. It is right for a
    row far outside the data. So only the part of the logit's error that the fitting rows can
    share is narrowed, which is at most ``swing``: see `Covariance.swings`. Without a ``swing``
    the limits stay symmetric.
    """
    inside = np.clip(estimate, 1e-300, 1 - 1e-16)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        down = up = half = interval(np.zeros(1), error / (inside * (1 - inside)), alpha)[1]
        if swing is not None:
            shared = np.minimum(half, interval(np.zeros(1), swing, alpha)[1])
            down, up = half * _narrowing(1 - inside, shared), half * _narrowing(inside, shared)
    low = np.minimum(expit(logit(inside) - down), estimate)
    high = np.where(error == 0, estimate, np.maximum(expit(logit(inside) + up), estimate))
    if swing is None:
        return low, high
    sets = (*estimate.shape[:-1], n_sets, estimate.shape[-1] // n_sets)
    low, high = _compatible(*(values.reshape(sets) for values in (estimate, low, high)))
    return low.reshape(estimate.shape), high.reshape(estimate.shape)


def wald_table(estimate: Array, error: Array, alpha: float, df: float | None = None) -> Array:
    """A row for each estimate: itself, its error, z, p and the two limits."""
    return np.column_stack(
        [estimate, error, *z_and_p(estimate, error, df), *interval(estimate, error, alpha, df)]
    )


def coefficient_tests(fit: Fit, alpha: float) -> Array:
    """The `wald_table` of a fit's coefficients."""
    return wald_table(fit.coefficients, fit.errors, alpha, fit.t_df)


def linearised(values: Array, gradients: Array) -> Array:
    """Values (...) with their gradients (..., parameters)."""
    return np.concatenate([values[..., None], gradients], axis=-1)


def product(left: Array, right: Array) -> Array:
    result = left * right[..., :1]
    result[..., 1:] += left[..., :1] * right[..., 1:]
    return result


def quotient(top: Array, bottom: Array) -> Array:
    """It is NaN where ``bottom`` is 0."""
    divisor = np.where(bottom[..., :1] == 0, np.nan, bottom[..., :1])
    result = top / divisor
    result[..., 1:] -= result[..., :1] * bottom[..., 1:] / divisor
    return result


def of_experts(fit: Fit, contrasts: Array) -> Array:
    """Contrasts (n, coefficients) of each expert's coefficients: (K, n, 1 + parameters)."""
    places = fit.model.split(np.arange(len(fit.coefficients)))[1]
    return contrasts @ linearised(fit.coefficients, fit.gradients())[places]


def with_overall(by_expert: Array, shares: Array) -> Array:
    """The experts' values (K, n, ...), followed by their mean under the ``shares`` (K, ...)."""
    return np.concatenate([by_expert, product(by_expert, shares[:, None]).sum(axis=0)[None]])


def standard_errors(fit: Fit, estimates: Array) -> Array:
    return fit.covariance.errors(estimates[..., 1:])


def swings(fit: Fit, estimates: Array) -> Array:
    """What `probability_interval` needs beside the errors: see `Covariance.swings`."""
    return fit.covariance.swings(estimates[..., 1:], fit.diagnosis.radius)


def interval_frame(
    fit: Fit, estimates: Array, name: str, index: Any, alpha: float, n_sets: int = 0
) -> pd.DataFrame:
    """A row for each estimate, with the columns ``name``, ``se``, ``ci_lower`` and ``ci_upper``.

    If they are probabilities, their last axis is ``n_sets`` sets that each sum to 1.
    """
    values, errors = estimates[..., 0] + 0.0, standard_errors(fit, estimates)  # -0 becomes 0
    if n_sets:
        low, high = probability_interval(values, errors, alpha, swings(fit, estimates), n_sets)
    else:
        low, high = interval(values, errors, alpha)
    columns = {name: values, "se": errors, "ci_lower": low, "ci_upper": high}
    return pd.DataFrame({key: column.ravel() for key, column in columns.items()}, index)


@dataclass(frozen=True, eq=False, kw_only=True)
class FromFit:
    """The base of the results that are computed from a fit and outlive it."""

    shrunk: bool = False  # the fit has a learnt prior, which their tables must say
