import ast
import re

import numpy as np
import pandas as pd
import pytest

from moestat import InputError, LabelWarning, to_long
from moestat._utils.errors import SizeError

EXPECTED = pd.DataFrame(
    {
        "case": [0, 0, 1, 1],
        "alternative": pd.Categorical(["bus", "car"] * 2),
        "chosen": [False, True, True, False],
        "price": [1, 3, 2, 4],
        "owner": [1, 1, 0, 0],
    }
)


@pytest.mark.parametrize(
    ("bus", "car", "options"),
    [
        ("price.bus", "price.car", {}),
        ("price_bus", "price_car", {}),
        ("BUS_price", "CAR_price", {}),
        ("price1", "price11", {"alternatives": {1: "bus", 11: "car"}}),
        ("price_bus", "price_car", {"alternatives": {1: "bus", 11: "car"}}),
        ("fare", "fuel", {"attributes": {"price": ["fare", "fuel"]}}),
        ("fare", "fuel", {"attributes": {"price": {"car": "fuel", "bus": "fare"}}}),
    ],
)
def test_the_usual_spellings(bus, car, options):
    took = [11, 1] if "alternatives" in options else ["car", "bus"]
    wide = pd.DataFrame({"took": took, car: [3, 4], bus: [1, 2], "owner": [1, 0]}, index=[7, 7])
    pd.testing.assert_frame_equal(to_long(wide, "took", **options), EXPECTED)


WIDE = pd.DataFrame(
    {"id": ["p", "q"], "took": ["bus", None], "wait_bus": [5, 6], "wait_air": [7, 8], "n": 1}
)
MODES = ["air", "bus", "car"]


def test_what_an_alternative_lacks_is_missing_unless_filled():
    long = to_long(WIDE, "took", MODES, case="id")
    np.testing.assert_array_equal(long.wait, [7, 5, np.nan, 8, 6, np.nan])
    assert list(long.id) == list("pppqqq")
    assert list(long.chosen.isna()) == [False] * 3 + [True] * 3
    scenario = to_long(WIDE, alternatives=MODES, fill={"wait": 0})
    assert list(scenario.wait) == [7, 5, 0, 8, 6, 0]
    assert "chosen" not in scenario


@pytest.mark.parametrize(
    ("wide", "options", "message"),
    [
        (WIDE.assign(took=[1, 2]), {"alternatives": None}, "If the choice is coded"),
        (WIDE.assign(took="tram"), {}, "holds 'tram'"),
        (WIDE, {"attributes": ["weit"]}, "Did you mean 'wait'"),
        (WIDE, {"attributes": {"wait": {"bus": "nothing"}}}, "no column 'nothing'"),
        (WIDE, {"case": "n"}, "must differ in every row"),
        (WIDE.assign(wait=0), {}, "two columns called 'wait'"),
        (WIDE.assign(bus_wait=0), {}, "Both 'wait_bus' and 'bus_wait'"),
    ],
)
def test_faults_are_named(wide, options, message):
    with pytest.raises(InputError, match=message):
        to_long(wide, "took", **{"alternatives": MODES} | options)


def advised(message, argument):
    return {argument: ast.literal_eval(re.search(rf"pass {argument}=(.*?[]}}])", str(message))[1])}


PRICES = pd.DataFrame({"price1": [1, 4], "price2": [2, 5], "price3": [3, 6]})


@pytest.mark.parametrize("codes", [[0, 1, 2], [2, 3, 4], ["opt0", "opt1", "opt2"], [0, 1]])
@pytest.mark.parametrize("options", [{}, {"fill": 0}])
def test_choices_and_columns_numbered_apart_are_refused(codes, options):
    n = len(codes)
    wide = pd.DataFrame({"took": codes} | {f"price{j}": j for j in range(1, n + 1)})
    with pytest.raises(InputError, match="numbered 1, 2") as caught:
        to_long(wide, "took", **options)
    long = to_long(wide, "took", **advised(caught.value, "alternatives"))
    assert list(long.price[long.chosen]) == list(range(1, n + 1))


def test_an_alternative_that_was_never_chosen_is_noticed():
    wide = PRICES.assign(took=[2, 1])
    with pytest.warns(LabelWarning, match="'price3'.*never chosen"):
        to_long(wide, "took")
    assert list(to_long(wide, "took", [1, 2, 3]).price) == [1, 2, 3, 4, 5, 6]
    assert list(to_long(wide, "took", [1, 2], attributes=["price"]).price) == [1, 2, 4, 5]


@pytest.mark.parametrize(
    "extra", [["car_owner"], ["timeBus", "timeCar"], ["x1", "x2"], ["a_bus_b", "a_car_b"]]
)
def test_columns_that_look_like_attributes_are_accounted_for(extra):
    wide = {"took": [1, 2], "price_bus": 1, "price_car": 2} | dict.fromkeys(extra, 3)
    with pytest.warns(LabelWarning, match=".*".join(extra)) as caught:
        long = to_long(wide, "took", {1: "bus", 2: "car"})
    quiet = to_long(wide, "took", {1: "bus", 2: "car"}, **advised(caught[0].message, "attributes"))
    pd.testing.assert_frame_equal(long, quiet)
    named = {"price": None, "new": {"car": extra[-1]}}
    long = to_long(wide, "took", {1: "bus", 2: "car"}, attributes=named, fill=0)
    assert list(long.new) == [0, 3, 0, 3]


