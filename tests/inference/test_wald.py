"""Wald, F and t tests against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats


@pytest.fixture(scope="module")
def contrast(res):
    """Three constraints that miss by a few standard errors, their values and chi-square."""
    rows = np.random.default_rng(0).normal(size=(3, len(res.params)))
    cov = rows @ res.cov_params().to_numpy() @ rows.T
    gap = np.array([1.0, -2.0, 0.5]) * np.sqrt(cov.diagonal())
    return rows, rows @ res.params.to_numpy() - gap, gap @ np.linalg.solve(cov, gap)


def test_f_is_chi_square_over_the_number_of_constraints(res, contrast):
    rows, null, chi2 = contrast
    df_resid = 1200 - len(res.params)
    wald = res.wald_test((rows, null))
    assert_allclose([wald.statistic, wald.pvalue], [chi2, stats.chi2.sf(chi2, 3)])
    for test in (res.f_test((rows, null)), res.wald_test((rows, null), use_f=True)):
        assert (test.df_num, test.df_denom) == (3, df_resid)
        assert_allclose([test.fvalue, test.pvalue], [chi2 / 3, stats.f.sf(chi2 / 3, 3, df_resid)])


def test_a_redundant_constraint_adds_no_degree_of_freedom(res, contrast):
    rows, null, chi2 = contrast
    mix = np.vstack([np.eye(3), [1, 1, 0]])
    test = res.f_test((mix @ rows, mix @ null))
    assert test.df_num == 3
    assert_allclose(test.fvalue, chi2 / 3)
    assert_allclose(res.wald_test((mix @ rows, mix @ null)).pvalue, stats.chi2.sf(chi2, 3))


def test_constraints_that_contradict_each_other_have_no_statistic(res):
    assert np.isnan(res.wald_test("gate2.z = 1, gate2.z = 1.01").statistic)


def test_the_statistic_ignores_the_scale_of_a_constraint(res, contrast):
    rows, null, chi2 = contrast
    scale = np.array([1e-9, 1, 1e9])
    assert_allclose(res.wald_test((rows * scale[:, None], null * scale)).statistic, chi2)


@pytest.mark.parametrize("use_t", [False, True])
def test_single_constraints_are_referred_to_the_normal_or_to_t(res, contrast, use_t):
    rows, null, _ = contrast
    law = stats.t(1200 - len(res.params)) if use_t else stats.norm
    effect = rows @ res.params.to_numpy()
    error = np.sqrt(np.diag(rows @ res.cov_params().to_numpy() @ rows.T))
    test = res.t_test((rows, null), use_t=use_t)
    assert_allclose([test.effect, test.sd, test.tvalue], [effect, error, [1, -2, 0.5]])
    assert_allclose(test.pvalue, 2 * law.sf([1, 2, 0.5]))
    assert_allclose(test.conf_int()[:, 1], effect + law.ppf(0.975) * error)


def test_single_coefficient_terms_can_be_skipped(res):
    table = res.wald_test_terms(skip_single=True, combine_terms="Intercept").table
    assert table["df_constraint"].to_dict() == {
        "experts.Intercept": 4,
        "experts.g": 8,
        "experts.x": 4,
        "experts.w": 4,
        "Intercept": 5,
    }
