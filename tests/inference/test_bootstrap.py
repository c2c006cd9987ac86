import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat import FailedRunWarning, InputError
from moestat._inference.bootstrap import aligned
from tests.support import fit, quiet, survey

SMALL = {"formula": "y ~ x", "gate": "~ z"}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["resample", "parametric"])
@pytest.mark.parametrize(
    "options", [{}, {"groups": "id"}, {"freq_weights": "n"}, {"groups": "id", "freq_weights": "n"}]
)
def test_bootstrap_errors_agree_with_the_information(kind, options):
    res = fit(survey(2400, repeats=3).assign(n=2), **SMALL, **options)
    boot = res.bootstrap(100, kind)
    # Doubled rows within a group are not independent, which resampling groups can see.
    expected = res.model.fit(cov_type="HC0").bse if kind == "resample" else res.bse
    assert_allclose(boot.bse, expected, rtol=0.3)
    limits = boot.conf_int()
    assert res.params.between(limits[0], limits[1]).all()
    assert_allclose(boot.shares.mean(), res.shares, atol=0.01)
    assert "100 of 100" in str(boot.summary())


def test_alignment_undoes_a_relabelling(data):
    with quiet():
        res = fit(data, n_experts=3, **SMALL)
    sample, params = res._plain.model.data.sample, res._plain.params
    shuffled = params.reordered([2, 0, 1])
    assert_allclose(aligned(sample, shuffled, params).theta, params.theta, atol=1e-12)


def test_failed_draws_are_counted_and_reported(data):
    data.loc[:2, ["g", "y"]] = [["rare", "a"], ["rare", "b"], ["rare", "c"]]
    res = fit(data, n_experts=1)
    with pytest.warns(FailedRunWarning, match="a level was not drawn"):
        boot = res.bootstrap(100)
    assert 0 < boot.n_failed == 100 - len(boot.draws)
    assert boot.n_penalised > 0
    assert f"{boot.n_failed} of 100 draws failed" in str(boot.summary())


def test_the_likelihood_ratio_test_rejects_too_few_experts_alone(data):
    one, two = (fit(data, n_experts=k, **SMALL) for k in (1, 2))
    test = one.bootstrap_lrtest(19, n_starts=1)
    assert test.pvalue == 1 / 20
    assert test.statistic == pytest.approx(2 * (two.llf - one.llf), abs=0.5)
    assert two.bootstrap_lrtest(19, n_starts=1).pvalue > 1 / 20


def test_simulated_data_can_be_refitted():
    data = survey(6000, repeats=3).sample(frac=1, random_state=0).assign(n=3)
    res = fit(data, groups="id", freq_weights="n", **SMALL)
    drawn = res.simulate(rng=1)
    assert (drawn.groupby(level=0)["n"].sum() == 3).all()
    assert (drawn["x"] == data["x"].loc[drawn.index]).all()
    again = fit(drawn, groups="id", freq_weights="n", **SMALL)
    assert (np.abs(again.params - res.params) < 4 * again.bse).all()


def test_what_does_not_apply_is_refused_by_name(data, res):
    with pytest.raises(InputError, match="no groups"):
        res.bootstrap(kind="groups")
    with pytest.raises(InputError, match="whole numbers"):
        fit(data, freq_weights="w").bootstrap()
    clustered = res.model.fit(cov_type="cluster", cov_kwds={"groups": data["id"] // 4})
    with pytest.raises(InputError, match="cov_type='cluster'"):
        clustered.bootstrap(kind="rows")
