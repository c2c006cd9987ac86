"""MM with safeguarded acceleration.

Each step proposes an L-BFGS direction. Its initial matrix is the MM curvature B in the
first (*cold*) steps, and afterwards the observed information damped by a multiple of B,
renewed once the steps have cost about as much as it does. A proposal is taken only if
it gains what the MM step guarantees; otherwise the MM step is. So the objective never
falls, and MM's convergence to a stationary point carries over.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.blas import daxpy, ddot

from moestat._optimize.mm import Surrogate
from moestat._optimize.objective import Callback, Objective, Point, Run
from moestat._optimize.stationary import cholesky, damped, saddle_level, solve
from moestat._utils import progress
from moestat._utils.typing import Array

_MEMORY = 12  # pairs of steps and changes in the gradient


class Metric:
    """An L-BFGS inverse Hessian, over an initial matrix that can be renewed."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        self._factor = np.zeros((0, 0))
        self._rescale = True
        self._damping = 0.1

    def use_mm_curvature(self, theta: Array) -> None:
        curvature = self._surrogate.curvature(self._surrogate.at(theta)[1])
        self._factor, self._rescale = damped(curvature, np.eye(len(theta)), 1e-12)[0], True

    def use_information(self, theta: Array, information: Array) -> bool:
        """Returns whether the information is positive definite, and so used undamped."""
        self._pairs.clear()
        self._rescale = False
        factor = cholesky(information)
        if factor is not None:
            self._factor = factor
            return True
        if self._surrogate.objective.is_single_precision:
            # B would cost an exact pass, and it holds back the gate of a small expert.
            values, vectors = np.linalg.eigh(information)
            absolute = (vectors * (np.abs(values) - values[0])) @ vectors.T
            self._factor = damped(absolute, np.eye(len(theta)), 1e-12)[0]
            return False
        curvature = self._surrogate.curvature(self._surrogate.at(theta)[1])
        curvature.flat[:: len(theta) + 1] += 1e-9 * curvature.diagonal().max()
        first = max(self._damping / 16, 1e-10)
        self._factor, self._damping = damped(information, curvature, first)
        return False

    def learn(self, old: Point, new: Point) -> None:
        step, change = new.theta - old.theta, old.gradient - new.gradient
        curvature = ddot(step, change)
        if curvature > 1e-12 * (ddot(step, step) * ddot(change, change)) ** 0.5 > 0:
            self._pairs.append((step, change, curvature))

    def direction(self, gradient: Array) -> Array:
        """The two-loop recursion."""
        vector, parts = gradient.copy(), []
        for step, change, curvature in reversed(self._pairs):
            parts.append(ddot(step, vector) / curvature)
            daxpy(change, vector, a=-parts[-1])
        vector = solve(self._factor, vector)
        if self._rescale and self._pairs:
            # B overstates the curvature, by a factor that the last step measures.
            _, change, curvature = self._pairs[-1]
            vector *= curvature / ddot(change, solve(self._factor, change))
        for step, change, curvature in self._pairs:
            daxpy(step, vector, a=parts.pop() - ddot(change, vector) / curvature)
        return vector


# Steps from a poor start before the information matrix is worth computing.
COLD_STEPS = 14
# The gain left when `approach` stops: small enough to tell maxima apart.
LOOSE_TOL = 1e-3
# Steps before the responsibilities have moved enough for B to be computed again.
_MM_METRIC_LIFE = 7
# Each backtrack shortens the step 2 to 10 times. After this many, the MM step is taken.
_BACKTRACKS = 8
# In root-mean-square logits. The norm of the parameters is allowed, if that is more.
_LONGEST_STEP = 8.0
# A run is projected to gain this multiple of what it gained in this many recent steps.
_EXTRAPOLATION, _RECENT_STEPS = 5, 4
# A gain in those steps that is enough to change a criterion.
_STILL_CLIMBING = 0.5
# `maximise` aims at this fraction of its tolerance before it checks convergence. The extra steps
# cost less than a second information matrix, and make the estimates exact to many digits. The value
# is for 100 rows, and grows in proportion to the rows.
_POLISH = 1e-8


