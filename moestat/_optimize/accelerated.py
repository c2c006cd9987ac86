"""MM with safeguarded acceleration.

Each step proposes an L-BFGS direction. Its initial metric is the MM curvature B while
the run is young, and afterwards the observed information damped by a multiple of B,
renewed once the steps have cost about as much as it does. A proposal is taken only if
it gains what the MM step guarantees; otherwise the MM step is. So the objective never
falls, and MM's convergence to a stationary point carries over.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.blas import daxpy, ddot
from scipy.linalg.lapack import dpotrf, dpotrs

from moestat._optimize.mm import Surrogate
from moestat._optimize.objective import Callback, Objective, Point, Run
from moestat._utils.typing import Array

# Steps from a cold start before second derivatives repay their cost.
COLD_STEPS = 14
_MM_METRIC_LIFE = 7
_MEMORY = 12
_BACKTRACKS = 8
# The longest first trial, in root-mean-square logits, unless the point is farther out.
_REACH = 8.0
# A verified run goes this far below its tolerance before the check. The extra steps are
# cheaper than a second information matrix, and leave the estimates exact to many digits.
_POLISH = 1e-8


def cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None where the matrix is not positive definite."""
    factor, failed = dpotrf(matrix, lower=True, clean=False)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def solve(factor: Array, vector: Array) -> Array:
    return dpotrs(factor, vector, lower=True)[0]


class _Metric:
    """An L-BFGS inverse Hessian, over an initial matrix that can be renewed."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        self._factor = np.zeros((0, 0))
        self._rescale = True
        self._damping = 0.1

    def use_mm(self, theta: Array) -> None:
        curvature = self._surrogate.curvature(self._surrogate.at(theta)[1])
        self._factor, self._rescale = _damped(curvature, np.eye(len(theta)), 1e-12)[0], True

    def use_information(self, theta: Array, information: Array) -> bool:
        """Returns whether the information is positive definite, and so used undamped."""
        self._pairs.clear()
        self._rescale = False
        factor = cholesky(information)
        if factor is not None:
            self._factor = factor
            return True
        curvature = self._surrogate.curvature(self._surrogate.at(theta)[1])
        curvature.flat[:: len(theta) + 1] += 1e-9 * curvature.diagonal().max()
        first = max(self._damping / 16, 1e-10)
        self._factor, self._damping = _damped(information, curvature, first)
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


def _damped(matrix: Array, by: Array, damping: float) -> tuple[Array, float]:
    """The factor of ``matrix + damping * by``, with damping to spare for definiteness."""
    for _ in range(60):
        if cholesky(matrix + damping * by) is not None:
            factor = cholesky(matrix + 2 * damping * by)
            if factor is not None:
                return factor, damping
        damping *= 3
    raise FloatingPointError("the curvature is not finite")


def _rounding(value: float) -> float:
    return 1e-14 * (abs(value) + 1)


def _step(surrogate: Surrogate, point: Point, direction: Array) -> Point:
    """The accelerated step if some length of it beats the guarantee, else the MM step."""
    objective = surrogate.objective
    slope = ddot(direction, point.gradient)
    needed = surrogate.guaranteed_gain(point.gradient) - _rounding(point.value)
    reach = max(_REACH, ddot(point.theta, point.theta) ** 0.5)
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
    grams = surrogate.at(point.theta)[1]
    return objective.at(point.theta + surrogate.step(point.gradient, grams))


def _off_saddle(objective: Objective, point: Point, information: Array) -> Point | None:
    """A better point along the direction of most negative curvature, if there is one."""
    (lowest,), vectors = eigh(information, subset_by_index=[0, 0])
    if lowest < -1e-9 * objective.sample.row_total:
        for length in (1.0, -1.0, 0.1, -0.1, 0.01, -0.01):
            trial = objective.at(point.theta + length * vectors[:, 0])
            if trial.value > point.value + max(1e-8, _rounding(point.value)):
                return trial
    return None


def _information_life(objective: Objective) -> int:
    """About as many steps as one information matrix costs."""
    layout = objective.layout
    return int(np.clip(1.5 * layout.size**0.5, 4, 20))


def accelerated_mm(
    objective: Objective,
    theta: Array,
    maxiter: int,
    tol: float,
    callback: Callback = None,
    *,
    verify: bool = True,
    warm: bool = False,
    guess: Array | None = None,
    give_up: Callable[[Array, Array], bool] | None = None,
) -> Run:
    """Climb from ``theta`` until the gain still expected is below ``tol``.

    With ``verify`` that gain is half the Newton decrement, computed at the last point,
    and saddle points are left. Without, it is the running L-BFGS estimate, which is
    enough to compare starts. A ``warm`` run uses the information from its first step,
    ``guess`` is an information matrix to begin with, and
    ``give_up(theta, information)`` can end the run whenever a new one is computed.
    """
    surrogate = Surrogate(objective)
    metric = _Metric(surrogate)
    point = objective.at(theta)
    if not np.isfinite(point.value):
        raise FloatingPointError("the objective is not finite at the start")
    history = [point.value]
    target = tol * _POLISH if verify else tol
    life = 0  # steps left before the initial matrix is renewed
    cold_steps = 0 if warm else COLD_STEPS
    if guess is not None:
        metric.use_information(theta, guess)
        life, cold_steps = 2 * _information_life(objective), 0
    was_close = False

    while True:
        done = len(history) > maxiter
        direction = metric.direction(point.gradient) if life else point.gradient
        settled = life > 0 and ddot(direction, point.gradient) / 2 < target
        if not verify and (done or (settled and was_close)):
            return Run(point.theta, history, converged=settled)
        if not verify:
            was_close, settled = settled, False

        new = None
        if not (life or done or len(history) > cold_steps):
            metric.use_mm(point.theta)
            life, direction = _MM_METRIC_LIFE, metric.direction(point.gradient)
        elif not life or done or settled:
            information = objective.information(point.theta)
            definite = metric.use_information(point.theta, information)
            life, cold_steps = _information_life(objective), 0
            direction = metric.direction(point.gradient)
            gain = ddot(direction, point.gradient) / 2
            if verify and gain < tol and (gain < target or was_close or done):
                new = None if definite else _off_saddle(objective, point, information)
                if new is None:
                    return Run(point.theta, history, True, information)
            if done or (give_up and give_up(point.theta, information)):
                return Run(point.theta, history, False, information)
            was_close = gain < tol and new is None

        new = new or _step(surrogate, point, direction)
        metric.learn(point, new)
        point, life = new, life - 1
        # At the very top the steps gain less than the sum's rounding error.
        within_rounding = 0 < history[-1] - point.value <= 100 * _rounding(point.value)
        history.append(history[-1] if within_rounding else point.value)
        if callback:
            callback(point.theta)
