"""A choice model's null model, and effects that only some alternatives have."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat import EffectWarning, InputError, SGMLMoE
from tests.support.choices import model


@pytest.mark.parametrize("options", [{}, {"freq_weights": "w"}, {"sampling_weights": "w"}])
def test_the_null_model_is_the_constants_among_what_is_on_offer(long, options):
    res, null = (model(long, f"chosen ~ {rest}", 1, **options).fit() for rest in ("price", "1"))
    assert res.llnull == pytest.approx(null.llf)
    assert res.prsquared == pytest.approx(1 - res.llf / null.llf)


def test_without_constants_the_null_model_has_equal_chances(long):
    res = model(long, "chosen ~ 0 + price", 1).fit()
    assert res.llnull == pytest.approx(-np.log(long.groupby("trip").offered.sum()).sum())
    assert res.llr == pytest.approx(2 * (res.llf - res.model.loglike([0])))


def test_the_null_model_of_rows_with_unavailable_classes(data):
    options = {"available": {"c": (data["y"] == "c") | (data["z"] > 0)}}
    res, null = (SGMLMoE.from_formula(f, data, 1, **options).fit() for f in ("y ~ x", "y ~ 1"))
    assert res.llnull == pytest.approx(null.llf)


def test_an_infinite_slope_costs_only_its_own_alternative_the_effect(long):
    data = long.assign(time=long.time.mask(long["mode"] == "car", 0))
    res = model(data, "chosen ~ price + np.sqrt(time)", 1).fit()
    with pytest.warns(EffectWarning, match="^'car.time' has no marginal effect"):
        effects = res.get_margeff().margeff
    assert effects.index[effects.isna().any(axis=1)].tolist() == ["car.time"]
    step = 1e-4 * (data["mode"] == "bus")
    up, down = (res.predict(data.assign(time=data.time + s)).mean() for s in (step, -step))
    assert_allclose(effects.loc["bus.time"], (up - down) / 2e-4, rtol=1e-6)
    assert res.get_margeff(atexog={"car.time": 5}).margeff.notna().all(axis=None)


def test_outer_products_with_sampling_weights_are_the_sandwich_of_weighted_scores(long):
    options = {"n_experts": 1, "groups": None}
    res = model(long, sampling_weights="w", **options).fit(cov_type="opg")
    scores = np.asarray(model(long, **options).score_obs(res.params))
    weights = long.groupby("trip").w.first().to_numpy()
    bread = np.linalg.inv(scores.T * weights @ scores)
    assert_allclose(res.cov_params(), bread @ (scores.T * weights**2 @ scores) @ bread)


def test_a_sandwich_over_sampled_groups_has_their_degrees_of_freedom(long):
    res = model(long, n_experts=1, sampling_weights="w").fit()
    assert res.f_test(np.eye(4)[:2]).df_denom == long.person.nunique() - 1


def test_measures_with_other_references_are_not_to_be_relabelled(long):
    one, other = (model(long, n_experts=1, reference=r).fit() for r in ("air", "car"))
    with pytest.raises(InputError, match="give both the same reference="):
        one.voronoi_loss(other.mixing_measure)
