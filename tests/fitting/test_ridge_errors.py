"""Covariances under a ridge, from finite differences of the textbook model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import Case, jacobian, quiet

ALPHA = 3.0


def second_differences(function, at, step=1e-3):
    moves, matrix = step * np.eye(len(at)), np.empty((len(at), len(at)))
    for i, j in zip(*np.triu_indices(len(at)), strict=True):
        along, across = moves[i] + moves[j], moves[i] - moves[j]
        gap = function(at + along) + function(at - along)
        gap -= function(at + across) + function(at - across)
        matrix[i, j] = matrix[j, i] = gap / (4 * step**2)
    return matrix


@pytest.mark.parametrize(
    "options", [{"k": 1, "m": 3, "weighted": True}, {"k": 2, "m": 2, "grouped": True}]
)
def test_each_covariance_counts_the_ridge_once(options):
    case = Case(p=1, p_gate=1, seed=3, **options)
    with quiet():
        at = case.model.fit(case.params, alpha=ALPHA).params.to_numpy()
    ridge = second_differences(lambda p: case.penalty(p, ALPHA), at)
    bread = np.linalg.inv(ridge - second_differences(lambda p: case.loglikeobs(p).sum(), at))
    scores = jacobian(case.loglikeobs, at)
    # A row of weight w is w observations, each with a w-th of the row's score.
    meat = scores.T @ (scores if case.grouped else scores / case.weights[:, None])

    for cov_type, expected in [
        ("nonrobust", bread),
        ("opg", np.linalg.inv(meat + ridge)),
        ("HC0", bread @ meat @ bread),
    ]:
        with quiet():
            res = case.model.fit(at, alpha=ALPHA, cov_type=cov_type)
        assert_allclose(res.cov_params(), expected, rtol=1e-4, atol=1e-6, err_msg=cov_type)
        assert_allclose(res.bse, np.sqrt(expected.diagonal()), rtol=1e-4, err_msg=cov_type)
