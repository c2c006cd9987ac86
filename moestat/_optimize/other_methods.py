"""EM with exact M-steps, which is the paper's comparator, and SciPy's general optimisers."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from moestat._likelihood.information import complete_information
from moestat._likelihood.passes import block_score, unit_posteriors
from moestat._likelihood.posterior import EStep, posterior_given
from moestat._likelihood.products import Grams
from moestat._likelihood.sample import Block
from moestat._optimize.objective import Callback, Objective, Point, Run
from moestat._optimize.stationary import remaining_gain
from moestat._utils.typing import Array


def _expected(objective: Objective, theta: Array, responsibilities: Array) -> tuple[Point, Array]:
    """The penalised expected complete-data log-likelihood and its information."""
    step, layout = EStep(objective.sample, objective.params(theta)), objective.layout

    def block_total(block: Block) -> Array:
        posterior = posterior_given(step, block, responsibilities[:, block.units])
        matrix = complete_information(block, posterior, layout)
        return np.concatenate([block_score(block, posterior, layout), matrix.ravel()])

    total = objective.sample.total(
        block_total, Grams.width(layout.n_logits, len(objective.sample.x))
    )
    score, matrix = np.split(total[1:], [layout.full_size])
    point = objective.penalise(theta, float(total[0]), layout.project(score))
    return point, objective.with_penalty(layout.reduce(matrix.reshape(layout.full_size, -1)))


def m_step(objective: Objective, theta: Array, responsibilities: Array) -> Array:
    """Newton's method with step halving, on K + 1 weighted multinomial logits at once."""
    point, matrix = _expected(objective, theta, responsibilities)
    for _ in range(50):
        matrix.flat[:: len(theta) + 1] += 1e-10
        step = np.linalg.solve(matrix, point.gradient)
        if not step @ point.gradient > 1e-13 * (abs(point.value) + 1):
            break
        for halvings in range(40):
            trial, matrix = _expected(objective, point.theta + step / 2**halvings, responsibilities)
            if trial.value >= point.value:
                break
        else:
            break
        point = trial
    return point.theta


def em(
    objective: Objective, theta: Array, maxiter: int, tol: float, callback: Callback = None
) -> Run:
    """Stop once a step changes the objective by ``tol`` or less, as plain MM does."""
    sample, history = objective.sample, []
    while True:
        values, responsibilities = unit_posteriors(sample, objective.params(theta))
        llf = values.sum() if sample.unit_weights is None else values @ sample.unit_weights
        history.append(objective.penalise(theta, float(llf) - sample.constant, 0 * theta).value)
        converged = len(history) > 1 and abs(history[-1] - history[-2]) <= tol
        if converged or len(history) > maxiter:
            return Run(objective.params(theta), history, converged)
        theta = m_step(objective, theta, responsibilities)
        if callback:
            callback(theta)


# Newton's method needs a trust region, or it converges to a mixture's saddle points.
SCIPY_METHODS = {"bfgs": "BFGS", "lbfgs": "L-BFGS-B", "newton": "trust-exact"}


def run_scipy(
    objective: Objective, theta: Array, maxiter: int, tol: float, callback: Callback, method: str
) -> Run:
    """One run. As for the default method, it has converged if less than ``tol`` is left to gain."""
    total = objective.sample.row_total
    history = [objective.at(theta).value]

    def loss(theta: Array) -> tuple[float, Array]:
        point = objective.at(theta)
        return -point.value / total, -point.gradient / total

    def record(intermediate_result: Any) -> None:
        history.append(-float(intermediate_result.fun) * total)
        if callback:
            callback(intermediate_result.x.copy())

    extra: dict[str, Any] = {"options": {"maxiter": maxiter, "gtol": min(tol, 1e-3) / 100}}
    if method == "lbfgs":
        extra["options"] |= {"ftol": 0.0, "maxfun": 20 * maxiter}
    if method == "newton":
        extra["hess"] = lambda theta: objective.information(theta) / total
    if maxiter:
        theta = minimize(
            loss, theta, jac=True, method=SCIPY_METHODS[method], callback=record, **extra
        ).x
    matrix = objective.information(theta)
    gain = remaining_gain(objective.at(theta).gradient, matrix, total)
    return Run(objective.params(np.asarray(theta)), history, gain < max(tol, 1e-12 * total), matrix)
