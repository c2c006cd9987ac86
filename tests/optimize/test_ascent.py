"""Ascent, judged by the textbook objective at each iterate and not by the solver's record."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import Case, jacobian, quiet

METHODS = {
    "accelerated": {"maxiter": 40},
    "plain": {"accelerate": False, "maxiter": 10},
    "em": {"method": "em", "maxiter": 5},
}
# The starts are far out, where an unguarded step overshoots.
CASES = {
    "shared design": {"k": 2, "m": 2, "p": 1, "p_gate": None, "seed": 0},
    "weights": {"k": 3, "m": 3, "p": 2, "p_gate": 1, "seed": 1, "weighted": True},
    "groups": {"k": 2, "m": 4, "p": 1, "p_gate": 2, "seed": 2, "weighted": True, "grouped": True},
}


@pytest.mark.parametrize("alpha", [0.0, 2.0])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_no_step_lowers_the_objective(method, name, alpha):
    case = Case(**CASES[name], scale=2.0)
    path = [case.params]
    with quiet():
        res = case.model.fit(case.params, alpha=alpha, callback=path.append, **METHODS[method])
    values = np.array([case.loglikeobs(p).sum() - case.penalty(p, alpha) for p in path])

    assert len(values) > 5
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0] + 1
    assert_allclose(path[-1], res.params)
    assert_allclose(res.mle_retvals["history"], values, rtol=1e-9)


@pytest.mark.parametrize("name", ["shared design", "weights"])
def test_an_em_step_maximises_the_expected_objective(name):
    case = Case(**CASES[name])

    def joint(params):
        gate, experts = case.probabilities(params)
        return gate * experts[np.arange(len(case.y)), :, case.y]

    tau = joint(case.params) / joint(case.params).sum(axis=1, keepdims=True)

    def expected(params):
        return case.weights @ (tau * np.log(joint(params))).sum(axis=1) - case.penalty(params, 2)

    with quiet():
        res = case.model.fit(case.params, method="em", alpha=2, maxiter=1)
    assert_allclose(jacobian(expected, res.params), 0, atol=1e-4)
