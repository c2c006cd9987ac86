"""Mean probabilities along one variable, with their intervals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._fitting.fit import Fit
from moestat._inference.delta import probability_interval, standard_errors, swings
from moestat._inference.effects.factor_levels import Level
from moestat._inference.effects.marginal_effects import mean_probabilities
from moestat._inference.effects.regressors import find_regressors, named_regressors
from moestat._inference.prediction import Estimand
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

_POINTS = 80
_TAIL = 0.05


class Curves(NamedTuple):
    """A row per value of the variable, and a column per probability."""

    mean: pd.DataFrame
    limits: tuple[Array, Array] | None
    observed: Array | None  # the variable in the fitting rows; None for a factor


def usual_range(values: Array, weights: Array | None) -> tuple[float, float]:
    """The range without outliers: values beyond the middle 90% by more than its width.

    That middle always leaves out the least value and the greatest.
    """
    order = np.argsort(values)
    values = values[order]
    below = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
    places = np.searchsorted(below, below[-1] * np.array([_TAIL, 1 - _TAIL]))
    if len(values) > 3:
        low, high = values[places.clip(1, len(values) - 2)]
        if low < high:
            near = values[np.abs(values - (low + high) / 2) <= 1.5 * (high - low)]
            return near[0], near[-1]
        if (
            len(distinct := np.unique(values)) > 3
        ):  # most rows have one value, such as a cost that is mostly 0
            first, last = usual_range(distinct, None)
            return min(first, low), max(last, high)
    return values[0], values[-1]


def _checked_limits(limits: Any) -> tuple[float, float]:
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"limits must be two numbers, the lower first; got {limits!r}.")
    return low, high


def probability_curves(
    fit: Fit, name: Any, which: Any, alpha: float | None, limits: Any, atexog: Any
) -> Curves:
    rows, estimand = fit.model.rows("plot_probabilities()"), Estimand.named(fit.model, which)
    fit.spec.check_rowwise()
    regressor, *others = named_regressors(
        Estimand(fit.model, "prob"), find_regressors(fit.spec, rows), name
    )
    if others:
        raise InputError(
            f"Each alternative has its own {name!r}. Say whose is to vary, as in "
            f"{regressor.label!r}."
        )
    variable, observed = regressor.variable, None
    if variable.has_range and not variable.is_dummy:
        column, weights = rows.columns[variable.name], estimand.weights(rows)
        moving = True if regressor.moving is None else regressor.moving
        present = column.notna().to_numpy() & moving
        observed = column.to_numpy()[present]
        if limits is None:
            weights = None if weights is None else rows.cases.to_rows(weights)[present]
            limits = usual_range(observed, weights)
        grid = np.linspace(*_checked_limits(limits), _POINTS)
        levels = [Level(value, pd.Series([value])) for value in grid]
    elif limits is not None:
        raise InputError(f"limits= is for a number, and {name!r} has levels. Leave it out.")
    else:
        levels = variable.levels()
    estimates = mean_probabilities(fit, estimand, regressor, levels, atexog)
    means, errors, bands = estimates[..., 0], standard_errors(fit, estimates), None
    index = pd.Index([label for label, _ in levels], name=name, tupleize_cols=False)
    if alpha is not None:
        bands = probability_interval(means, errors, alpha, swings(fit, estimates), estimand.n_sets)
    return Curves(pd.DataFrame(means, index, estimand.labels), bands, observed)
