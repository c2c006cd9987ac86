"""A separation warning says where a class never occurs."""

import io

import numpy as np
import pandas as pd
import pytest

import moestat
from moestat import SeparationWarning, SGMLMoE


@pytest.fixture
def d():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "visits": rng.poisson(1, 300)})
    frame["y"], frame["town"] = rng.choice(list("abc"), 300), rng.choice(list("pqr"), 300)
    return frame.assign(flag=rng.integers(0, 2, 300), id=rng.integers(0, 60, 300))


def separated(formula, frame, **options):
    with pytest.warns(SeparationWarning) as caught:
        res = SGMLMoE.from_formula(formula, frame, 1, **options).fit()
    return res, str(caught[0].message)


@pytest.mark.parametrize("groups", [None, "id"])
@pytest.mark.parametrize(
    ("formula", "gone", "where"),
    [
        ("y ~ x + town", "town == 'p'", "town is 'p'"),
        ("y ~ town * x", "town == 'r'", "town is 'r'"),
        ("y ~ x + flag", "flag == 0", "flag is 0"),
        ("y ~ I(x > 1)", "x > 1", "I(x > 1) is True"),
        ("y ~ town * flag", "town == 'q' and flag == 1", "town is 'q' and flag is 1"),
        ("y ~ x + visits", "visits > 0", "visits > 0"),
    ],
)
def test_the_absent_class_is_named_with_its_level(d, formula, gone, where, groups):
    _, message = separated(formula, d.query(f"not (y == 'b' and {gone})"), groups=groups)
    assert f"In these rows class 'b' never occurs where {where}. Pool" in message


@pytest.mark.parametrize("term", ["x", "bs(x, df=3)"])
def test_a_threshold_is_a_round_number_in_the_gap(d, term):
    d = d[(d.x - 0.5).abs() > 0.05]
    d = d.assign(y=np.where(d.x > 0.5, "z", d.y))
    assert "class 'z' never occurs where x < 0.5." in separated(f"y ~ {term}", d)[1]


def test_no_variable_is_blamed_for_what_a_sum_does(d):
    d["v"] = np.random.default_rng(1).normal(size=300)
    assert "never" not in separated("y ~ x + v", d.assign(y=d.x + d.v > 0))[1]


def test_rows_of_no_weight_do_not_hide_the_cause(d):
    d["w"] = 1 - ((d.y == "b") & (d.town == "p"))
    assert "town is 'p'" in separated("y ~ town", d, freq_weights="w")[1]


@pytest.mark.parametrize("remove_data", [False, True])
def test_the_note_survives_saving(d, remove_data):
    res, _ = separated("y ~ town", d.query("not (y == 'b' and town == 'p')"))
    res.save(file := io.BytesIO(), remove_data=remove_data)
    text = str(moestat.load(io.BytesIO(file.getvalue())).summary())
    assert text == str(res.summary())
    assert "town is 'p'" in " ".join(text.split())
