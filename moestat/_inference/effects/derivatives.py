"""The slope of a term in each row, and the rows where it has none.

A term can call any function, so it is differentiated numerically. One short step is accurate
for most rows. The others get a "ladder" of ever shorter steps ("rungs") on each side. Down the
ladder, difference quotients converge to a slope, or diverge at a rate that tells a jump from an
infinite slope. Libraries of numerical derivatives assume smoothness, and cannot tell these apart.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.columns import Columns, combinations
from moestat._formula.factor import Factor
from moestat._utils.errors import InputError
from moestat._utils.silence import silenced
from moestat._utils.typing import Array

_SAMPLE_ROWS = 65
# Rows on which a term raises an error are found by bisection, with at most this many errors.
_MOST_ERRORS = 600
# An interval that may hide a jump is cut into this many pieces, this many times at most.
_PIECES, _CUTS = 16, 40


def _spread(values: Array) -> Array:
    """The 10% to 90% range of each row of sorted ``values``, or the full range if that is 0."""
    last = values.shape[-1] - 1
    inner = values[..., last - last // 10] - values[..., last // 10]
    return np.where(inner > 0, inner, values[..., -1] - values[..., 0])


class TermFunction:
    """``columns`` are the fitting rows, and ``sample`` indexes a few, sorted by the variable.

    ``width`` and ``height`` are the spreads of the variable and of the factor's columns.
    ``eps`` is the precision of the numbers that the factor gives.
    """

    def __init__(self, factor: Factor, name: str, columns: Columns, sample: Array) -> None:
        self.factor, self.name, self._columns, self._sample = factor, name, columns, sample
        self._points = columns[name].to_numpy()[sample]
        self.low, self.high = float(self._points[0]), float(self._points[-1])
        self.width = float(_spread(np.unique(self._points))) or abs(self.low) or 1.0
        self.eps = float(np.finfo(float).eps)
        values = np.sort(self.at(columns, sample, self._points))
        self.height = np.maximum(_spread(values), 1e-3 * np.ptp(values, axis=1))[:, None]
        level = np.abs(values[:, len(sample) // 2, None])
        self.height = np.where(self.height > 0, self.height, np.maximum(level, 1))
        self.typical_slope = self.height / self.width
        # Steps must be this long to outweigh rounding: in the values, and in a hidden 1 + x.
        run = self.eps / self.typical_slope
        self.precise_step = min(1e8 * float((level * run).max()), 1e-2 * self.width)
        self.visible_step = min(1e3 * float((np.maximum(level, 1) * run).max()), 1e-3 * self.width)

    def at(
        self, columns: Columns, rows: Array | slice, points: Array, tries: int = _MOST_ERRORS
    ) -> Array:
        """The (width, n) values with the variable at ``points``; NaN where there is none."""
        names = self.factor.expression.variables
        others = cols.take({name: columns[name] for name in names if name != self.name}, rows)
        result = np.full((self.factor.width, len(points)), np.nan)
        pending = [(0, len(points))] if len(points) else []
        while pending and tries:
            part = slice(*pending.pop())
            moved = cols.take(others, part) | {self.name: pd.Series(points[part], copy=False)}
            try:
                result[:, part] = self._evaluate(moved)
            except (ValueError, TypeError):
                tries -= 1
                if (middle := (part.start + part.stop) // 2) > part.start:
                    pending += [(part.start, middle), (middle, part.stop)]
        result[np.isinf(result)] = np.nan
        return result

    def _evaluate(self, columns: Columns) -> Array:
        with silenced():  # they are about values that the user never gave
            if self.factor.levels is not None:
                return self.factor.values(columns)
            values = np.asarray(self.factor.expression.evaluate(columns))
        if values.dtype == np.float32:
            self.eps = float(np.finfo(np.float32).eps)
        return values.astype(float, copy=False).T

    def size(self, points: Array) -> Array:
        """The distance over which a term is likely to bend: less near zero, for logs."""
        least = 0.0 if self.low > 0 else 1e-2 * self.width
        return np.where(points == 0, self.width, np.clip(np.abs(points), least, self.width))

    def _small_step(self, points: Array) -> Array:
        least = np.maximum(self.visible_step, 8 * self.eps * np.abs(points))
        return np.maximum(1e-8 * self.size(points), least)

    @cached_property
    def exists_between(self) -> bool:
        """Is it defined between observed values? ``C(k)``, ``a & b`` and ``k.map(...)`` are not."""
        rows = self._sample[np.unique(self._points, return_index=True)[1]]
        points = np.unique(self._points)
        sides = [(slice(None, -1), 1), (slice(1, None), -1)] if len(rows) > 1 else [(slice(1), 1)]
        for part, sign in sides:
            moved = points[part] + sign * self._small_step(points[part])
            if np.isfinite(self.at(self._columns, rows[part], moved, tries=12)).any():
                return True
        return False

    def _is_flat_in(self, rows: Array) -> bool:
        points = self._columns[self.name].to_numpy()[rows]
        for sign in (1, -1):
            step = sign * self._small_step(points)
            near, far = (
                self.at(self._columns, rows, np.clip(points + k * step, self.low, self.high))
                for k in (1, 2)
            )
            room = (self.low <= points + 2 * step) & (points + 2 * step <= self.high)
            sloping = ~(room & (near == far).all(axis=0))
            rows, points = rows[sloping], points[sloping]
        return not len(rows)

    @cached_property
    def is_flat(self) -> bool:
        """Is it constant on at least one side of every row's value, as a step function is?"""
        if self.factor.levels is not None:
            return True
        present = np.flatnonzero(self._columns[self.name].notna())
        return self._is_flat_in(self._sample) and self._is_flat_in(present)

    @cached_property
    def jumps(self) -> bool:
        """Does it jump anywhere in the variable's range?"""
        if not self.is_flat:
            with np.errstate(all="ignore"):
                return self._search_for_jump()
        names = self.factor.expression.variables
        present = np.flatnonzero(self._columns[self.name].notna())
        own = cols.take({name: self._columns[name] for name in names}, present)
        shuffled = np.random.default_rng(0).permutation(own[self.name].to_numpy())
        try:
            other = self.factor.values(own | {self.name: pd.Series(shuffled)})
        except InputError:
            return True
        return not np.array_equal(self.factor.values(own), other)

    def _search_for_jump(self) -> bool:
        """Subdivide the least linear piece of each interval. Only a jump does not shrink."""
        wide = np.diff(self._points) > 0
        low, high = self._points[:-1][wide], self._points[1:][wide]
        rows = self._sample[:-1][wide]
        if len(self.factor.expression.variables) > 1:  # the jump may depend on other variables
            low, high = np.tile(low, 4), np.tile(high, 4)
            rows = np.random.default_rng(0).choice(self._sample, len(low))
        before = np.full(len(rows), np.inf)
        for cut in range(_CUTS):
            if not len(rows):
                break
            grid = np.linspace(low, high, _PIECES + 1, axis=1)
            values = self.at(self._columns, rows.repeat(_PIECES + 1), grid.ravel(), tries=20)
            values = values.reshape(-1, *grid.shape)
            rise, run = np.diff(values), np.diff(grid)
            slope = np.sort(rise / run)[..., _PIECES // 2, None]
            rounding = 1e3 * self.eps * (np.abs(values[..., 1:]) + np.abs(slope * grid[:, 1:]))
            rounding += (self.typical_slope * self.visible_step)[..., None]
            excess = (np.abs(rise - slope * run) - rounding) / self.height[..., None]
            excess = np.nan_to_num(excess).max(axis=0)
            intervals, piece = np.arange(len(rows)), excess.argmax(axis=1)
            low, high, excess = (
                grid[intervals, piece],
                grid[intervals, piece + 1],
                excess[intervals, piece],
            )
            last = (high - low < 4 * _PIECES * self.eps * np.abs(high)) | (cut == _CUTS - 1)
            if (last & (excess > 1e-6) & (excess > 0.9 * before)).any():
                return True
            undecided = ~last & (excess > 1e-6)
            rows, low, high, before = (a[undecided] for a in (rows, low, high, excess))
        return False


def sample_rows(column: pd.Series) -> Array:
    """A few rows with a value, from the lowest value to the highest."""
    values = column.to_numpy()
    some = np.arange(0, len(values), max(1, len(values) // 4096))
    if np.isnan(values[some]).any():
        some = np.flatnonzero(~np.isnan(values))
        some = some[:: max(1, len(some) // 4096)]
    some = np.append(some, [np.nanargmin(values), np.nanargmax(values)])
    some = some[np.argsort(values[some], kind="stable")]
    # Half by rows and half by distinct values, so that ties do not crowd out the rest.
    firsts = np.unique(values[some], return_index=True)[1]
    shares = np.linspace(0, 1, _SAMPLE_ROWS // 2)
    chosen = [(shares * (len(some) - 1)), firsts[(shares * (len(firsts) - 1)).astype(int)]]
    return some[np.unique(np.concatenate(chosen).astype(int))]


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
    codes = (pd.factorize(column, use_na_sentinel=False)[0] for column in variables)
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
    owners = np.broadcast_to(rows[:, None], grid.shape)
    tried = usable & inside
    values[:, tried] = term.at(columns, owners[tried], grid[tried])
    # Go beyond the data only where the term has no value within them, as at a bound of bs(a + b).
    refused = np.isnan(values).any(axis=0)
    unmoved = refused | (values == own[:, None, :, None]).all(axis=0)
    stuck = unmoved.all(axis=(0, 2)) & (refused & tried).any(axis=(0, 2))
    tried = usable & ~inside & (stuck | ~tried.any(axis=(0, 2)))[:, None]
    values[:, tried] = term.at(columns, owners[tried], grid[tried])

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
