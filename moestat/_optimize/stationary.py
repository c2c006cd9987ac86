"""What the curvature says of a point: a finite maximum, a flat one, a saddle or a divergence."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from moestat._optimize.objective import Objective, Run
from moestat._utils.typing import Array

# A run whose median logit has moved this far is running away: diverging to infinity.
_RUNAWAY_LOGIT = 100
# A logit this large is a probability within 1e-6 of 1, which is taken as a sign of separation.
_SEPARATED_LOGIT = 15
# Curvature below this, for a unit root-mean-square logit, may belong to a maximum at infinity.
_SLIGHT_CURVATURE = 1e-3
# Newton's step moves a logit by about 1 while diverging, and far less than this at a maximum.
_DIVERGING_STEP = 0.02
# A change in a logit larger than this is judged in proportion, as no probability shows it.
_SATURATED_LOGIT = 50
# A run has stalled if it has little to gain, and that falls by less than this factor in a check.
_LITTLE_GAIN, _SLOW_FALL = 0.5, 10


def cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None where the matrix is not positive definite."""
    factor, failed = dpotrf(matrix, lower=True, clean=False)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def solve(factor: Array, vector: Array) -> Array:
    return dpotrs(factor, vector, lower=True)[0]


def damped(matrix: Array, by: Array, damping: float) -> tuple[Array, float]:
    """Raise d until ``matrix + d * by`` is definite. Returns the factor at 2d, and d."""
    for _ in range(60):
        if cholesky(matrix + damping * by) is not None:
            factor = cholesky(matrix + 2 * damping * by)
            if factor is not None:
                return factor, damping
        damping *= 3
    raise FloatingPointError("the curvature is not finite")


def saddle_level(total: float) -> float:
    """An eigenvalue of the information below minus this shows a saddle. ``total`` counts rows."""
    return 1e-9 * total


def noise_level(total: float) -> float:
    """Eigenvalues of the whitened information below this are rounding error."""
    return 1e-12 * total


def remaining_gain(gradient: Array, information: Array, total: float) -> float:
    """The gain that Newton's step predicts (half the Newton decrement); infinite at a saddle."""
    values, vectors = np.linalg.eigh(information)
    if not values[0] > -saddle_level(total):
        return np.inf
    return float((gradient @ vectors) ** 2 @ (1 / np.maximum(values, noise_level(total)))) / 2


class Degeneracy(NamedTuple):
    """A direction in the parameters along which the likelihood does not fall."""

    direction: Array
    # True where it rises towards infinite coefficients, False where it is level.
    separation: bool


def _largest_change(objective: Objective, theta: Array, step: Array) -> float:
    """The most that ``step`` moves a row's logit from ``theta``."""
    sample, layout = objective.sample, objective.layout

    def sizes(gate: Array, experts: Array) -> Array:
        return np.abs(np.append(gate @ sample.z, layout.expert.logits(experts, sample.x)))

    saturation = sizes(*objective.params(theta).split()) / _SATURATED_LOGIT
    return float((sizes(*layout.split(layout.lift(step))) / np.maximum(saturation, 1)).max())


def has_run_away(objective: Objective, origin: Array, theta: Array, information: Array) -> bool:
    """Have a typical row's logits moved very far, in a direction that is poorly determined?

    The median keeps one outlying row, whose logits are huge, from counting as a runaway.
    """
    moved = theta - origin
    sample, layout = objective.sample, objective.layout
    gate, experts = layout.split(layout.lift(moved))
    z, x = (rows[:, :: rows.shape[1] // 500 + 1] for rows in (sample.z, sample.x))
    logits = gate @ z, layout.expert.logits(experts, x)
    if not max(np.median(abs(part), axis=-1).max(initial=0) for part in logits) > _RUNAWAY_LOGIT:
        return False
    factor = cholesky(information)
    # The distance moved is less than three of its own standard errors.
    return factor is None or (moved @ moved) ** 2 < 9 * moved @ solve(factor, moved)


class Divergence:
    """Says, at each new information matrix of an unpenalised run, whether to stop it as diverging.

    Besides running away, a run may stall: far out along a direction whose curvature is lost in
    rounding error, it has little left to gain and is slow to gain it. `find_degeneracy` would
    call that separation at the end too.
    """

    def __init__(self, objective: Objective, origin: Array) -> None:
        self._objective, self._origin, self._gain = objective, origin, np.inf

    def __call__(self, theta: Array, information: Array) -> bool:
        objective = self._objective
        # One expert's likelihood is concave, so a long way may still lead to its maximum.
        is_mixture = objective.layout.n_experts > 1
        if is_mixture and has_run_away(objective, self._origin, theta, information):
            return True
        before, self._gain = self._gain, self._gain_if_saturated(theta, information)
        return before / _SLOW_FALL < self._gain < np.inf

    def _gain_if_saturated(self, theta: Array, information: Array) -> float:
        """The gain left, if it is little and the run is far along a level direction; else inf."""
        sample = self._objective.sample
        values, vectors = np.linalg.eigh(information)
        noise = noise_level(sample.row_total)
        distance = np.linalg.norm((theta - self._origin) @ vectors[:, np.abs(values) < noise])
        if not distance > _SEPARATED_LOGIT:
            return np.inf
        slopes = self._objective.at(theta).gradient @ vectors
        gain = float(slopes**2 @ (1 / np.maximum(np.abs(values), noise))) / 2
        return gain if gain < _LITTLE_GAIN else np.inf


def find_degeneracy(objective: Objective, origin: Array, run: Run) -> Degeneracy | None:
    """None if the unpenalised ``run`` from ``origin`` has reached an isolated maximum.

    On the way to infinity the gain left shrinks, but Newton's step goes on moving some
    row's logit by about 1. At a finite maximum the step vanishes too.
    """
    assert run.information is not None
    sample, moved = objective.sample, run.theta - origin
    if not run.converged:
        return Degeneracy(moved, separation=True)
    values, vectors = np.linalg.eigh(run.information)
    weak = values < noise_level(sample.row_total)
    if not weak.any() and (values[0] < _SLIGHT_CURVATURE or sample.has_outlying_rows):
        steps = objective.at(run.theta).gradient @ vectors / values
        weak = np.abs(steps) * sample.radius > _DIVERGING_STEP
        if sample.has_outlying_rows:  # they make the radius far too loose a bound
            for j in np.flatnonzero(weak):
                change = _largest_change(objective, run.theta, steps[j] * vectors[:, j])
                weak[j] = change > _DIVERGING_STEP
    if not weak.any():
        return None
    outward = vectors[:, weak] @ (run.theta @ vectors[:, weak])
    far = max(np.linalg.norm(outward), np.linalg.norm(moved)) * sample.radius > _SEPARATED_LOGIT
    return Degeneracy(outward if far else vectors[:, weak][:, 0], separation=bool(far))
