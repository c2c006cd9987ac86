"""Profiles against posterior-weighted means made with pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import InputError
from tests.support import fit, survey
from tests.support.choices import model, trips


def by_hand(members, values):
    weights = members.assign(overall=1.0)[values.notna()]
    return weights.T @ values.dropna().astype(float) / weights.sum()


def test_the_default_profile(res, data):
    found, members = res.profiles(), res.responsibilities
    classes = ["P(y = a)", "P(y = b)", "P(y = c)"]
    assert found.index.tolist() == ["share", *classes, "x", "w", "g[p]", "g[q]", "g[r]", "z"]
    assert_allclose(found.loc["share"], [*res.shares, 1])
    assert_allclose(found.loc["z"], by_hand(members, data["z"]))
    assert_allclose(found.loc["g[q]"], by_hand(members, data["g"] == "q"))
    # At a maximum with intercepts, an expert's mean probabilities are its members' frequencies.
    assert_allclose(found.loc["P(y = b)"], by_hand(members, data["y"] == "b"), atol=1e-5)


def test_other_columns_with_gaps_follow_the_rows_that_were_fitted(data):
    data = data.set_axis(data.index[::-1] * 2)
    data = data.assign(x=data["x"].where(data["w"] < 2.9), other=data["z"].where(data["w"] > 1.5))
    res = fit(data, subset=data["id"] > 99)
    other, members = data["other"][res.responsibilities.index], res.responsibilities
    saved = pickle.loads(pickle.dumps(res))
    for found in (res.profiles("other"), saved.profiles(data[["other"]]), saved.profiles(other)):
        assert_allclose(found.loc["other"], by_hand(members, other))
        assert_allclose(found.loc["other (missing)"], by_hand(members, other.isna()))
    with pytest.raises(InputError, match=r"profiles\(data\[\['other'\]\]\)"):
        saved.profiles(["other"])
    with pytest.raises(InputError, match="different index"):
        res.profiles(data[["other"]].sort_index())


def test_numbers_that_are_levels(data):
    data = data.assign(k=data["id"] % 3, j=data["id"] % 2)
    found = fit(data, "y ~ x + C(k) + I(w > 2)", 1, None).profiles(["k", "w", "j", "C(j)"])
    assert found.index[4:].tolist() == ["k[0]", "k[1]", "k[2]", "w", "j", "j[0]", "j[1]"]


def test_a_group_counts_once_for_what_describes_it():
    data = survey(repeats=4).sample(frac=0.7, random_state=0)
    res = fit(data, gate="~ z", groups="id")
    found = res.profiles()
    assert_allclose(found.loc["z"], by_hand(res.responsibilities, data.groupby("id")["z"].first()))
    assert_allclose(found.loc["x"], by_hand(res.predict(which="posterior"), data["x"]))
    assert found.loc["P(y = a)", "overall"] == pytest.approx((data["y"] == "a").mean(), abs=1e-5)


@pytest.mark.parametrize("groups", [None, "id"])
def test_a_weight_is_a_repeated_row(groups):
    data = survey(600, repeats=3).assign(n=np.arange(600) % 4 + 1)
    repeated = data.loc[data.index.repeat(data["n"])]
    expected = fit(repeated, gate="~ z", groups=groups).profiles()
    found = fit(data, gate="~ z", groups=groups, freq_weights="n").profiles()
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "message"),
    [("ww", "no column 'ww'"), ("name", "like an ID"), ("day", "dates"), ("text", "read as text")],
)
def test_columns_that_have_no_profile(data, name, message):
    data = data.assign(
        name="p" + data["id"].astype(str),
        day=pd.Timestamp("2020-01-01"),
        text=data["w"].astype(str),
    )
    with pytest.raises(InputError, match=message):
        fit(data, "y ~ x", 1, None).profiles([name])


def test_columns_can_come_with_a_row_per_group():
    data = survey(600, repeats=4).sample(frac=0.7, random_state=0)
    res = fit(data, gate="~ z", groups="id")
    people = data.groupby("id")[["w"]].max()
    assert_allclose(res.profiles(people).loc["w"], by_hand(res.responsibilities, people["w"]))


@pytest.mark.parametrize("weights", [None, "w"])
def test_choice_data_by_person_by_case_and_by_the_chosen_row(weights):
    long = trips().sample(frac=1, random_state=0)
    res = model(long, gate="~ age", sampling_weights=weights).fit()
    chosen = long[long["chosen"]].set_index("trip").sort_index()
    people = long.groupby("person").first()

    def expected(members, rows, values):
        scaled = members.assign(overall=1.0).mul(rows[weights] if weights else 1, axis=0)
        return scaled.T @ values.astype(float) / scaled.sum()

    by_case = res.predict(which="posterior")
    found = res.profiles(["age", "income", "price", "seat"])
    assert_allclose(found.loc["age"], expected(res.responsibilities, people, people["age"]))
    assert_allclose(found.loc["income"], expected(by_case, chosen, chosen["income"]))
    assert_allclose(found.loc["chosen price"], expected(by_case, chosen, chosen["price"]))
    for label, values in [
        ("chosen seat[soft]", chosen["seat"] == "soft"),
        ("P(mode = bus)", chosen["mode"] == "bus"),
    ]:
        assert_allclose(found.loc[label], expected(by_case, chosen, values), atol=1e-5)
    for frame in (long, long[long["offered"]], chosen):
        assert_allclose(res.profiles(frame[["income"]]).loc["income"], found.loc["income"])
    assert res.profiles().index[4:].tolist() == ["chosen price", "chosen time", "age"]


def test_alternatives_that_differ_from_case_to_case():
    long = trips()
    long["mode"] += (long["trip"] % 2).astype(str)
    res = model(long, "chosen ~ 0 + price + time").fit()
    within, members = res.predict(which="expert"), res.predict(which="posterior")["expert2"]
    expected = within["expert2", "car1"] @ members / members.sum()
    assert res.profiles().loc["P(mode = car1)", "expert2"] == pytest.approx(expected)
