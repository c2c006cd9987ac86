"""SciPy's general optimisers, under the names that statsmodels gives them."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from moestat._optimize.objective import Callback, Objective, Run
from moestat._optimize.stationary import remaining_gain
from moestat._utils.typing import Array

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