def test_choices_without_columns_and_unused_fills_are_noticed():
    wide = pd.DataFrame({"took": [1, 2, 98, 99], "price1": 1, "price2": 2})
    with pytest.warns(LabelWarning, match="98, 99 have no columns"):
        to_long(wide, "took")
    assert len(to_long(wide.assign(took=wide.took.where(wide.took < 98)), "took")) == 8
    with pytest.warns(LabelWarning, match="Did you mean 'price'"):
        to_long(wide, "took", [1, 2, 98, 99], fill={"prize": 0})


@pytest.mark.parametrize("prefix", ["choice", "opt_", "Option "])
def test_choices_with_a_prefix(prefix):
    wide = PRICES.iloc[[0, 1, 0, 1]].assign(took=[f"{prefix}3", f"{prefix}1", f"{prefix}2", "none"])
    long = to_long(wide, "took", fill=0)
    assert list(long.price[long.chosen]) == [3, 4, 2, 0]
    assert list(long.alternative[long.chosen]) == list(wide.took)


@pytest.mark.parametrize(
    ("bus", "car", "choice", "alternatives"),
    [
        ("took_bus", "took_car", "took", None),
        ("bus.took", "car.took", "took", None),
        ("took_bus", "took_car", ["took_bus", "took_car"], None),
        ("took_bus", "took_car", ["took_car", "took_bus"], ["bus", "car"]),
        ("bus", "car", ["bus", "car"], None),
        ("bus", "car", ["car", "bus"], ["bus", "car"]),
        ("y1", "y2", "y", {1: "bus", 2: "car"}),
        ("rode", "drove", ["rode", "drove"], ["bus", "car"]),
        ("rode", "drove", {"bus": "rode", "car": "drove"}, None),
        ("rode", "drove", {"car": "drove", "bus": "rode"}, ["bus", "car"]),
    ],
)
def test_a_column_for_each_alternative_as_the_choice(bus, car, choice, alternatives):
    wide = {bus: [0, 1], car: [1, 0], "price_bus": [1, 2], "price_car": [3, 4], "owner": [1, 0]}
    pd.testing.assert_frame_equal(to_long(wide, choice, alternatives), EXPECTED)


def test_faulty_columns_of_choices():
    wide = PRICES.assign(y1=[1, 2], y2=[2, 3], y3=[3, 1])
    with pytest.raises(InputError, match=r"'y1' must be 1 and 0.*leave choice= out"):
        to_long(wide, "y")
    assert list(to_long(wide, alternatives=[1, 2, 3]).y) == [1, 2, 3, 2, 3, 1]
    with pytest.raises(InputError, match="Give one for each"):
        to_long(wide, ["y1", "y2"], [1, 2, 3])


def test_cases_keep_their_labels():
    wide = PRICES.assign(took=[3, 1], person=["q", "p"], task=7)
    for data in (wide, wide.set_index("person"), wide.set_index(["task", "person"])):
        for case in ("person", ["person", "task"]):
            assert list(to_long(data, "took", [1, 2, 3], case=case).person) == list("qqqppp")
    with pytest.raises(InputError, match="no column 'tusk'"):
        to_long(wide, "took", [1, 2, 3], case=["person", "tusk"])


@pytest.mark.parametrize(
    ("second", "fill", "levels"),
    [
        (["low", "mid", "high"], "low", ["low", "mid", "high"]),
        (["low", "mid", "high"], "absent", ["low", "mid", "high", "absent"]),
        (["low", "mid", "high"], None, ["low", "mid", "high"]),
        (["mid", "high", "top"], "low", ["low", "mid", "high", "top"]),
    ],
)
def test_levels_keep_their_order(second, fill, levels):
    wide = {
        "q1": pd.Categorical(["low"], ["low", "mid", "high"]),
        "q2": pd.Categorical(["high"], second),
    }
    q = to_long(wide, alternatives=[1, 2, 3], fill=fill).q
    assert list(q.cat.categories) == levels
    assert list(q.dropna()) == ["low", "high", *filter(None, [fill])]


def test_levels_in_conflicting_orders_are_noticed():
    wide = {"q1": pd.Categorical(["a"], ["b", "a"]), "q2": pd.Categorical(["a"], ["a", "b"])}
    with pytest.warns(LabelWarning, match="order their levels differently"):
        to_long(wide, alternatives=[1, 2])


@pytest.mark.parametrize(("n", "n_alternatives"), [(20_000, 20_000), (10**6, 1000)])
def test_what_cannot_fit_is_refused(n, n_alternatives):
    wide = pd.DataFrame({"took": np.arange(n) % n_alternatives, "price1": 1.0, "price2": 2.0})
    with pytest.raises(SizeError, match="Check that choice="):
        to_long(wide, "took", fill=0)
