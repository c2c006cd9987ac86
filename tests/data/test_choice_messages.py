"""Faults in choice data and in its options are named."""

import io
import zipfile

import numpy as np
import pytest

from moestat import InputError, MoestatWarning, SelectionWarning, SeparationWarning, load
from tests.support.choices import model, trips

LONG = trips(30).assign(offered=True)
FIRST = LONG.trip == 107  # rows 21 to 23, of person 1


def changed(name, values):
    column = LONG[name].tolist()
    column[21:24] = np.broadcast_to(values, 3).tolist()
    return LONG.assign(**{name: column})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed("chosen", False), {}, "No alternative is chosen in the case 107"),
        (changed("chosen", [True, True, False]), {}, "More than one .* in the case 107"),
        (changed("offered", ~LONG.chosen[FIRST]), {}, "unavailable in the case 107"),
        (changed("offered", False), {}, "unavailable in the case 107"),
        (changed("mode", ["air", "car", "car"]), {}, "'car' is listed twice in the case 107"),
        (changed("person", [1, 1, 2]), {}, "'person'.* several values in the case 107"),
        (changed("trip", np.nan), {}, "'trip'.* is missing in 3 rows"),
        (changed("time", [1, np.nan, 2]), {"missing": "raise"}, "cases: 1 in column 'time'"),
        (changed("time", np.inf), {}, "'time' is inf"),
        (changed("w", [1, 2, 3]), {"sampling_weights": "w"}, "'w'.* in the case 107"),
        (changed("w", 9), {"sampling_weights": "w"}, "'w'.* varies within the group 1"),
        (changed("w", -1), {"sampling_weights": "w"}, "'w'.* not negative"),
        (LONG.assign(trip=LONG.trip % 4), {}, r"case=\['person', 'trip'\]"),
        (LONG.assign(trip=LONG.index), {}, "a row for each case and alternative"),
        (LONG.assign(offered=2), {}, "'offered'.* must be 1 and 0"),
        (LONG.assign(chosen="car"), {}, r"chosen == value.*column of alternatives"),
        (LONG, {"formula": "mode ~ price"}, "the column that marks the chosen row"),
        (LONG, {"formula": "chosen ~ price | income"}, "by_alternative=.~ (income|time)"),
        (LONG, {"formula": "chosen ~ price | 0 | time"}, "by_alternative=.~ (income|time)"),
        (LONG, {"formula": "chosen ~ price*income"}, "'income' never varies.*by_alternative="),
        (LONG, {"formula": "chosen ~ price + I(price + age)"}, "combination of 'price'"),
        (LONG, {"formula": "chosen ~ price + mode"}, "do not determine 'mode"),
        (LONG, {"by_alternative": "~ price"}, "do not determine 'price', 'air.price'"),
        (LONG, {"by_alternative": "chosen ~ age"}, "by_alternative has no response"),
        (LONG, {"by_alternative": "~ age", "alternative": None}, "need alternative="),
        (LONG, {"gate": "~ price"}, "'price' has several values in the cases 100"),
        (LONG, {"gate": "~ income"}, "constant within each group.*'income'"),
        (LONG, {"reference": "cars"}, "Did you mean 'car'"),
        (LONG, {"case": "trips"}, "no column 'trips'"),
        (LONG, {"available": {"car": "offered"}}, "available must name one column"),
        (LONG, {"shared": ["prise"]}, "Did you mean 'price'"),
        (LONG, {"shared": ["price", "time", "Intercept"]}, "experts cannot differ"),
        (LONG, {"fixed": {"expert3.time": 0}}, "not a parameter"),
        (LONG, {"fixed": {"gate1.Intercept": 0}}, "not a parameter"),
        (LONG, {"fixed": {"expert1.time": np.nan}}, "a finite number"),
        (LONG, {"fixed": {"time": 0, "shared.time": 1}}, "two values"),
        (LONG, {"fixed": {"expert2.time": 0}, "shared": "time"}, "Fix 'shared.time'"),
        (LONG, {"fixed": {"time": 0, "price": 0, "Intercept": 0}, "n_experts": 1}, "nothing"),
        (LONG, {"freq_weights": "w", "sampling_weights": "w"}, "not both"),
    ],
)
def test_the_error_names_the_fault(data, options, message):
    with pytest.raises(InputError, match=message):
        model(data, **options)


