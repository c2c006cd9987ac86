"""When an unpenalised run is stopped as diverging."""

import numpy as np
from numpy.testing import assert_allclose
from statsmodels.api import Logit

from moestat import SGMLMoE
from moestat._api.handle import unwrap
from moestat._optimize.objective import NO_PENALTY, Objective
from moestat._optimize.stationary import Divergence

X = np.c_[np.ones(200), np.linspace(-1, 1, 200)]


def verdicts(y, slope):
    """Those of two checks of a run that has stalled at this slope."""
    objective = Objective(unwrap(SGMLMoE(y, X, 1)).data.sample, 1, NO_PENALTY)
    theta, diverges = np.array([0.0, slope]), Divergence(objective, np.zeros(2))
    return [diverges(theta, objective.information(theta)) for _ in range(2)]


def test_a_run_that_stalls_among_saturated_rows_is_stopped_at_its_second_check():
    assert verdicts(X[:, 1] > 0, 5000) == [False, True]


def test_a_run_that_overshoots_a_steep_finite_maximum_is_not_stopped():
    y = X[:, 1] > 0
    y[[99, 100]] = y[[100, 99]]
    assert verdicts(y, 5000) == [False, False]
    expected = Logit(y, X).fit(disp=False, maxiter=100).llf
    assert_allclose(SGMLMoE(y, X, 1).fit().llf, expected)
