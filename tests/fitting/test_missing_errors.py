"""Errors are withheld for what the data do not determine, and for nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat import SGMLMoE
from tests.support import Case, quiet


def test_a_separated_level_leaves_the_other_log_odds_their_errors():
    # Level 0 has 3 ones and 2 zeros, level 1 has 4 and 12, and level 2 has ones alone.
    counts = [3, 2, 4, 12, 6]
    y, level = np.repeat([1, 0, 1, 0, 1], counts), np.repeat([0, 0, 1, 1, 2], counts)
    with quiet():
        res = SGMLMoE(y, np.column_stack([level >= 0, level == 1, level == 2]) * 1.0, 1).fit(
            alpha=0
        )
    base = 1 / 3 + 1 / 2
    assert_allclose(res.bse, np.sqrt([base, base + 1 / 4 + 1 / 12, np.nan]), rtol=1e-5)
    assert np.isnan(res.wald_test(np.eye(3)).statistic)
    # Whether a combination is determined depends on neither its scale nor the others asked for.
    rows = np.array([[1e-6, 0, 0], [1e6, 0, 0], [0, 0, 1e-6], [1e6, 0, 1e5]])
    expected = [1e-12 * base, 1e12 * base, np.nan, np.nan]
    assert_allclose(res.cov_params(rows).diagonal(), expected, rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_point_that_is_no_maximum_has_no_errors(cov_type):
    case = Case(k=2, m=3, p=1, p_gate=1, seed=0)
    assert np.linalg.eigvalsh(case.model.hessian(case.params)).max() > 0.1
    with quiet():
        res = case.model.fit(case.params, alpha=0, maxiter=0, cov_type=cov_type)
    assert res.bse.isna().all()
    assert res.get_prediction().se.isna().all(axis=None)
    assert res.get_margeff().margeff_se.isna().all(axis=None)


def test_little_information_still_gives_an_error():
    # Weights of 1/2 on one 0 and one 1: the information is 1/4.
    with quiet():
        res = SGMLMoE([0, 1], np.ones((2, 1)), 1, freq_weights=[0.5, 0.5]).fit()
    assert_allclose(res.bse, 2)
