"""Intervals and tests from estimates and their errors: normal, or t on ``df`` degrees."""

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from moestat._utils.arguments import check_level
from moestat._utils.typing import Array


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


def probability_interval(estimate: Array, error: Array, alpha: float) -> tuple[Array, Array]:
    """Symmetric on the logit scale, so that it stays inside [0, 1]."""
    inside = np.clip(estimate, 1e-300, 1 - 1e-16)
    with np.errstate(over="ignore"):
        low, high = interval(logit(inside), error / (inside * (1 - inside)), alpha)
    return np.minimum(expit(low), estimate), np.maximum(expit(high), estimate)


def wald_table(estimate: Array, error: Array, alpha: float, df: float | None = None) -> Array:
    """A row for each estimate: itself, its error, z, p and the two limits."""
    return np.column_stack(
        [estimate, error, *z_and_p(estimate, error, df), *interval(estimate, error, alpha, df)]
    )
