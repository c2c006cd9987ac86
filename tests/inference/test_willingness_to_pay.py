"""Willingness to pay through transformations and interactions, and its table and plot."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import EffectWarning, EstimateTable, InputError, SGMLMoE
from tests.support.choices import delta_errors, model, trips


@pytest.fixture(scope="module")
def data():
    return trips(300).query("offered")


def one(data, terms, **options):
    return model(data, f"chosen ~ 0 + {terms}", 1, **options).fit()


def figures(res, *args, **options):
    return res.willingness_to_pay(*args, **options).loc["expert1", ["wtp", "se"]]


def mean(data, values):
    """Over each case's alternatives, then over the cases under their weights."""
    cases = data.assign(value=values).groupby("trip")[["value", "w"]].mean()
    return np.average(cases.value, weights=cases.w)


@pytest.mark.parametrize(
    "terms",
    [
        "scale(price) + time + seat",
        "I(-price / 100) + center(time) + seat",
        "bs(price, df=1, degree=1) + I(time / 60) + C(seat, Sum)",
    ],
)
def test_one_model_in_any_spelling_has_one_willingness_to_pay(data, terms):
    found, plain = (figures(one(data, each), "price") for each in (terms, "price + time + seat"))
    pd.testing.assert_frame_equal(found, plain, rtol=1e-5)


def test_a_named_term_keeps_its_coefficient_and_warns_of_its_unit(data):
    res = one(data, "scale(price) + np.log(time)")
    price, time = res.params
    with pytest.warns(EffectWarning, match=r"'scale\(price\)' alone.*'np.log\(time\)' value one"):
        assert_allclose(figures(res, "scale(price)", "np.log(time)").wtp, -time / price)


def test_a_price_with_two_levels_is_the_numeric_model_and_one_with_more_is_refused(data):
    two = data.assign(price=np.where(data.price > 3, 40, 10))
    res, plain = one(two, "C(price) + time"), figures(one(two, "price + time"), "price")
    assert_allclose(figures(res, "price"), plain, rtol=1e-5)
    with pytest.warns(EffectWarning, match="may not be money"):
        assert_allclose(figures(res, "C(price)"), plain / 30, rtol=1e-5)
    several = one(data.assign(price=data.price.round()), "C(price) + time")
    for name in ("price", "C(price)"):
        with pytest.raises(InputError, match="Fit the price as a number"):
            several.willingness_to_pay(name)


@pytest.mark.parametrize("at", ["overall", {"time": 20, "income": 2}])
def test_ratios_of_mean_slopes_and_their_errors_match_those_by_hand(data, at):
    formula = "chosen ~ 0 + price + price:income + time + I(time**2)"
    res = model(data, formula, sampling_weights="w", shared=["price:income"]).fit(n_starts=2)
    point = data if at == "overall" else data.assign(**at)
    time, income = mean(data, point.time), mean(data, point.income)

    def by_hand(b):
        each = [
            -(b[f"{k}.time"] + 2 * time * b[f"{k}.I(time ** 2)"])
            / (b[f"{k}.price"] + income * b["shared.price:income"])
            for k in ("expert1", "expert2")
        ]
        return np.r_[each, np.average(each, weights=[1, np.exp(b["gate2.Intercept"])])]

    found = res.willingness_to_pay("price", at=at)
    assert found.index.unique("attribute").tolist() == ["time"]
    assert_allclose(found.wtp, by_hand(res.params), rtol=1e-6)
    assert_allclose(found.se, delta_errors(res, by_hand), rtol=1e-4)
    draws = np.random.default_rng(1).multivariate_normal(res.params, res.cov_params(), 4000)
    values = [by_hand(dict(zip(res.params.index, b, strict=True))) for b in draws]
    limits = res.willingness_to_pay("price", at=at, method="simulation", alpha=0.2)
    gaps = limits[["ci_lower", "ci_upper"]] - np.quantile(values, [0.1, 0.9], axis=0).T
    assert (gaps.abs().max(axis=1) < 0.2 * found.se).all()


def test_an_alternative_is_valued_on_its_own_rows(data):
    res = one(data, "np.log(price)", by_alternative="~ np.log(time)")
    b, bus = res.expert_params.expert1, data.query("mode == 'bus'")
    ratio = -b["bus.np.log(time)"] / b["np.log(price)"]
    expected = ratio * (1 / bus.time).mean() / (1 / bus.price).mean()
    assert figures(res, "price").wtp["bus.time"] == pytest.approx(expected)
    at_mean = figures(res, "price", "bus.time", at="mean").wtp.item()
    assert at_mean == pytest.approx(ratio * bus.price.mean() / bus.time.mean())
    by_hand = figures(one(data, "np.log(price) + np.log(time):mode"), "price")
    pd.testing.assert_frame_equal(by_hand, figures(res, "price"), rtol=1e-5)


