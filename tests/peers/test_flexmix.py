"""Agreement with statsmodels' MNLogit and with R's flexmix."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from moestat import SGMLMoE
from tests.support import REFERENCE


@pytest.fixture(scope="module")
def anes():
    return sm.datasets.anes96.load_pandas().data


def both(anes, **options):
    exog = sm.add_constant(anes[["logpopul", "selfLR", "age", "educ", "income"]])
    peer = sm.MNLogit(anes["PID"], exog).fit(disp=0, tol=1e-12, **options)
    return SGMLMoE(anes["PID"], exog, 1).fit(**options), peer, exog


def flat(table):
    return np.asarray(table).ravel(order="F")


def test_one_expert_is_mnlogit(anes):
    res, peer, exog = both(anes)
    assert res.alpha == 0
    for name in ("params", "bse", "tvalues", "pvalues"):
        assert_allclose(getattr(res, name), flat(getattr(peer, name)), rtol=1e-6)
    for name in ("llf", "llnull", "prsquared", "aic", "bic", "nobs", "df_model", "df_resid"):
        assert_allclose(getattr(res, name), getattr(peer, name), rtol=1e-6)
    assert_allclose(res.predict(exog), peer.predict(exog), rtol=1e-6)
    assert_allclose(res.conf_int(0.1), peer.conf_int(0.1), rtol=1e-6)
    assert_allclose(res.pred_table(), peer.pred_table())
    assert_allclose(res.expert_params, peer.params, rtol=1e-6)
    pair = np.eye(36)[[1, 8]]
    assert_allclose(res.t_test(pair).pvalue, peer.t_test(pair).pvalue, rtol=1e-6)
    assert_allclose(res.wald_test(pair).pvalue, peer.wald_test(pair, scalar=True).pvalue, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_robust_errors_match_mnlogit(anes, cov_type):
    clusters = np.random.default_rng(0).integers(80, size=len(anes))
    options = {"cov_kwds": {"groups": clusters}} if cov_type == "cluster" else {}
    res, peer, _ = both(anes, cov_type=cov_type, **options)
    assert_allclose(res.cov_params(), peer.cov_params(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero"])
def test_marginal_effects_match_mnlogit(anes, at):
    res, peer, _ = both(anes)
    ours = res.get_margeff(at)
    if at == "zero":  # statsmodels sets the constant to zero too
        theirs = peer.get_margeff("mean", atexog=dict.fromkeys(range(1, 6), 0.0))
    else:
        theirs = peer.get_margeff(at)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-5)


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("two", "y ~ x1 + x2", {"gate": "~ z"}),
        ("three", "y ~ x1", {"gate": "~ x2 + z"}),
        ("panel", "y ~ x1 + x2", {"gate": "~ z", "groups": "id"}),
    ],
)
def test_mixtures_match_flexmix(case, formula, options):
    data = pd.read_csv(REFERENCE / f"flexmix_{case}.csv")
    peer = pd.read_csv(REFERENCE / "flexmix_fits.csv", index_col="case").loc[case]
    res = SGMLMoE.from_formula(formula, data, int(peer["n_experts"]), **options).fit()
    assert len(res.params) == peer["n_params"]
    assert_allclose(res.llf, peer["llf"], atol=1e-3)
    assert_allclose(res.predict(data), data.filter(like="p_"), atol=2e-3)
