"""A factor as a function of one numeric variable, with the other variables as they are."""

from functools import cached_property

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.columns import Columns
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
            each, piece = np.arange(len(rows)), excess.argmax(axis=1)
            low, high, excess = grid[each, piece], grid[each, piece + 1], excess[each, piece]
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
