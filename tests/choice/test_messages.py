"""Faults in choice data and in its options are named."""

import numpy as np
import pytest

from moestat import InputError, MoestatWarning, SeparationWarning
from tests.choice.support import model, trips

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
        (LONG.assign(chosen="car"), {}, r"I\(chosen == mode\)"),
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


def test_a_fixed_value_has_no_test():
    res = model(LONG, n_experts=1, fixed={"expert1.time": 0}).fit()
    for test in (res.t_test, res.wald_test):
        with pytest.warns(MoestatWarning, match="fixed= holds all its parameters"):
            assert np.isnan(test("expert1.time = 1").pvalue)
    assert np.isclose(res.t_test("expert1.time = expert1.price").pvalue, res.pvalues.iloc[0])
