"""What kind of point a run has reached: a finite maximum, a flat one, or none."""

from typing import NamedTuple

import numpy as np

from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import cholesky, solve
from moestat._optimize.objective import Objective, Run
from moestat._utils.typing import Array


def noise_level(total: float) -> float:
    """Eigenvalues of the whitened information below this are rounding error."""
    return 1e-12 * total


def remaining_gain(gradient: Array, information: Array, total: float) -> float:
    """Half the Newton decrement; infinite where the objective curves upwards."""
    values, vectors = np.linalg.eigh(information)
    if not values[0] > -1e-9 * total:
        return np.inf
    return float((gradient @ vectors) ** 2 @ (1 / np.maximum(values, noise_level(total)))) / 2


class Escape(NamedTuple):
    """A direction in which the likelihood does not come down."""

    direction: Array
    # True where it rises towards infinite coefficients, False where it is level.
    separation: bool


def has_run_away(sample: Sample, origin: Array, theta: Array, information: Array) -> bool:
    """Have a typical row's logits moved by 100, without the data insisting on it?

    The median keeps one outlying row, which makes whitened coefficients huge, from
    counting as a runaway.
    """
    moved = theta - origin
    far = False
    for rows, x in zip(sample.layout_of(theta).split(moved), (sample.z, sample.x), strict=True):
        logits = rows.reshape(-1, len(x)) @ x[:, :: x.shape[1] // 500 + 1]
        far |= np.median(np.abs(logits), axis=1).max(initial=0) > 100
    if not far:
        return False
    factor = cholesky(information)
    # The distance moved is less than three of its own standard errors.
    return factor is None or (moved @ moved) ** 2 < 9 * moved @ solve(factor, moved)


def find_escape(objective: Objective, origin: Array, run: Run) -> Escape | None:
    """None if the unpenalised ``run`` from ``origin`` has reached an isolated maximum.

    On the way to infinity the gain left shrinks, but Newton's step goes on moving some
    row's logit by about 1. At a finite maximum the step vanishes too.
    """
    assert run.information is not None
    sample, moved = objective.sample, run.theta - origin
    if not run.converged:
        return Escape(moved, separation=True)
    values, vectors = np.linalg.eigh(run.information)
    weak = values < noise_level(sample.row_total)
    if not weak.any() and values[0] < 1e-3:
        steps = objective.at(run.theta).gradient @ vectors / values
        weak = np.abs(steps) * sample.radius > 0.02
    if not weak.any():
        return None
    outward = vectors[:, weak] @ (run.theta @ vectors[:, weak])
    far = max(np.linalg.norm(outward), np.linalg.norm(moved)) * sample.radius > 15
    return Escape(outward if far else vectors[:, weak][:, 0], separation=bool(far))
