"""Published choice models and flexmix's, from default arguments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import SGMLMoE, to_long
from moestat._api.handle import unwrap
from moestat._fitting.search.starts import Starts
from moestat._optimize.objective import NO_PENALTY, Objective
from tests.support import REFERENCE, quiet, real_data

LONG = {"case": "case", "alternative": "alternative"}


def read(name):
    return pd.read_csv(real_data(f"choice/{name}.csv"))


def test_a_panel_matches_flexmix():
    data = pd.read_csv(REFERENCE / "flexmix_choices.csv")
    peer = pd.read_csv(REFERENCE / "flexmix_choices_fit.csv", index_col="name").value
    res = SGMLMoE.from_choices(
        "chosen ~ 0 + price + time", data, case="trip", groups="id", gate="~ age"
    ).fit()
    assert_allclose(res.llf, peer.pop("llf"), atol=1e-5)
    assert_allclose(res.params, peer[res.params.index], atol=1e-3)
    assert_allclose(res.responsibilities.expert1, data.groupby("id").posterior1.first(), atol=1e-3)


def test_mlogits_mode_canada():
    data = read("modecanada").query("noalt == 4")
    by_bus = data.case[(data.alt == "bus") & (data.choice == 1)]
    res = SGMLMoE.from_choices(
        "choice ~ cost + freq",
        data,
        1,
        case="case",
        alternative="alt",
        by_alternative="~ income + I(ivt + ovt)",
        reference="car",
        subset=(data.alt != "bus") & ~data.case.isin(by_bus),
    ).fit()
    assert_allclose(res.llf, -1951.344, atol=1e-3)
    found = res.expert_params.expert1[["cost", "air.income", "train.I(ivt + ovt)"]]
    assert_allclose(found, [-0.02849715, 0.02824632, -0.01096877], rtol=1e-5)


def test_mlogits_risky_transport():
    res = SGMLMoE.from_choices(
        "choice ~ 0 + cost + risk + seats + noise + crowdness + convloc + clientele",
        read("riskytransport"),
        1,
        case="chid",
        alternative="mode",
        sampling_weights="weight",
    ).fit()
    assert_allclose(res.params.iloc[:2], [-0.009540895, -0.093907630], rtol=1e-5)


def test_apollos_mode_choice():
    modes = {1: "car", 2: "bus", 3: "air", 4: "rail"}
    long = to_long(read("apollo_mode").query("SP == 1"), "choice", modes)
    res = SGMLMoE.from_choices(
        "chosen ~ cost", long, 1, **LONG, by_alternative="~ time", available="av"
    ).fit()
    assert_allclose(res.llf, -5802.02, atol=5e-3)
    found = res.params[["expert1.cost", "expert1.rail.time"]]
    assert_allclose(found, [-0.052923, -0.004779], atol=1e-6)


@pytest.fixture(scope="module")
def swissmetro():
    wide = pd.read_csv(real_data("swissmetro.csv")).query("PURPOSE in (1, 3) and CHOICE > 0")
    long = to_long(wide, "CHOICE", {1: "train", 2: "sm", 3: "car"}, attributes=["AV", "TT", "CO"])
    pays = (long.GA == 0) | (long.alternative == "car")
    return long.assign(time=long.TT / 100, cost=long.CO * pays / 100)


def test_biogemes_logit(swissmetro):
    model = SGMLMoE.from_choices("chosen ~ time + cost", swissmetro, 1, **LONG, available="AV")
    res = model.fit(cov_type="HC0")
    assert_allclose(res.llf, -5331.252, atol=1e-3)
    assert_allclose(res.params.iloc[:2], [-1.277859, -1.083790], atol=2e-6)
    assert_allclose(res.bse.iloc[:2], [0.104, 0.0682], rtol=3e-3)
    assert (res.predict().car.to_numpy()[swissmetro.AV[2::3] == 0] == 0).all()


def test_biogemes_class_that_ignores_time(swissmetro):
    ties = {"shared": ["Intercept", "cost"], "fixed": {"expert1.time": 0}}
    model = SGMLMoE.from_choices("chosen ~ time + cost", swissmetro, **LONG, available="AV", **ties)
    res = model.fit()
    assert_allclose(res.llf, -5208.498, atol=1e-3)
    found = [res.shares.expert1, *res.params[["shared.cost", "expert2.time"]]]
    assert_allclose(found, [0.250792, -1.264065, -2.797932], atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cases", "n_experts", "llf"),
    [
        (750, 2, -790.916),  # gmnl's example stops at -792.86
        (4308, 1, -4958.649),
        (4308, 2, -4526.829),
        (4308, 3, -4298.028),
        (4308, 4, -4138.637),
        (4308, 5, -4028.362),
    ],
)
def test_electricity(cases, n_experts, llf):
    res = SGMLMoE.from_choices(
        "choice ~ 0 + pf + cl + loc + wk + tod + seas",
        read("electricity").query(f"chid <= {cases}"),
        n_experts,
        case="chid",
        alternative="alt",
        groups="id",
    ).fit()
    assert_allclose(res.llf, llf, atol=1e-3)


@pytest.fixture(scope="module")
def swiss_route():
    return SGMLMoE.from_choices(
        "chosen ~ tt + tc + hw + ch",
        to_long(read("swiss_route"), "choice"),
        **LONG,
        groups="ID",
        gate="~ commute + car_availability",
        shared=["Intercept"],
    )


def from_apollos_start(model):
    start = dict.fromkeys(model.param_names, 0.0)
    start |= {"expert1.hw": -0.0396, "expert2.hw": -0.0479}
    start |= {"expert1.ch": -0.7624, "expert2.ch": -2.1725, "gate2.Intercept": -0.0329}
    return model.fit(start)


def test_apollos_latent_classes_from_its_start(swiss_route):
    assert_allclose(from_apollos_start(swiss_route).llf, -1562.194, atol=1e-3)


@pytest.mark.slow
def test_swiss_route_has_a_higher_maximum(swiss_route):
    assert_allclose(swiss_route.fit().llf, -1549.335, atol=1e-3)


@pytest.mark.slow
def test_devoting_an_expert_to_cost_leads_there(swiss_route):
    """Other kinds of start reach it one time in ten, or less."""
    plain, rng = unwrap(swiss_route), np.random.default_rng(0)
    starts = Starts(Objective(plain.data.sample, 2, NO_PENALTY))
    lower = plain.read_params(from_apollos_start(swiss_route).params).theta
    shakes = [starts.perturbed(lower, turn, rng).theta for turn in [1, 2, 3, 4] * 4]
    with quiet():
        ends = [swiss_route.fit(plain.coordinates.to_user(each), alpha=0.1).llf for each in shakes]
    assert sum(llf > -1550 for llf in ends) >= 3