def _recent_gain(history: list[float]) -> float:
    return history[-1] - history[-1 - _RECENT_STEPS :][0]


def is_climbing(run: Run) -> bool:
    """Did the run stop at its step limit while still gaining fast, as happens with outliers?"""
    return not run.converged and _recent_gain(run.history) > _STILL_CLIMBING


def _step(surrogate: Surrogate, point: Point, direction: Array) -> Point:
    """The accelerated step if some length of it beats the guarantee, else the MM step."""
    objective = surrogate.objective
    slope = ddot(direction, point.gradient)
    needed = surrogate.guaranteed_gain(point.gradient) - objective.rounding(point.value)
    reach = max(_LONGEST_STEP, ddot(point.theta, point.theta) ** 0.5)
    length = min(1.0, reach / (ddot(direction, direction) ** 0.5 + 1e-300))
    for _ in range(_BACKTRACKS):
        if not length * slope > max(needed, 0.0):
            break
        trial = objective.at(point.theta + length * direction)
        gain = trial.value - point.value
        if gain >= needed:
            return trial
        # The top of the parabola through what is known, kept within safe limits.
        top = length * slope / (2 * (length * slope - gain))
        length *= min(top, 0.5) if top > 0.1 else 0.1
    blocks = surrogate.at(point.theta)[1]
    return objective.at(point.theta + surrogate.step(point.gradient, blocks))


def _off_saddle(objective: Objective, point: Point, information: Array) -> Point | None:
    """A better point along the direction of most negative curvature, if there is one."""
    (lowest,), vectors = eigh(information, subset_by_index=[0, 0])
    if lowest < -saddle_level(objective.sample.row_total):
        for length in (1.0, -1.0, 0.1, -0.1, 0.01, -0.01):
            trial = objective.at(point.theta + length * vectors[:, 0])
            if trial.value > point.value + max(1e-8, objective.rounding(point.value)):
                return trial
    return None


def _information_life(objective: Objective) -> int:
    """About as many steps as one information matrix costs."""
    layout = objective.layout
    return int(np.clip(1.5 * layout.size**0.5, 4, 50))


class _Ascent:
    """A run in progress, and the moves that `approach` and `maximise` make with it."""

    def __init__(
        self, objective: Objective, theta: Array, warm: bool, curvature: Array | None
    ) -> None:
        self._objective, self._surrogate = objective, Surrogate(objective)
        self._metric = Metric(self._surrogate)
        self.point = objective.at(theta)
        if not np.isfinite(self.point.value):
            raise FloatingPointError("the objective is not finite at the start")
        self._history = [self.point.value]
        self._cold_steps = 0 if warm else COLD_STEPS
        self._life = 0  # steps left before the metric's matrix is renewed
        self._direction = self.point.gradient
        if curvature is not None:
            self._use_information(curvature, 2 * _information_life(objective))

    @property
    def steps(self) -> int:
        return len(self._history) - 1

    @property
    def is_stale(self) -> bool:
        return self._life == 0

    @property
    def is_cold(self) -> bool:
        return self.steps < self._cold_steps

    @property
    def expected_gain(self) -> float:
        """The gain that the metric predicts: with new information, half the Newton decrement."""
        return np.inf if self.is_stale else ddot(self._direction, self.point.gradient) / 2

    @property
    def is_lost_in_rounding(self) -> bool:
        """Did single precision's error hide the gain of each of the last two steps?"""
        objective, recent = self._objective, self._history[-3:]
        is_level = len(recent) == 3 and recent[-1] - recent[0] <= objective.rounding(recent[-1])
        return objective.is_single_precision and is_level

    @property
    def projected_value(self) -> float:
        """An optimistic forecast of the final objective, from the recent gains."""
        if self.steps < _RECENT_STEPS:
            return np.inf
        return self._history[-1] + _EXTRAPOLATION * _recent_gain(self._history)

    def _set_direction(self, life: int) -> None:
        self._life = life
        if life:
            self._direction = self._metric.direction(self.point.gradient)

    def renew_from_mm(self) -> None:
        self._metric.use_mm_curvature(self.point.theta)
        self._set_direction(_MM_METRIC_LIFE)

    def _use_information(self, information: Array, life: int) -> bool:
        definite = self._metric.use_information(self.point.theta, information)
        self._cold_steps = 0
        self._set_direction(life)
        return definite

    def renew_from_information(self) -> tuple[Array, bool]:
        """Returns the information, and whether it is positive definite."""
        information = self._objective.information(self.point.theta)
        return information, self._use_information(information, _information_life(self._objective))

    def step(self, to: Point | None = None) -> None:
        progress.tick()
        new = to or _step(self._surrogate, self.point, self._direction)
        self._metric.learn(self.point, new)
        self.point = new
        self._set_direction(self._life - 1)
        # At the very top the steps gain less than the sum's rounding error.
        last = self._history[-1]
        is_level = 0 < last - new.value <= 100 * self._objective.rounding(last)
        self._history.append(last if is_level else new.value)

    def run(
        self, converged: bool, information: Array | None = None, gain: float | None = None
    ) -> Run:
        params = self._objective.params(self.point.theta)
        return Run(params, self._history, converged, information, gain)


