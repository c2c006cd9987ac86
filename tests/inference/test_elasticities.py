"""Elasticities and semi-elasticities, against statsmodels and differences of predictions."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from moestat import SGMLMoE
from tests.support import survey
from tests.support.choices import delta_errors, model, trips


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@pytest.mark.parametrize("method", ["eyex", "dyex", "eydx"])
def test_one_expert_has_logits(method, at):
    """MNLogit is no reference: it multiplies each class, not each variable, by a column."""
    data = survey(300)
    endog, exog = data.y == "b", sm.add_constant(data[["x", "w"]] + 1)
    ours = SGMLMoE(endog, exog, 1).fit().get_margeff(at, method)
    theirs = sm.Logit(endog, exog).fit(disp=0, tol=1e-12).get_margeff(at, method)
    assert_allclose(ours.margeff.iloc[:, 1], theirs.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_se.iloc[:, 1], theirs.margeff_se, rtol=1e-5)
    assert ours.summary_frame().columns[0] == theirs.summary_frame().columns[0]


def log_change(res, params, up, down, which, aggregate, weights, cases=slice(None)):
    """Between two frames: of the mean probability, or the mean of it where there is one."""
    pair = [res.model.predict(params, each, which).to_numpy() for each in (up, down)]
    if aggregate:
        return np.log(weights @ pair[0] / (weights @ pair[1]))
    ratios = np.ma.masked_equal(pair[0], 0) / pair[1]
    return np.ma.average(np.ma.log(ratios)[cases], 0, weights[cases]).filled(np.nan)


@pytest.fixture(scope="module")
def mixture():
    data = survey(400).assign(n=np.arange(400) % 3 + 1)
    data["open"] = (data.y == "a") | (data.index % 4 > 0)
    options = {"gate": "~ z + w + g", "freq_weights": "n", "available": {"a": "open"}}
    made = SGMLMoE.from_formula("y ~ x + x:w + np.log(w) + g", data, **options)
    return data, made.fit(n_starts=1, alpha=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("aggregate", [False, True])
@pytest.mark.parametrize("which", ["prob", "gate", "expert"])
def test_a_mixtures_are_slopes_of_log_predictions(mixture, which, aggregate):
    data, res = mixture
    frames = [data.assign(w=data.w * np.exp(step)) for step in (1e-3, -1e-3)]
    levels = [data.assign(g=level) for level in "qp"]
    options = which, aggregate, data.n.to_numpy()

    def effects(params):
        slope = log_change(res, params, *frames, *options) / 2e-3
        return [slope, log_change(res, params, *levels, *options)]

    found = res.get_margeff(method="eyex", variables=["w", "g"], which=which, aggregate=aggregate)
    assert_allclose(found.margeff[:2], effects(res.params), rtol=1e-4)
    assert_allclose(found.margeff_se[:2], delta_errors(res, effects), rtol=1e-3)


@pytest.mark.parametrize("aggregate", [False, True])
def test_own_and_cross_elasticities_count_the_cases_that_offer_both(aggregate):
    long = trips()
    res = model(long, "chosen ~ price + time + seat", sampling_weights="w").fit(n_starts=1)
    bus = long["mode"] == "bus"
    frames = [long.assign(price=long.price * np.exp(step * bus)) for step in (1e-3, -1e-3)]
    levels = [long.assign(seat=long.seat.mask(bus, level)) for level in ("soft", "hard")]
    options = "prob", aggregate, long.w[bus].to_numpy(), long.offered[bus].to_numpy()

    def elasticity(params):
        return log_change(res, params, *frames, *options) / 2e-3

    found = res.get_margeff(method="eyex", aggregate=aggregate)
    assert_allclose(found.margeff.loc["bus.price"], elasticity(res.params), rtol=1e-4)
    assert_allclose(found.margeff_se.loc["bus.price"], delta_errors(res, elasticity), rtol=1e-3)
    change = log_change(res, res.params, *levels, *options)
    assert_allclose(found.margeff.loc["bus.seat[soft]"], change)


def test_a_probability_that_rounds_to_zero_keeps_its_elasticity():
    long = trips().assign(offered=True)
    res = model(long, n_experts=1).fit()
    found = res.get_margeff(method="eyex", atexog={"bus.price": 1e4}).margeff.loc["bus.price"]
    assert_allclose(found, [0, 1e4 * res.params["expert1.price"], 0], atol=1e-9)


def test_alternatives_that_never_meet_have_no_cross_elasticity():
    long = trips()
    long["mode"] = long["mode"].mask((long["mode"] == "bus") & (long.trip % 2 == 0), "tram")
    found = model(long, n_experts=1).fit().get_margeff(method="eyex", variables=["tram.price"])
    assert list(found.margeff.columns[found.margeff.isna().any()]) == ["bus"]
    assert found.margeff_se.isna().equals(found.margeff.isna())
    text = str(pickle.loads(pickle.dumps(found)).summary())
    assert all(words in text for words in ("Elasticities", "d(lny)/d(lnx)", "never on offer"))
