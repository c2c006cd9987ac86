"""Willingness to pay, and each person's coefficients."""

import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from moestat import EffectWarning, InputError, SGMLMoE
from tests.support import quiet
from tests.support.choices import by_the_book, delta_errors, model, trips


@pytest.fixture(scope="module")
def many():
    return trips(500)


@pytest.fixture(scope="module")
def res(many):
    return model(many, gate="~ age", shared=["Intercept"], sampling_weights="w").fit(n_starts=2)


def value_of_time(params, people):
    """Each expert's and overall, for one set of parameters or for a frame of them."""
    each = [-params[f"expert{k}.time"] / params[f"expert{k}.price"] for k in (1, 2)]
    logits = np.multiply.outer(people.age.to_numpy(), np.asarray(params["gate2.age"]))
    second = np.average(expit(logits + np.asarray(params["gate2.Intercept"])), 0, people.w)
    return np.array([*each, (1 - second) * each[0] + second * each[1]])


def test_ratios_and_their_errors_allow_for_the_shares(res, many):
    people, table = many.drop_duplicates("person"), res.willingness_to_pay("price", alpha=0.1)
    assert list(table.loc["overall"].index) == ["time", "bus.Intercept", "car.Intercept"]
    time = table.xs("time", level="attribute")
    assert_allclose(time.wtp, value_of_time(res.params, people), rtol=1e-5)
    assert_allclose(time.se, delta_errors(res, lambda at: value_of_time(at, people)), rtol=1e-5)
    assert_allclose(time.ci_upper - time.wtp, 1.644854 * time.se, rtol=1e-6)
    assert (table.note == "").all()


def test_simulated_limits_are_those_of_normal_draws(res, many):
    draws = np.random.default_rng(5).multivariate_normal(res.params, res.cov_params(), 20_000)
    values = value_of_time(pd.DataFrame(draws, columns=res.params.index), many[::12])
    table = res.willingness_to_pay("price", "time", method="simulation", alpha=0.1)
    gaps = table[["ci_lower", "ci_upper"]] - np.quantile(values, [0.05, 0.95], axis=1).T
    assert (gaps.abs().max(axis=1) < 0.15 * table.se).all()
    delta = res.willingness_to_pay("price", "time", alpha=0.1)
    assert ((table.ci_lower - delta.ci_lower).abs() > 0.3 * table.se).any()  # a ratio is skewed
    assert table.equals(res.willingness_to_pay("price", "time", method="simulation", alpha=0.1))


def test_draws_move_the_shares(many):
    fixed = {"price": -1, "expert1.time": -0.1, "expert2.time": 0.05}
    res = model(many, "chosen ~ 0 + price + time", fixed=fixed).fit(n_starts=1)
    table = res.willingness_to_pay("price", method="simulation")[["ci_lower", "ci_upper"]]
    shares = res.shares_conf_int().loc["expert2", ["ci_lower", "ci_upper"]]
    assert_allclose(table, [[-0.1, -0.1], [0.05, 0.05], -0.1 + 0.15 * shares], atol=5e-4)


@pytest.mark.parametrize("method", ["delta", "simulation"])
def test_a_price_that_cannot_be_divided_by_is_noted(long, method):
    noise = long.assign(fee=np.random.default_rng(0).normal(size=len(long)), rebate=-long.price)
    for formula, price, note, words in [
        ("0 + fee + time", "fee", "price near 0", "cannot be told from 0 in expert1"),
        ("0 + rebate + time", "rebate", "price above 0", "is positive in expert1"),
    ]:
        res = model(noise, f"chosen ~ {formula}", 1).fit()
        with pytest.warns(EffectWarning, match=words):
            assert list(res.willingness_to_pay(price, method=method).note) == [note] * 2
    res = model(long, fixed={"expert2.price": 0}).fit(n_starts=1)
    with pytest.warns(EffectWarning, match="fixed at 0 in expert2"):
        table = res.willingness_to_pay("price", "time", method=method)
    assert list(table.isna().sum(axis=1)) == [0, 4, 4]


def test_the_note_follows_the_level(long):
    res = model(long, n_experts=1).fit()
    p = res.pvalues["expert1.price"]
    with quiet():
        notes = [res.willingness_to_pay("price", alpha=a).note.iloc[0] for a in (p / 2, 0.05)]
    assert notes == ["price near 0", ""]


def test_each_alternative_may_have_its_own_price(long):
    res = model(long, "chosen ~ time", 1, by_alternative="~ price").fit()
    table, own = res.willingness_to_pay("bus.price").loc["expert1"], res.expert_params.expert1
    assert_allclose(table.wtp, -own[["time", "bus.Intercept"]] / own["bus.price"])
    for arguments, message in [
        (["tiem"], "Did you mean 'time'"),
        (["time", ["cost"]], "'cost' is not a term"),
        (["time", "time"], "no coefficient besides"),
    ]:
        with pytest.raises(InputError, match=message):
            res.willingness_to_pay(*arguments)


def test_a_yes_or_no_to_a_bid_gives_its_median():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"bid": rng.uniform(0, 10, 500)})
    data["yes"] = 4 + rng.logistic(size=500) > data.bid
    res = SGMLMoE.from_formula("yes ~ bid", data, 1).fit()
    peer = sm.Logit(data.yes, sm.add_constant(data.bid)).fit(disp=0).params
    assert_allclose(res.willingness_to_pay("bid").wtp, -peer.const / peer.bid, rtol=1e-6)


def test_only_a_gate_with_covariates_needs_the_rows(res, many):
    constant = model(many).fit(n_starts=1)
    for whole, lost in [(constant, []), (res, ["overall"])]:
        bare = copy.copy(whole)
        bare.remove_data()
        found, expected = (
            each.willingness_to_pay("price", "time", method="simulation") for each in (bare, whole)
        )
        assert_allclose(found.wtp, expected.wtp)
        pd.testing.assert_frame_equal(found.drop(lost), expected.drop(lost))
    assert found.note.iloc[-1] == "no error without the rows"
    assert np.isnan(found.ci_lower.iloc[-1])
    with pytest.raises(InputError, match=r"individual_params\(\) needs the fitting rows"):
        bare.individual_params()


def test_barycentres_have_ratios_but_no_limits(res):
    table = res.merge_to(1, refit=False).willingness_to_pay("price", method="simulation")
    assert table.wtp.notna().all()
    assert table.ci_lower.isna().all()
    assert table.note.str.startswith("no error").all()


def test_a_persons_coefficients_are_the_posterior_mean(fitted, long):
    gate, within = by_the_book(long, fitted.params)
    joint = within.loc[long.index[long.chosen]].groupby(long.person).prod()
    joint *= gate.groupby(long.person).first()
    found = fitted.individual_params()
    prices = fitted.params[["expert1.price", "expert2.price"]].to_numpy()
    pd.testing.assert_series_equal(
        found.price, joint @ prices / joint.sum(axis=1), check_names=False
    )
    assert_allclose(found["bus.income"], fitted.params["shared.bus.income"])
