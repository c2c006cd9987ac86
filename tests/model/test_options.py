"""shared=, fixed=, available= and sampling_weights= on models with a row per case."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from moestat import InputError, SGMLMoE, to_long
from tests.support import assert_same_fit, jacobian, survey

DATA = survey(600, repeats=3)
RNG = np.random.default_rng(0)
for _label in "ac":
    DATA[f"has_{_label}"] = (DATA.y == _label) | (RNG.random(600) < 0.7)
DATA["size"] = RNG.integers(1, 5, 200).repeat(3)
OFFERS = {"a": "has_a", "c": "has_c"}


def model(data=DATA, formula="y ~ x + w", n_experts=2, **options):
    return SGMLMoE.from_formula(formula, data, n_experts, **{"gate": "~ z"} | options)


def test_availability_is_that_of_the_long_form():
    res = model(available=OFFERS, groups="id").fit()
    long = SGMLMoE.from_choices(
        "chosen ~ 1",
        to_long(DATA, "y", fill=True),
        case="case",
        alternative="alternative",
        by_alternative="~ x + w",
        available="has",
        gate="~ z",
        groups="id",
    ).fit(res.params)
    assert_same_fit(res, long)
    assert ((res.predict().a > 0) == DATA.has_a).all()
    assert_allclose(res.predict(DATA), long.predict(), atol=1e-8)
    assert_allclose(res.predict(DATA, "posterior"), long.predict(which="posterior"), atol=1e-7)
    for at in ("overall", "mean"):
        assert_allclose(res.get_margeff(at).margeff, long.get_margeff(at).margeff, atol=1e-7)
    drawn = pickle.loads(pickle.dumps(res)).simulate()
    assert drawn.has_c[drawn.y == "c"].all()


def test_arrays_take_availability_as_a_matrix():
    expected = model(n_experts=1, available=OFFERS).fit()
    x, offered = sm.add_constant(DATA[["x", "w"]].to_numpy()), np.ones((600, 3))
    offered[:, [0, 2]] = DATA[["has_a", "has_c"]]
    res = SGMLMoE(DATA.y.to_numpy(), x, 1, available=offered).fit()
    assert_allclose(res.predict(x, available=offered), expected.predict(), atol=1e-8)
    assert res.predict(x[:2], available=[[0, 0, 0], [1, np.nan, 1]]).isna().all(axis=None)
    with pytest.raises(InputError, match="pass available="):
        res.predict(x)


@pytest.mark.parametrize(
    ("available", "message"),
    [
        ({"b": "has_a"}, "'b' was chosen where 'has_a' says"),
        ({"d": "has_a"}, "'d', which is not a class"),
        ({"a": "x"}, "'x' must be 1 and 0"),
        ("has_a", "must be a dict"),
        (np.ones((600, 2)), "one for each of the classes"),
    ],
)
def test_faults_in_availability_are_named(available, message):
    with pytest.raises(InputError, match=message):
        model(available=available)


def test_a_fixed_value_is_an_offset():
    binary = DATA.assign(y=DATA.y == "a")
    res = model(binary, n_experts=1, fixed={"expert1.True.w": 0.4}).fit()
    peer = sm.Logit(binary.y, sm.add_constant(DATA.x), offset=0.4 * DATA.w).fit(disp=0)
    assert_allclose(res.params, [*peer.params, 0.4])
    assert_allclose(res.bse, [*peer.bse, 0])
    assert_allclose([res.aic, res.bic], [peer.aic, peer.bic])
    assert np.isnan(res.pvalues.iloc[-1])
    assert "fixed" in str(res.summary())


def test_a_shared_fit_is_the_restricted_maximum():
    res, free = model(shared=["w"]).fit(), model()
    names = [n.replace(n[:7], "shared") if n.endswith(".w") else n for n in free.param_names]
    ties = (np.array(names)[:, None] == np.array(res.params.index)).astype(float)
    at = ties @ res.params.to_numpy()
    assert_allclose(free.loglike(at), res.llf)
    assert_allclose(free.score(at) @ ties, 0, atol=1e-5)
    expected = np.linalg.inv(ties.T @ free.information(at) @ ties)
    assert_allclose(res.cov_params(), expected, atol=1e-8)
    assert res.shares.is_monotonic_decreasing
    assert_allclose(res.aic, -2 * res.llf + 2 * 12)
    assert_allclose(res.dsc_path().aic[1], -2 * res.merge_to(1, refit=False).llf + 2 * 6)


@pytest.mark.parametrize("k", [1, 2])
def test_experts_with_fixed_values_keep_their_order_and_number(k):
    res = model(fixed={f"expert{k}.b.x": -2.0, f"expert{3 - k}.b.x": 2.0}).fit()
    assert res.params[f"expert{k}.b.x"] == -2
    assert res.shares.idxmin() == f"expert{k}"
    assert_allclose(res.model.loglike(res.params), res.llf)
    calls = res.dendrogram, res.select_experts, res.dsc_path, res.bootstrap_lrtest
    for call in (*calls, lambda: res.merge_to(1), lambda: res.model.sweep([1, 2])):
        with pytest.raises(InputError, match="fixed= gives values to particular experts"):
            call()


@pytest.mark.parametrize("groups", [None, "id"])
def test_sampling_weights_have_no_scale_and_give_sandwich_errors(groups):
    res = model(sampling_weights="size", groups=groups).fit(n_starts=1)
    other = model(sampling_weights=DATA["size"] * 1e9, groups=groups).fit(n_starts=1)
    assert_same_fit(res, other)
    assert_allclose(res.bic, other.bic)

    plain = model(groups=groups)
    weights = DATA["size"].to_numpy()[:: 3 if groups else 1]
    weights = weights / weights.mean()
    assert_allclose(res.llf, plain.loglikeobs(res.params) @ weights)
    scores = plain.score_obs(res.params) * weights[:, None]
    bread = np.linalg.inv(jacobian(lambda at: weights @ plain.score_obs(at), res.params))
    assert_allclose(res.cov_params(), bread @ scores.T @ scores @ bread, atol=1e-6)
    assert_allclose(res.predict(DATA, "posterior"), plain.predict(res.params, which="posterior"))


@pytest.mark.filterwarnings("ignore:simulate.. draws responses as in the population")
def test_sampling_weights_refuse_what_ignores_them():
    made = model(n_experts=1, sampling_weights=DATA["size"] / 7)
    res = made.fit()
    with pytest.raises(InputError, match="sampling_weights"):
        res.bootstrap_lrtest()
    assert_allclose(res.bootstrap(100, disp=False).bse, res.bse, rtol=0.25)
    pd.testing.assert_index_equal(res.simulate().index, DATA.index)
