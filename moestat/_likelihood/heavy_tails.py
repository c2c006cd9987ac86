"""Weights that keep a few outlying rows from setting a design's means and standard deviations.

A column's *limits* lie three times its 10% to 90% range beyond that range. The column is
*heavy-tailed* if its standard deviation is more than twice that of its values clipped to the
limits. A row that is t times as far out as a limit of such a column has its weight divided by t
squared, so it adds to the variance what a row at the limit would. Unlike clipping, weighting
keeps the linear relations among columns.
"""

import numpy as np

from moestat._likelihood.products import weigh
from moestat._utils.typing import Array

# The share of the weight on each side of a column's central range.
_TAIL = 0.1
# The limits lie this many central ranges beyond it.
_REACH = 3
# A heavy tail multiplies the standard deviation by more than this.
_INFLATION = 2
# Values this close, as a fraction of the column's largest, differ by rounding error alone.
_ROUNDING = 1e-13
# A whitened column has a mean square near 1, and one above this shows outlying rows.
_OUTLYING_SQUARE = 16


def as_shares(weights: Array | None, n: int) -> Array:
    """The weights of n rows, scaled to sum to 1."""
    return np.full(n, 1 / n) if weights is None else weights / weights.sum()


def _mean_and_deviation(values: Array, shares: Array) -> tuple[float, float]:
    mean = float(values @ shares)
    squares = values - mean
    squares *= squares
    return mean, float(np.sqrt(squares @ shares))


def _quantiles(values: Array, weights: Array | None, tail: float) -> tuple[float, float]:
    """The lowest and highest values left after cutting just under ``tail`` from each end."""
    tail *= 1 - 1e-9  # so that rounding cannot part frequency weights from repeated rows
    if weights is None:
        cut = int(tail * len(values))
        return tuple(np.sort(values)[[cut, -1 - cut]])
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return tuple(values[order[np.searchsorted(below, below[-1] * np.array([tail, 1 - tail]))]])


def _central_range(values: Array, weights: Array | None) -> tuple[float, float]:
    """The 10% to 90% range. If most rows share a value, it spans that and the others' range.

    So a rare dummy has no outliers, and an amount that is mostly 0 is judged by its other values.
    """
    median = _quantiles(values, weights, 0.5)[0]
    others = np.abs(values - median) > _ROUNDING
    if not 0 < np.average(others, weights=weights) < 0.5 - 1e-9:
        return _quantiles(values, weights, _TAIL)
    low, high = _quantiles(values[others], None if weights is None else weights[others], _TAIL)
    return min(low, median), max(high, median)


def _discounts(
    column: Array, weights: Array | None, shares: Array, from_zero: bool
) -> Array | None:
    """The factor on each row's weight. It is None unless the column is heavy-tailed."""
    least, most = column.min(), column.max()
    if not ((column > least) & (column < most)).any():
        return None
    values = column / max(most, -least)  # so that squares neither overflow nor vanish
    mean, deviation = _mean_and_deviation(values, shares)
    # Most columns are cleared without sorting, as their central range is wider than their SD.
    sides = values < mean - deviation / 2, values > mean + deviation / 2
    if all(shares @ side > _TAIL * (1 + 1e-9) for side in sides):
        return None
    low, high = _central_range(values, weights)
    low = 0 if from_zero else low
    if high - low <= 2 * _ROUNDING:
        return None
    middle, reach = (low + high) / 2, (_REACH + 0.5) * (high - low)
    values -= middle
    if deviation <= _INFLATION * _mean_and_deviation(values.clip(-reach, reach), shares)[1]:
        return None
    return (reach / np.maximum(np.abs(values), reach)) ** 2


def robust_weights(x: Array, weights: Array | None, from_zero: bool = False) -> Array | None:
    """The weights with outlying rows discounted. They are unchanged if ``x`` (p, N) has none.

    With ``from_zero`` the columns are distances, whose central range starts at 0.
    """
    least, shares = None, as_shares(weights, x.shape[1])
    for column in x:
        if (own := _discounts(column, weights, shares, from_zero)) is not None:
            least = own if least is None else np.minimum(least, own)
    return weights if least is None else weigh(least, weights)


def whitened_discounts(x: Array, weights: Array | None) -> Array | None:
    """Discounts for the outlying rows of columns (p, N) that are already whitened, or None.

    Whitening spreads an outlier to other columns, so the worst column is dealt with first and
    the rest are then measured again.
    """
    discounts, shares = None, as_shares(weights, x.shape[1])
    for _ in x:
        squares = np.einsum("pn,pn,n->p", x, x, weigh(shares, discounts))
        if squares.max() <= _OUTLYING_SQUARE:
            break
        own = _OUTLYING_SQUARE / np.maximum(x[squares.argmax()] ** 2, _OUTLYING_SQUARE)
        discounts = own if discounts is None else np.minimum(discounts, own)
    return discounts
