import numpy as np
import pandas as pd
import pytest

from moestat import InputError, to_long

EXPECTED = pd.DataFrame(
    {
        "case": [0, 0, 1, 1],
        "alternative": pd.Categorical(["bus", "car"] * 2),
        "chosen": [False, True, True, False],
        "price": [1, 3, 2, 4],
        "car_owner": [1, 1, 0, 0],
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
    wide = pd.DataFrame({"took": took, car: [3, 4], bus: [1, 2], "car_owner": [1, 0]}, index=[7, 7])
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