def approach(
    objective: Objective,
    theta: Array,
    maxiter: int,
    *,
    warm: bool = False,
    curvature: Array | None = None,
    threshold: float = -np.inf,
) -> Run:
    """Maximise well enough to compare starts: until the expected gain is small twice in a row.

    A ``warm`` run uses the information from its first step, and ``curvature`` is an estimate
    of it to begin with. A run stops if its forecast is below ``threshold``.
    """
    ascent, was_close = _Ascent(objective, theta, warm, curvature), False
    while True:
        close = ascent.expected_gain < LOOSE_TOL
        if ascent.steps >= maxiter or (close and was_close) or ascent.projected_value < threshold:
            return ascent.run(converged=close)
        if ascent.is_lost_in_rounding:
            return ascent.run(converged=True)
        if ascent.is_stale and ascent.is_cold:
            ascent.renew_from_mm()
        elif ascent.is_stale:
            ascent.renew_from_information()
            close = ascent.expected_gain < LOOSE_TOL
        was_close = close
        ascent.step()


def maximise(
    objective: Objective,
    theta: Array,
    maxiter: int,
    tol: float,
    callback: Callback = None,
    *,
    warm: bool = False,
    curvature: Array | None = None,
    give_up: Callable[[Array, Array], bool] | None = None,
) -> Run:
    """Climb until half the Newton decrement is below ``tol`` at a point that is no saddle.

    ``warm`` and ``curvature`` are as for `approach`, and ``give_up(theta, information)`` can
    end the run whenever a new information matrix is computed.
    """
    ascent, was_close = _Ascent(objective, theta, warm, curvature), False
    polished = tol * min(_POLISH * max(objective.sample.n_rows / 100, 1), 0.01)
    while True:
        last, way_out = ascent.steps >= maxiter or ascent.is_lost_in_rounding, None
        if ascent.is_stale and ascent.is_cold and not last:
            ascent.renew_from_mm()
        elif ascent.is_stale or last or ascent.expected_gain < polished:
            information, definite = ascent.renew_from_information()
            close = ascent.expected_gain < tol
            if close and (ascent.expected_gain < polished or was_close or last):
                way_out = None if definite else _off_saddle(objective, ascent.point, information)
                if way_out is None:
                    return ascent.run(True, information, ascent.expected_gain if definite else None)
            if last or (give_up and give_up(ascent.point.theta, information)):
                return ascent.run(False, information)
            was_close = close and way_out is None
        ascent.step(way_out)
        if callback:
            callback(ascent.point.theta)
