"""Mean predictions, scenarios and consumer surplus, against sums by hand and finite differences."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from moestat import AverageWarning, EffectWarning, InputError, SGMLMoE
from tests.support.choices import by_the_book, delta_errors, model, utilities

CHANGES = ["change", "change_se", "change_lower", "change_upper"]


def dearer(long, by=1.0):
    return long.assign(price=long.price + by * (long["mode"] == "car"))


def no_bus(long):
    """The bus is withdrawn wherever something else is on offer."""
    others = (long.offered & (long["mode"] != "bus")).groupby(long.trip).transform("any")
    return long[(long["mode"] != "bus") | ~others]


@pytest.fixture(scope="module")
def weighted(long):
    options = {"by_alternative": "~ income + time", "gate": "~ age", "sampling_weights": "w"}
    return model(long, "chosen ~ price", shared=["price"], **options).fit()


@pytest.fixture(scope="module")
def unlabelled(long):
    return model(long, "chosen ~ 0 + price + time", shared=["price"]).fit()


def shares_by_hand(long, params, weights="w"):
    gate, within = by_the_book(long, params)
    totals = ((gate * within).sum(axis=1) * long[weights]).groupby(long["mode"]).sum()
    return totals / totals.sum()


def gains_by_hand(new, base, params):
    def log_sums(long, k):
        long = long[long.offered]
        own = utilities(long, params, [f"expert{k}", "shared"])
        return np.log(np.exp(own).groupby(long.trip).sum()) / -params["shared.price"]

    return np.column_stack([log_sums(new, k) - log_sums(base, k) for k in (1, 2)])


def surplus_by_hand(new, base, params):
    gains = gains_by_hand(new, base, params)
    gate = by_the_book(base, params)[0].groupby(base.trip).first().to_numpy()
    gains = np.column_stack([gains, (gate * gains).sum(axis=1)])
    return np.average(gains, axis=0, weights=base.groupby("trip").w.first())


@pytest.mark.long
def test_shares_changes_and_their_errors_match_sums_by_hand(long, weighted):
    some = long[long.person < 30]
    frames = {"today": some, "cut": no_bus(dearer(some)).sample(frac=1, random_state=0)}
    table = weighted.scenarios(frames)
    assert table.index.names == ["scenario", "mode"]
    assert list(table) == ["share", "se", "ci_lower", "ci_upper", *CHANGES]

    def by_hand(params):
        today, cut = (shares_by_hand(each, params) for each in frames.values())
        return np.array([np.r_[today, cut], np.r_[today - today, cut - today]]).T

    assert_allclose(table[["share", "change"]], by_hand(weighted.params), atol=1e-12)
    assert_allclose(table[["se", "change_se"]], delta_errors(weighted, by_hand), atol=1e-7)
    assert_allclose(table.change_upper - table.change, 1.959964 * table.change_se, atol=1e-7)
    mean = weighted.get_prediction(some, average=True).summary_frame()
    assert_allclose(mean, table.loc["today"].iloc[:, :4])


@pytest.mark.parametrize("which", ["prob", "gate", "expert"])
def test_an_average_is_the_weighted_mean_of_the_predictions(long, weighted, which):
    each, w = weighted.predict(long, which), long.groupby("trip").w.first()
    for data, agg_weights, weights in [
        (None, None, w),
        (long, None, w),
        (long, 1, None),
        (long, w**2, w**2),
        (long, w.to_numpy() ** 2, w**2),
        (None, long.w.to_numpy() ** 2, w**2),
        (long.assign(v=5 - long.w), "v", 5 - w),
    ]:
        mean = weighted.get_prediction(data, which, average=True, agg_weights=agg_weights)
        assert mean.predicted.columns.equals(each.columns)
        assert_allclose(mean.predicted.loc["average"], np.average(each, 0, weights))
    table = weighted.scenarios({"a": None, "b": long}, which)
    assert_allclose(table.share.loc["b"], np.average(each, 0, w))
    assert_allclose(table[CHANGES], 0, atol=1e-12)


def test_one_expert_agrees_with_statsmodels():
    data = sm.datasets.spector.load_pandas().data
    weights = data.TUCE.to_numpy() / data.TUCE.mean()
    logit = sm.Logit.from_formula("GRADE ~ GPA + PSI", data).fit(disp=False)
    res = SGMLMoE.from_formula("GRADE ~ GPA + PSI", data, 1).fit(alpha=0)
    theirs, ours = (
        each.get_prediction(data, average=True, agg_weights=weights) for each in (logit, res)
    )
    assert_allclose(ours.predicted.iloc[0, 1], theirs.predicted, rtol=1e-5)
    assert_allclose(ours.se.iloc[0, 1], theirs.se, rtol=1e-4)
    with pytest.raises(InputError, match="from_choices"):
        res.consumer_surplus(data, data, "GPA")


@pytest.mark.long
def test_a_new_alternative_and_alternatives_that_share_slots(long, unlabelled):
    base = long[long.person < 15].assign(w=1)
    tram = base.assign(
        mode=base["mode"].where((base["mode"] != "air") | (base.trip % 2 == 0), "tram")
    )
    table = unlabelled.scenarios({"today": base, "tram": tram})
    assert table.loc[("today", "tram")].tolist() == [0] * 8
    assert_allclose(table.share.loc["tram"], shares_by_hand(tram, unlabelled.params))
    errors = delta_errors(unlabelled, lambda params: shares_by_hand(tram, params).to_numpy())
    assert_allclose(table.se.loc["tram"], errors, rtol=1e-5)
    within = unlabelled.scenarios({"today": base, "tram": tram}, "expert")
    assert_allclose(within.share.loc["tram"], unlabelled.predict(tram, "expert").mean())


def test_a_case_that_is_missing_in_one_scenario_leaves_all(long, weighted):
    holed, rest = dearer(long), long[long.trip != 105]
    holed.loc[holed.index[(holed.trip == 105) & holed.offered][0], "price"] = np.nan
    with pytest.warns(AverageWarning, match=r"missing value in 'b'.*1 of 480 cases \(105\)"):
        table = weighted.scenarios({"a": long, "b": holed})
    assert_allclose(table, weighted.scenarios({"a": rest, "b": dearer(rest)}))
    assert "105" in table.attrs["note"]
    with pytest.warns(AverageWarning, match="1 of 480"):
        mean = weighted.get_prediction(holed, average=True)
    assert_allclose(mean.predicted.iloc[0], table.share.loc["b"])
    expected = weighted.consumer_surplus(dearer(rest), rest, "price")
    for new, base in [(holed, long), (dearer(rest), long), (dearer(long), rest)]:
        with pytest.warns(AverageWarning, match="105"):
            assert_allclose(weighted.consumer_surplus(new, base, "price"), expected)


def test_other_cases_or_weights_are_never_compared_in_silence(long, weighted):
    old = long[long.age > 0]
    with pytest.warns(AverageWarning, match="'old' has other cases than 'all'"):
        table = weighted.scenarios({"all": long, "old": old})
    assert_allclose(table.share.loc["old"], shares_by_hand(old, weighted.params))
    with pytest.warns(AverageWarning, match="count equally. Add the column 'w'.*other weights"):
        weighted.scenarios({"a": long, "b": long.drop(columns="w")})


def test_rows_are_matched_by_their_index():
    data = sm.datasets.spector.load_pandas().data.assign(n=np.arange(32) % 3 + 1)
    res = SGMLMoE.from_formula("GRADE ~ GPA + PSI", data, 1, freq_weights="n").fit()
    holed = data.assign(GPA=data.GPA.mask(data.index == 3))[::-1]
    with pytest.warns(AverageWarning, match=r"1 of 32 rows \(3\)\.$"):
        table = res.scenarios({"a": data, "b": holed})
    assert_allclose(table.change, 0, atol=1e-12)
    rest = data.drop(3)
    assert_allclose(table.share.loc["a"], np.average(res.predict(rest), 0, rest.n))
    with pytest.warns(AverageWarning, match="other weights"):
        res.scenarios({"a": data, "b": data[::-1]}, agg_weights=data.n.to_numpy())


def test_bad_input_is_named(long, weighted):
    for call, message in [
        (lambda: weighted.scenarios([long]), "must be a dict"),
        (lambda: weighted.scenarios({"b": long.drop(columns="price")}), "In scenario 'b'.*price"),
        (lambda: weighted.scenarios({"b": long.assign(price=np.nan)}), "nothing to average"),
        (lambda: weighted.scenarios({"b": long.assign(w=-1)}), "not negative"),
        (lambda: weighted.scenarios({"b": long}, agg_weights="price"), "several values"),
        (
            lambda: weighted.scenarios({"b": long[::-1]}, agg_weights=[1] * 480),
            "or a Series indexed by the cases",
        ),
        (lambda: weighted.get_prediction(long, agg_weights="w"), "average=True"),
        (lambda: weighted.consumer_surplus(long.assign(trip=-long.trip), long, "price"), "common"),
        (lambda: weighted.consumer_surplus(long.assign(age=1), long, "price"), "'age' describes"),
        (lambda: weighted.consumer_surplus(long, long, "prize"), "price"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.long
def test_surplus_and_its_errors_match_log_sums_by_hand(long, weighted):
    base = long[long.person < 20]
    new = no_bus(dearer(base)).sample(frac=1, random_state=0)
    table = weighted.consumer_surplus(new, base, "price")
    assert list(table.index) == ["expert1", "expert2", "overall"]
    assert list(table) == ["surplus", "se", "ci_lower", "ci_upper"]
    assert_allclose(table.surplus, surplus_by_hand(new, base, weighted.params))
    errors = delta_errors(weighted, lambda params: surplus_by_hand(new, base, params))
    assert_allclose(table.se, errors, rtol=1e-5)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(rise=st.floats(-3, 3))
def test_a_rise_in_every_price_costs_just_that_and_moves_no_share(long, weighted, rise):
    new = long.assign(price=long.price + rise)
    table = weighted.consumer_surplus(new, None, "price")
    assert_allclose(table[["surplus", "se"]], [[-rise, 0]] * 3, atol=1e-9)
    assert_allclose(weighted.scenarios({"a": long, "b": new})[CHANGES], 0, atol=1e-9)


@pytest.mark.parametrize("term", ["scale(price)", "I(price / 100)"])
def test_a_scaled_price_gives_money_even_without_the_rows(long, term):
    plain, scaled = (model(long, f"chosen ~ {x} + time", 1).fit(alpha=0) for x in ("price", term))
    expected = plain.consumer_surplus(dearer(long), long, "price")
    assert_allclose(scaled.consumer_surplus(dearer(long), long, "price"), expected, rtol=1e-4)
    scaled.remove_data()
    loaded = pickle.loads(pickle.dumps(scaled))
    assert_allclose(loaded.consumer_surplus(dearer(long), long, "price"), expected, rtol=1e-4)
    with pytest.warns(EffectWarning, match="may not be money"):
        scaled.consumer_surplus(dearer(long), long, term)


def test_each_case_has_its_own_value_of_money(long):
    res = model(long, "chosen ~ 0 + I(price / income) + time", 1).fit()
    base = long[long.offered]

    def by_hand(params):
        a, b = params
        new, old = (
            (a * each.price / each.income + b * each.time).groupby(each.trip).agg(logsumexp)
            for each in (dearer(base), base)
        )
        return np.full(2, ((new - old) * base.groupby("trip").income.first() / -a).mean())

    table = res.consumer_surplus(dearer(long), long, "price")
    assert_allclose(table.surplus, by_hand(res.params), rtol=1e-6)
    with pytest.raises(InputError, match="differs between new and base"):
        res.consumer_surplus(long.assign(income=2 * long.income), long, "price")


@pytest.mark.long
def test_money_must_have_one_value(long):
    for term in ["np.log(price)", "price + I(price**2)"]:
        res = model(long, f"chosen ~ {term} + time", 1).fit()
        for price in ["price", "air.price"]:
            with pytest.raises(InputError, match="not linear in"):
                res.consumer_surplus(dearer(long), long, price)
    res = model(long, "chosen ~ time", 1, by_alternative="~ price").fit()
    with pytest.raises(InputError, match=r"differs between the alternatives.*'air\.price'"):
        res.consumer_surplus(dearer(long), long, "price")
    air, car = (res.consumer_surplus(dearer(long), long, f"{m}.price") for m in ("air", "car"))
    ratio = res.params["expert1.car.price"] / res.params["expert1.air.price"]
    assert_allclose(air.surplus, ratio * car.surplus)


def test_a_doubtful_price_warns(long):
    noise = np.random.default_rng(0).normal(size=len(long))
    data = long.assign(rebate=-long.price, noise=noise)
    res = model(data, "chosen ~ rebate + noise + time", 1, fixed={"time": 0}).fit()
    for price, text in [
        ("rebate", "is positive"),
        ("noise", "told from 0"),
        ("time", "fixed at 0"),
    ]:
        with pytest.warns(EffectWarning, match=f"{text} in expert1"):
            table = res.consumer_surplus(data.assign(rebate=0.0), data, price)
        assert text in table.attrs["note"]
    assert table.isna().all(axis=None)


def test_tables_are_renamed_and_say_that_they_are_shrunk(long):
    res = model(long, n_experts=1).fit(alpha="evidence")
    names = {"expert1": "Everyone"}
    surplus = res.consumer_surplus(dearer(long), long, "price", rename=names)
    table = res.scenarios({1: long}, "expert", rename=names)
    assert list(surplus.index) == ["Everyone", "overall"]
    assert table.index[0] == (1, "Everyone", "air")
    mean = res.get_prediction(average=True).summary_frame()
    assert all("shrunk" in each.attrs["note"] for each in (surplus, table, mean))
    with pytest.raises(InputError, match="tram"):
        res.scenarios({1: long}, rename={"tram": "Tram"})


@pytest.mark.long
def test_a_history_reweights_the_experts_and_adds_to_the_errors(long, weighted):
    """People 0 to 5 have a history, and the other four have none."""
    base, past = long[long.person < 10], long[long.person < 6]
    new, first = dearer(base), base.groupby("trip").first()

    def by_hand(params):
        gate, within = by_the_book(base, params)
        seen = within.loc[past.index[past.chosen]].groupby(past.person).prod()
        gate *= seen.reindex(base.person[gate.index], fill_value=1.0).to_numpy()
        gate = gate.div(gate.sum(axis=1), axis=0)
        moved = (gate * (by_the_book(new, params)[1] - within)).sum(axis=1) * base.w
        gains = gains_by_hand(new, base, params) * gate.groupby(base.trip).first()
        totals = np.r_[moved.groupby(base["mode"]).sum(), gains.sum(axis=1) @ first.w]
        return totals / first.w.sum()

    table = weighted.scenarios({"a": base, "b": new}, history=past).loc["b"]
    surplus = weighted.consumer_surplus(new, base, "price", history=past).loc["overall"]
    assert_allclose(np.r_[table.change, surplus.surplus], by_hand(weighted.params))
    assert_allclose(np.r_[table.change_se, surplus.se], delta_errors(weighted, by_hand), rtol=1e-5)
    mean = weighted.get_prediction(new, average=True, history=past)
    assert_allclose(mean.summary_frame(), table.iloc[:, :4])
