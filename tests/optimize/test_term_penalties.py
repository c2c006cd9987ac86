"""The learnt penalty's precisions by term: base rates, invariance, separation and saved fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from moestat import SGMLMoE
from tests.reference.saved_v2_shrunk import numbers
from tests.support import REFERENCE, choices, quiet, survey


def test_one_huge_coefficient_does_not_weaken_the_penalty_on_the_others():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 31))
    y = 1 * (12 * x[:, 0] + 0.1 * x[:, 1:].sum(axis=1) + rng.logistic(size=2000) > 0)
    res = SGMLMoE(y, sm.add_constant(x), 1).fit(alpha="evidence")
    precisions = res.term_penalties["mean"]
    assert precisions["x1"] < 0.1 and precisions.iloc[2:].min() > 5


def test_a_rare_base_rate_is_kept():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 100))
    y = 1 * (-4 + 0.5 * x[:, 0] + rng.logistic(size=2000) > 0)
    res = SGMLMoE(y, sm.add_constant(x), 1).fit(alpha="evidence")
    assert res.predict().iloc[:, 1].mean() == pytest.approx(y.mean(), rel=0.01)


@pytest.mark.long
def test_the_one_taste_that_differs_is_named_and_covered():
    names, hits = [f"x{i}" for i in range(14)], []
    truth = np.r_[-0.4, -1, 0, [0.2] * 13, -1, 2.5, [0.2] * 13]
    for seed in range(30):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(1800, 15)), columns=["price", *names])
        data["case"], data["id"] = np.arange(1800) // 3, np.arange(1800) // 12
        second = (rng.random(150) < 0.4)[data["id"]]
        utility = -data.price + 2.5 * second * data.x0 + 0.2 * data[names[1:]].sum(axis=1)
        utility = (utility.to_numpy() + rng.gumbel(size=1800)).reshape(-1, 3)
        data["y"] = (utility == utility.max(axis=1, keepdims=True)).ravel()
        formula = "y ~ 0 + price + " + " + ".join(names)
        model = SGMLMoE.from_choices(formula, data, 2, case="case", groups="id")
        with quiet():  # in some samples the evidence prefers one expert
            res = model.fit(truth, alpha="evidence")
        low, high = res.conf_int().loc["expert2.x0"]
        hits.append(low < 2.5 < high)
        assert res.term_penalties["deviation"].idxmin() == "x0"
    assert np.mean(hits) >= 0.8


def test_separation_gets_a_note_and_no_warning():
    trips = sm.datasets.modechoice.load_pandas().data
    model = SGMLMoE.from_choices(
        "choice ~ gc + ttme", trips, 2, case="individual", alternative="mode", gate="~ hinc"
    )
    res = model.fit(alpha="evidence")
    assert "Separation" in str(pickle.loads(pickle.dumps(res)).summary())
    x = np.linspace(-2, 2, 80)
    selection = SGMLMoE.from_formula("y ~ x", {"x": x, "y": x > 0.1}, 1).select_experts()
    assert "Separation" in str(selection.results.summary())


def assert_same_fit(*models):
    first, second = (model.fit(alpha="evidence") for model in models)
    assert first.log_evidence == pytest.approx(second.log_evidence, abs=1e-3)
    assert_allclose(first.predict(), second.predict(), atol=1e-4)
    assert_allclose(first.term_penalties, second.term_penalties, rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "by_alternative"),
    [
        ("chosen ~ price + time:age", "~ time"),
        ("chosen ~ 0 + price + time:age", "~ time"),
        ("chosen ~ price", "~ time * age"),
        ("chosen ~ time", "~ seat + price + I(price**2)"),
        ("chosen ~ price * seat + I(price**2)", "~ age + I(age**2)"),
    ],
)
def test_origins_and_base_levels_do_not_matter_in_choices(formula, by_alternative):
    data = choices.trips()
    seat = pd.Categorical(data.seat, ["soft", "hard", "plush"])
    moved = data.assign(age=40 - 3 * data.age, price=data.price + 10, seat=seat)
    assert_same_fit(
        *(choices.model(each, formula, 1, by_alternative=by_alternative) for each in (data, moved))
    )


@pytest.mark.parametrize(
    "terms",
    ["I(x**2)", "I(x*x/100) + np.power(x, 3)", "np.square(x - 1)", "w + I(x*w)", "g*x + g*I(x**2)"],
)
def test_the_origin_of_a_polynomial_does_not_matter(terms):
    data, formula = survey(300), f"y ~ x + {terms}"
    frames = data, data.assign(x=data.x + 5)
    assert_same_fit(
        SGMLMoE.from_formula(formula, frames[0], 1), SGMLMoE.from_formula(formula, frames[1], 1)
    )


def test_tied_terms_have_no_precision():
    model = choices.model(choices.trips(), shared=["time"], fixed={"price": -1})
    table = model.fit(alpha="evidence").term_penalties
    assert table.loc["price"].isna().all()
    assert table.loc["time"].notna().tolist() == [False, True, False]


def test_a_model_of_intercepts_alone_has_nothing_to_learn():
    data = survey(200)
    res = SGMLMoE.from_formula("y ~ 1", data, 1).fit(alpha="evidence")
    assert res.penalties.isna().all() and "shrunk" in str(res.summary())
    assert_allclose(res.predict().mean(), data.y.value_counts(normalize=True).sort_index(), 1e-3)


@pytest.mark.parametrize("name", ["ordinary", "choices"])
def test_a_fit_of_format_2_keeps_its_three_precisions(name):
    content, expected, summary = pickle.loads((REFERENCE / "saved_v2_shrunk.pkl").read_bytes())[
        name
    ]
    loaded = pickle.loads(content)
    for each in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(numbers(each), expected, rtol=1e-8)
        assert str(each.summary()) == summary
        assert (each.term_penalties["mean"].dropna() == each.penalties["mean"]).all()
    assert np.isfinite(loaded.bootstrap(3).bse).all()


@pytest.mark.parametrize("alpha", ["evidence", 0])
def test_every_table_says_whether_it_is_shrunk(alpha):
    res = choices.model(choices.trips(), n_experts=1).fit(alpha=alpha)
    others = res.get_margeff(), res.get_prediction(), res.bootstrap(3)
    effects, prediction, draws = pickle.loads(pickle.dumps(others))
    tables = [res.summary(), res.summary2(), effects.summary(), prediction, draws.summary()]
    tables += [each.table(notes=False, title="Mine").as_latex() for each in (res, effects)]
    frames = [res.willingness_to_pay("price"), res.profiles(), res.shares_conf_int()]
    frames += [res.summary_frame(), effects.conf_int(), prediction.summary_frame()]
    said = [*map(str, tables), *(frame.attrs.get("note", "") for frame in frames)]
    assert ["shrunk" in text for text in said] == [alpha == "evidence"] * len(said)
