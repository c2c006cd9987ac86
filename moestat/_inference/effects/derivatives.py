"""The slope of a term in each row, and the rows where it has none.

A term can call any function, so it is differentiated numerically. One short step is accurate
for most rows. The others get a "ladder" of ever shorter steps ("rungs") on each side. Down the
ladder, difference quotients converge to a slope, or diverge at a rate that tells a jump from an
infinite slope. Libraries of numerical derivatives assume smoothness, and cannot tell these apart.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from moestat._data.columns import Columns, combinations
from moestat._inference.effects.term_function import TermFunction
from moestat._utils.typing import Array

_STEP = 2e-4  # of the distance over which a term bends
_SETTLED, _CONVERGED = 1e-6, 1e-4  # relative errors: of the one step, and on the ladder
# Each step is a quarter of the last. They are irrational, so as not to match a step function's.
_LADDER = np.pi / 13 * 4.0 ** -np.arange(64)
_ROWS_AT_ONCE, _LADDERS_AT_ONCE = 2**15, 2**9


@dataclass(frozen=True, eq=False)
class Slopes:
    """(width, n) ``values``, and masks of the rows that have no ordinary derivative.

    A row on a kink gets the mean of the two one-sided slopes, and one on a jump the slope of its
    own side. An ``undefined`` row gets 0, as does one where the variable is missing.
    """

    values: Array
    undefined: Array
    on_kink: Array
    on_jump: Array


class _OneSided(NamedTuple):
    """One-sided limits, each (width, 2, n). The slope is NaN where the quotients have no limit."""

    slope: Array
    error: Array
    jumps: Array
    steep: Array


def slopes(term: TermFunction, columns: Columns, values: Array) -> Slopes:
    """The slopes in these rows, where the factor has these ``values``."""
    points = columns[term.name].to_numpy()
    n = len(points)
    result = Slopes(np.empty(values.shape), *np.zeros((3, n), dtype=bool))
    settled = np.empty(n, dtype=bool)
    with np.errstate(all="ignore"):
        for start in range(0, n, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            result.values[:, rows], settled[rows] = _one_step(term, columns, rows, values)
        missing = np.isnan(points)
        result.values[:, missing] = 0
        hard = np.flatnonzero(~settled & ~missing)
        if len(hard):
            firsts, copies = _distinct(term, columns, hard)
            blocks = np.array_split(firsts, -(-len(firsts) // _LADDERS_AT_ONCE))
            found = [_by_ladder(term, columns, block, values[:, block]) for block in blocks]
            wholes = result.values, result.undefined, result.on_kink, result.on_jump
            for whole, parts in zip(wholes, zip(*found, strict=True), strict=True):
                whole[..., hard] = np.concatenate(parts, axis=-1)[..., copies]
    return result


def _distinct(term: TermFunction, columns: Columns, rows: Array) -> tuple[Array, Array]:
    """One row for each distinct combination of the term's variables, and each row's combination."""
    variables = (columns[name].iloc[rows] for name in term.factor.expression.variables)
    codes = (pd.factorize(each, use_na_sentinel=False)[0] for each in variables)
    sets, examples = combinations(codes, len(rows))
    return rows[examples], sets


def _one_step(
    term: TermFunction, columns: Columns, rows: slice, values: Array
) -> tuple[Array, Array]:
    """Five-point central differences, and the rows in which they are accurate."""
    points, own = columns[term.name].to_numpy()[rows], values[:, rows]
    least = max(term.precise_step, term.visible_step)
    step = points + np.maximum(_STEP * term.size(points), least) - points
    # A spline has no value beyond the data.
    inside = (term.low <= points - 2 * step) & (points + 2 * step <= term.high)
    step = np.where(inside, step, 0)
    left2, left, right, right2 = (
        term.at(columns, rows, points + k * step) - own for k in (-2, -1, 1, 2)
    )
    near, far = right - left, right2 - left2
    slope = (8 * near - far) / (12 * step)
    error = np.abs(far - 2 * near) + np.abs(4 * (right + left) - right2 - left2)
    error += 4 * term.eps * np.abs(own)
    limit = _SETTLED * step * (np.abs(slope) + term.typical_slope)
    return slope, (error <= limit).all(axis=0)


def _by_ladder(
    term: TermFunction, columns: Columns, rows: Array, own: Array
) -> tuple[Array, Array, Array, Array]:
    """The fields of `Slopes` for these rows."""
    points = columns[term.name].to_numpy()[rows, None]
    reach = np.maximum(term.high - term.low, term.width)
    grid = points + np.multiply.outer([-reach, reach], _LADDER)[:, None]
    steps = grid - points
    usable = np.abs(steps) > 16 * term.eps * np.abs(points)
    inside = (np.minimum(term.low, points) <= grid) & (grid <= np.maximum(term.high, points))
    values = np.full((len(own), *grid.shape), np.nan)
    each = np.broadcast_to(rows[:, None], grid.shape)
    tried = usable & inside
    values[:, tried] = term.at(columns, each[tried], grid[tried])
    # Go beyond the data only where the term has no value within them, as at a bound of bs(a + b).
    refused = np.isnan(values).any(axis=0)
    unmoved = refused | (values == own[:, None, :, None]).all(axis=0)
    stuck = unmoved.all(axis=(0, 2)) & (refused & tried).any(axis=(0, 2))
    tried = usable & ~inside & (stuck | ~tried.any(axis=(0, 2)))[:, None]
    values[:, tried] = term.at(columns, each[tried], grid[tried])

    # From here the axes are the factor's columns, sides, rows and rungs.
    own = own[:, None, :, None]
    sides = _limits(term, values - own, steps, own, points)
    undefined = np.asarray(sides.steep.any(axis=(0, 1)))
    on_jump = np.asarray(sides.jumps.any(axis=(0, 1)))
    difference = np.abs(sides.slope[:, 0] - sides.slope[:, 1])
    scale = np.abs(sides.slope).sum(axis=1) + term.typical_slope
    on_kink = (difference > 10 * sides.error.sum(axis=1) + _tolerance(term) * scale).any(axis=0)
    slope = _mean_of_sides(sides.slope)
    if (alone := np.isnan(slope) & sides.jumps.any(axis=1)).any():
        # The row belongs to neither side, like 0 in sign(x), so take the slope beside it.
        beside = _limits(term, np.diff(values), np.diff(steps), own, points).slope
        slope = np.where(alone, np.nan_to_num(_mean_of_sides(beside)), slope)
    undefined |= np.isnan(slope).any(axis=0)
    return np.where(undefined, 0, slope), undefined, on_kink & ~undefined, on_jump


def _tolerance(term: TermFunction) -> float:
    return max(_CONVERGED, 1e5 * term.eps)


def _mean_of_sides(slopes: Array) -> Array:
    return np.nansum(slopes, axis=1) / np.isfinite(slopes).sum(axis=1)


def _last(mask: Array) -> Array:
    return mask.shape[-1] - 1 - mask[..., ::-1].argmax(axis=-1, keepdims=True)


def _pick(values: Array, rung: Array) -> Array:
    return np.take_along_axis(values, np.maximum(rung, 0), axis=-1)


def _limits(term: TermFunction, rises: Array, steps: Array, own: Array, points: Array) -> _OneSided:
    """What the difference quotients tend to, down the last axis."""
    height, typical = (a[..., None, None] for a in (term.height, term.typical_slope))
    quotients = rises / steps
    quotients[(rises == 0) & (np.abs(steps) < term.visible_step / 64)] = np.nan
    rounding = term.eps * (np.abs(own) + height + np.abs(quotients * points))

    # Richardson's extrapolation, with the change from the rung before as its error.
    estimates = (4 * quotients[..., 1:] - quotients[..., :-1]) / 3
    errors = np.abs(np.diff(estimates)) + (4 * rounding / np.abs(steps))[..., 2:]
    estimates = estimates[..., 1:]
    limit = _tolerance(term) * (np.abs(estimates) + typical)
    converged = errors <= limit
    # Far from zero, as with a time in seconds, the allowance for rounding can leave no rung.
    steady = np.abs(np.diff(estimates, prepend=np.nan)) <= limit / 16
    steady &= np.roll(steady, 1, axis=-1) & (rises[..., 2:] != 0)
    converged |= steady & ~converged.any(axis=-1, keepdims=True)
    # Long steps past a kink can converge to a wrong slope. So take the most precise estimate
    # that agrees with the shortest converged step.
    shortest = _last(converged)
    agree = converged & (
        np.abs(estimates - _pick(estimates, shortest)) <= 2 * _pick(errors, shortest)
    )
    best = np.where(agree, errors, np.inf).argmin(axis=-1, keepdims=True)
    slope = np.where(converged.any(axis=-1, keepdims=True), _pick(estimates, best), np.nan)
    error = _pick(errors, best)

    # Where the rise goes as step**p, the quotients' changes grow by 4**(1 - p) a rung.
    clear = np.abs(rises) > np.maximum(1e4 * rounding, typical * term.visible_step / 16)
    end = _last(clear)
    tail = [_pick(quotients, end - k) for k in (3, 2, 1, 0)]
    changes = np.diff(tail, axis=0)
    earlier, rate = changes[1:] / changes[:-1]
    regular = clear.any(axis=-1, keepdims=True) & (np.abs(earlier / rate - 1) < 0.05)
    regular &= np.abs(changes[-1]) > 1e-3 * np.abs(tail[-1])
    diverges = regular & (np.isnan(slope) | (end > shortest + 2))
    jumps, steep = diverges & (rate > 3.9), diverges & (rate >= 0.99) & (rate <= 3.9)
    slow = regular & (rate > 0) & (rate < 0.99)  # as for x**1.1 at 0: sum the geometric series
    slope = np.where(slow, tail[-1] + changes[-1] * rate / (1 - rate), slope)
    error = np.where(slow, 0.1 * np.abs(changes[-1]), error)
    # The slope is also undefined if a side has quotients that neither converge nor show a jump.
    steep |= np.isnan(slope) & ~jumps & (np.isfinite(quotients).sum(axis=-1, keepdims=True) > 8)
    slope[jumps | steep] = np.nan
    return _OneSided(slope[..., 0], error[..., 0], jumps[..., 0], steep[..., 0])
