"""Large samples take short cuts, which must not show in the results."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from moestat import SeparationWarning, SGMLMoE
from tests.support import survey


def test_one_expert_on_many_rows_has_mnlogits_digits():
    data = survey(60_000)
    y, exog = data["y"].factorize(sort=True)[0], sm.add_constant(data[["x", "w"]].to_numpy())
    res, peer = SGMLMoE(y, exog, 1).fit(), sm.MNLogit(y, exog).fit(disp=0, tol=1e-12)
    assert_allclose(res.params, peer.params.T.ravel(), atol=1e-7)
    assert_allclose(res.bse, peer.bse.T.ravel(), rtol=1e-7)
    assert res.llf == pytest.approx(peer.llf, rel=1e-13)
    assert res.shares.tolist() == [1]


@pytest.mark.parametrize("n_experts", [1, 2])
def test_the_gain_left_is_half_the_newton_decrement(data, n_experts):
    model = SGMLMoE.from_formula("y ~ x + w", data, n_experts, gate="~ z")
    res = model.fit(model.fit().params + 0.05, alpha=0, tol=1e4)
    score = model.score(res.params)
    expected = -score @ np.linalg.solve(model.hessian(res.params), score) / 2
    assert expected > 1e-12
    assert res.mle_retvals["remaining_gain"] == pytest.approx(expected, rel=1e-4)


def test_a_large_fit_of_one_expert_starts_next_to_its_maximum():
    """A fit to 3,000 of the rows is about 30 below the maximum, and zero is 1,000 below."""
    res = SGMLMoE.from_formula("y ~ x + w + g", survey(20_000), 1).fit()
    assert res.llf - res.mle_retvals["history"][0] < 100


@pytest.mark.parametrize("trouble", ["outlier", "rare", "weights", "groups"])
def test_rows_that_defeat_single_precision_or_a_subsample(trouble):
    data, options = survey(12_000), {}
    if trouble == "outlier":
        data.loc[data.index[data["y"] == "b"][:3], "x"] = [3e3, -4e3, 1e4]
    elif trouble == "rare":
        data["x"] = data.index.isin(data.groupby("y").tail(1).index)
    elif trouble == "weights":
        options = {"freq_weights": 1 + 10**6 * (data["id"] % 1000 == 0)}
    else:
        options = {"groups": data["id"] // 500}
    model = SGMLMoE.from_formula("y ~ x + w", data, 1, **options)
    res, exact = model.fit(), model.fit(np.zeros(6))
    assert res.mle_retvals["converged"]
    assert_allclose((res.params - exact.params) / exact.bse, 0, atol=1e-5)
    assert_allclose(res.bse, exact.bse, rtol=1e-5)


def test_separation_is_still_found_on_many_rows():
    data = survey(12_000)
    data["flag"] = (data["y"] == "a") & (data["id"] % 20 == 0)
    with pytest.warns(SeparationWarning, match="where flag is True"):
        SGMLMoE.from_formula("y ~ x + flag", data, 1).fit()
