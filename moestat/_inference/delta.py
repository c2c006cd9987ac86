"""The delta method, through which every function of the estimates gets its error and interval.

Such a function is held in *linearised* form: an array whose last axis has the value, and then its
gradient by the solver's parameters. Sums, differences and means of these arrays are again
linearised. `product` and `quotient` apply the other rules of differentiation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from moestat._fitting.fit import Fit
from moestat._inference.intervals import interval, probability_interval
from moestat._utils.typing import Array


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
    low, high = interval(values, errors, alpha)
    if n_sets:
        low, high = probability_interval(values, errors, alpha, swings(fit, estimates), n_sets)
    columns = {name: values, "se": errors, "ci_lower": low, "ci_upper": high}
    return pd.DataFrame({key: column.ravel() for key, column in columns.items()}, index)


@dataclass(frozen=True, eq=False, kw_only=True)
class FromFit:
    """The base of the results that are computed from a fit and outlive it."""

    shrunk: bool = False  # the fit has a learnt prior, which their tables must say
