"""Large samples take short cuts, which must not show in the results."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from moestat import SGMLMoE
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