@pytest.mark.parametrize(
    "chosen", [LONG.chosen.astype(float), LONG.chosen.map({True: "Yes", False: "no"})]
)
def test_the_response_has_several_spellings(chosen):
    assert (model(LONG.assign(chosen=chosen)).endog == model(LONG).endog).all()


def test_the_response_may_name_the_choice():
    named = LONG.assign(took=LONG["mode"][LONG.chosen].repeat(3).to_numpy())
    assert (model(named, "I(took == mode) ~ price").endog == model(LONG).endog).all()
    assert model(named.assign(took=named.took.mask(FIRST)), "I(took == mode) ~ price").nobs == 119


def test_separation_names_its_cause():
    cheapest = LONG.price == LONG.groupby("trip").price.transform("min")
    with pytest.warns(SeparationWarning, match="always has the least price"):
        model(LONG.assign(chosen=cheapest), n_experts=1).fit()
    others = LONG[~LONG.trip.isin(LONG.trip[LONG.chosen & (LONG["mode"] == "bus")])]
    with pytest.warns(SeparationWarning, match="'bus' is never chosen"):
        model(others, n_experts=1).fit()


BUS, CAR = LONG["mode"] == "bus", LONG["mode"] == "car"
TOOK_BUS, SOME = (LONG.chosen & BUS).groupby(LONG.trip).transform("any"), LONG.trip % 2 == 0
OWN, GENERIC = {"by_alternative": "~ v"}, {"formula": "chosen ~ price + v"}


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (np.where(SOME & ~TOOK_BUS, "far", "near"), OWN, "'bus' never occurs where v is 'far'"),
        (LONG.income + 10 * ~TOOK_BUS, OWN, r"'bus' never occurs where v > \d"),
        (LONG.time + 99 * (CAR & ~LONG.chosen), OWN, "'car' is never chosen where its v > "),
        (LONG.time + 99 * (CAR & LONG.chosen), OWN, "'car' is always chosen where its v > "),
        (LONG.time.mask(CAR, 0 - (SOME & LONG.chosen).astype(int)), OWN, "always .* its v < 0"),
        (LONG.seat.mask(SOME & ~LONG.chosen, "bad"), GENERIC, "v is 'bad' is never chosen"),
        (LONG.seat.mask(SOME & LONG.chosen, "top"), GENERIC, "v is 'top' is always chosen"),
    ],
)
def test_separation_is_traced_to_any_kind_of_term(values, options, cause):
    with pytest.warns(SeparationWarning, match=f"In these rows [^;]*{cause}[^;]*$"):
        model(LONG.assign(v=values), n_experts=1, **options).fit()


def test_selection_says_that_it_cannot_honour_sampling_weights():
    res = model(LONG, sampling_weights="w").fit(alpha=1, n_starts=1)
    with pytest.warns(SelectionWarning) as caught:
        selection = res.select_experts()
    assert any("cannot honour sampling_weights" in str(each.message) for each in caught)
    assert "sampling_weights" in str(selection.summary())


@pytest.mark.parametrize("cases", [20, 120])
def test_labels_of_single_rows_are_not_saved_without_data(cases):
    data = LONG[: 3 * cases].assign(mode=lambda d: "offer-" + d.index.astype(str))
    res, file = model(data, "chosen ~ 0 + price", 1).fit(), io.BytesIO()
    res.save(file, remove_data=True)
    with zipfile.ZipFile(io.BytesIO(file.getvalue()[file.getvalue().index(b"PK\x03\x04") :])) as z:
        assert not any(b"offer-" in z.read(name) for name in z.namelist())
        arrays = [np.load(z.open(name)) for name in z.namelist() if name != "state.json"]
    assert all(np.count_nonzero(each) < cases for each in arrays)
    loaded = load(io.BytesIO(file.getvalue()))
    assert loaded.predict(data[:9]).equals(res.predict(data[:9]))
    assert (loaded.nobs, loaded.bic, loaded.llnull) == (res.nobs, res.bic, res.llnull)
    assert f"{3 * cases}" in str(loaded.summary())


def test_a_fixed_value_has_no_test():
    res = model(LONG, n_experts=1, fixed={"expert1.time": 0}).fit()
    for test in (res.t_test, res.wald_test):
        with pytest.warns(MoestatWarning, match="fixed= holds all its parameters"):
            assert np.isnan(test("expert1.time = 1").pvalue)
    assert np.isclose(res.t_test("expert1.time = expert1.price").pvalue, res.pvalues.iloc[0])