def test_an_attribute_inside_the_prices_term_is_still_valued(data):
    res = one(data, "I(price / time) + time")
    rate, time = res.params
    slope = time - rate * mean(data.assign(w=1), data.price / data.time**2)
    expected = -slope / rate / mean(data.assign(w=1), 1 / data.time)
    assert figures(res, "price").wtp.to_dict() == pytest.approx({"time": expected})


def test_prices_by_alternative_are_averaged_over_those_on_offer(data):
    res = one(data, "time", by_alternative="~ price")
    b = res.expert_params.expert1
    slope = mean(data.assign(w=1), b[data["mode"] + ".price"].to_numpy())
    assert_allclose(figures(res, "price").wtp, -b["time"] / slope)


def test_a_level_is_valued_with_its_interactions(data):
    res = one(data.assign(soft=data.seat == "soft"), "price + soft + I(1 * soft):income")
    b, found = res.expert_params.expert1, figures(res, "price", at={"income": 4})
    change = b["soft[T.True]"] + 4 * b["I(1 * soft):income"]
    assert found.wtp.to_dict() == pytest.approx({"soft[T.True]": -change / b["price"]})
    with pytest.raises(InputError, match="'income' is not an attribute"):
        res.willingness_to_pay("price", "income")
    with pytest.raises(InputError, match="Did you mean 'income'"):
        res.willingness_to_pay("price", at={"incme": 4})


def test_a_model_without_choice_data_uses_the_slopes_of_its_log_odds(data):
    res = SGMLMoE.from_formula("chosen ~ np.log(price) + time", data, 1).fit()
    _, price, time = res.params
    expected = -time / price / (1 / data.price).mean()
    assert_allclose(figures(res, "price", "time").wtp, expected)
    with pytest.warns(EffectWarning, match="depend on where the price's terms are 0"):
        res.willingness_to_pay("price")


def test_without_rows_plain_terms_work_and_the_others_say_so(data):
    whole = one(data, "price + np.log(time) + C(seat)")
    bare = copy.copy(whole)
    bare.remove_data()
    assert figures(bare, "price", "seat").equals(figures(whole, "price", "C(seat)"))
    with pytest.raises(InputError, match="needs the fitting rows"):
        bare.willingness_to_pay("price", "time")
    with pytest.warns(EffectWarning, match="not one unit of a variable"):
        assert "np.log(time)" in figures(bare, "price").index


def test_the_frame_has_a_table_and_a_plot_and_is_still_a_frame(data):
    plt = pytest.importorskip("matplotlib.pyplot")
    res = model(data, "chosen ~ 0 + price + time + seat").fit(alpha="evidence", n_starts=1)
    found = pickle.loads(pickle.dumps(res.willingness_to_pay("price", alpha=0.1)))
    assert isinstance(found, pd.DataFrame)
    assert list(found.attrs) == ["note"]
    assert type(found.loc["overall"]) is pd.DataFrame
    assert len(found.plot.bar(y="wtp").patches) == len(found)

    table = found.table(digits=3, below="ci", stars=False, rename={"time": "Time & tide"})
    assert isinstance(table, EstimateTable)
    assert all(text in table.as_latex() for text in ("shrunk", r"Time \& tide", r"90\%"))
    own = found.loc["expert2", "time"]
    shown = table.to_frame().xs("Time & tide", level="term").iloc[:, 1].tolist()
    assert shown == [f"{own.wtp:.3f}", f"[{own.ci_lower:.3f}, {own.ci_upper:.3f}]"]

    ax = found.plot_intervals().axes[0]
    assert_allclose(np.concatenate([line.get_xdata() for line in ax.lines[1:]]), found.wtp)
    assert "shrunk" in ax.get_xlabel()
    plt.close("all")


def test_no_star_contradicts_a_simulated_interval(data):
    wtp = one(data, "price + time").willingness_to_pay("price", method="simulation")
    assert "***" in wtp.table().to_frame().iloc[0, 0]
    wtp["ci_lower"], wtp["ci_upper"] = -9.0, 9.0
    assert "*" not in wtp.table().to_frame().iloc[0, 0]
    assert "nan" not in str(wtp.table(below="pvalue"))


def test_a_ratio_of_any_size_does_not_set_the_axis():
    rng = np.random.default_rng(0)
    long = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["price", "time"])
    long = long.assign(case=long.index // 2, id=long.index // 20)
    utility = np.where(long["id"] < 120, -2 * long["price"] - long["time"], 2 * long["time"])
    utility = (utility + rng.gumbel(size=4000)).reshape(-1, 2)
    long["y"] = (utility == utility.max(axis=1, keepdims=True)).ravel()
    res = SGMLMoE.from_choices("y ~ 0 + price + time", long, 2, case="case", groups="id").fit()
    with pytest.warns(EffectWarning, match="cannot be told from 0 in expert2"):
        wtp = res.willingness_to_pay("price")
    low, high = wtp.plot_intervals().axes[0].get_xlim()
    assert -1 < low < wtp["ci_lower"].iloc[0] and 0 < high < 1 < abs(wtp["wtp"].iloc[1])
