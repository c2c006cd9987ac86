"""Probabilities at or near 0 and 1: what the warning names, and their intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from moestat import Prediction, SeparationWarning, SGMLMoE
from moestat._inference.delta import probability_interval
from tests.support import quiet

ITEMS = pd.DataFrame({"item": list("pqrstu")})


def battery(empty):
    """Shuffled answers to six items. The smaller expert never gives class ``empty`` to item r."""
    rng = np.random.default_rng(0)
    chances = np.repeat([[[0.7, 0.2, 0.1]], [[0.1, 0.2, 0.7]]], 6, axis=1)
    chances[:, 2] = 1 / 3
    chances[1, 2] = np.where(np.arange(3) == empty, 0, 0.5)
    person, item = np.divmod(np.arange(2400), 6)
    second = person < 150
    y = (rng.random((2400, 1)) > chances[1 * second, item].cumsum(axis=1)).sum(axis=1)
    # Nobody who answers much like that expert gives it, so that the maximum is on the boundary.
    alike = np.bincount(person, (y - 1) * (item != 2))[person] >= 0
    y[alike & (item == 2) & (y == empty)] = (empty + 1) % 3
    frame = pd.DataFrame({"id": person, "item": ITEMS["item"].to_numpy()[item]})
    return frame.assign(y=np.array(list("abc"))[y]).sample(frac=1, random_state=0)


@pytest.mark.parametrize(("empty", "formula"), [(0, "y ~ item"), (1, "y ~ 0 + item")])
def test_an_empty_cell_is_named_and_has_a_possible_interval(empty, formula):
    label = "abc"[empty]
    model = SGMLMoE.from_formula(formula, battery(empty), 2, gate="~ 1", groups="id")
    words = f"boundary: in expert2, the probability of class '{label}' is 0 where item is 'r'. A"
    with pytest.warns(SeparationWarning, match=words) as caught:
        res = model.fit(n_starts=1)
    assert "more experts" not in str(caught[0].message)
    prediction = res.get_prediction(ITEMS, which="expert")
    limits = prediction.conf_int()
    low, high = (limits[side]["expert2"].loc[2] for side in ("lower", "upper"))
    assert 0.01 < high[label] < 0.1 and high[label] <= 1 - low.drop(label).sum() + 1e-12
    assert_allclose(pickle.loads(pickle.dumps(prediction)).conf_int(), limits)

    for removed in (False, True):
        if removed:
            res.remove_data()
        back = pickle.loads(pickle.dumps(res))
        assert words in " ".join(str(back.summary()).split())
        assert_allclose(back.get_prediction(ITEMS, which="expert").conf_int(), limits)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ price", "the probability of class 'c' is 0"),
        ("y ~ 0 + price + kind", "an alternative whose kind is 'w' is never chosen"),
    ],
)
def test_what_an_expert_never_chooses_is_named(formula, words):
    rng = np.random.default_rng(0)
    case, slot = np.divmod(np.arange(3 * 2000), 3)
    data = pd.DataFrame({"case": case, "id": case // 20, "price": rng.normal(size=len(case))})
    data["alt"] = np.array(list("abc"))[slot]
    data["kind"] = np.array(list("uvw"))[(slot + case) % 3]
    shunned = data["kind"] == "w" if "kind" in formula else data["alt"] == "c"
    utility = np.where(data["id"] < 35, data["price"] - 99 * shunned, -data["price"])
    utility = (utility + rng.gumbel(size=len(case))).reshape(-1, 3)
    data["y"] = (utility == utility.max(axis=1, keepdims=True)).ravel()
    model = SGMLMoE.from_choices(formula, data, 2, case="case", alternative="alt", groups="id")
    with pytest.warns(SeparationWarning, match=f"boundary: in expert2, {words}"):
        model.fit(n_starts=1)


@pytest.mark.parametrize("n", [30, 300])
@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_sparse_cell_is_near_its_profile_likelihood(n, count):
    y = np.r_[np.arange(n) < count, np.arange(n) % 2]
    with quiet():
        res = SGMLMoE.from_formula("y ~ g", {"y": y, "g": np.repeat(["p", "q"], n)}, 1).fit()
    limits = res.get_prediction({"g": ["p"]}).conf_int().to_numpy()[0]
    grid = np.linspace(0, 1, 20_001)
    loglike = stats.binom.logpmf(count, n, grid)
    profile = grid[2 * (loglike.max() - loglike) < stats.chi2.ppf(0.95, 1)].max()
    assert 0.95 * profile < limits[3] < 1.6 * profile
    assert limits[0] == pytest.approx(1 - limits[3])


def test_a_row_far_outside_the_data_keeps_a_wide_interval():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=500), "y": rng.integers(2, size=500)}
    res = SGMLMoE.from_formula("y ~ x", data, 1).fit()
    assert res.pvalues.iloc[1] > 0.1
    far = np.array([-20, 20]) / res.params.iloc[1]  # where the logit is about 20
    limits = res.get_prediction({"x": far}).conf_int()
    assert (limits["lower"] < 0.001).all(axis=None) and (limits["upper"] > 0.999).all(axis=None)


def test_limits_leave_room_for_the_other_classes():
    p, error = np.array([0.7, 0.29, 0.01]), np.array([0.01, 0.01, 0.05])
    low, high = probability_interval(p, error, 0.05, np.zeros(3))
    assert high[2] == pytest.approx(1 - low[0] - low[1])
    expected = expit(stats.norm.interval(0.95, logit(p), error / (p * (1 - p))))
    assert_allclose([low[:2], high[:2]], expected[:, :2])

    # The second class has no error, so it may be anywhere.
    low, high = probability_interval(p, error * [1, np.nan, 1], 0.05, np.zeros(3))
    assert np.isnan(high[1]) and high[2] == pytest.approx(1 - low[0])
    assert low[0] == pytest.approx(expected[0, 0])

    # Older files have no swings, and keep their limits.
    older = Prediction(pd.DataFrame([p]), pd.DataFrame([error])).conf_int()
    assert_allclose(older.to_numpy()[0], expected.ravel())


def test_a_level_that_a_whole_case_shares_is_compared_with_the_opt_out():
    rng = np.random.default_rng(0)
    case, slot = np.divmod(np.arange(3 * 300), 3)
    data = pd.DataFrame({"case": case, "alt": np.array(["a", "b", "none"])[slot]})
    data["kind"] = np.where(case % 2, rng.choice(["v", "w"], len(case)), "hidden")
    data["y"] = slot == np.where(np.arange(300) % 2, *rng.integers([[3], [2]], size=(2, 300)))[case]
    model = SGMLMoE.from_choices(
        "y ~ 0 + kind", data, 1, case="case", alternative="alt", opt_out="none"
    )
    words = "the opt-out is never chosen over an alternative whose kind is 'hidden'"
    with pytest.warns(SeparationWarning, match=words):
        model.fit()


def test_a_gate_that_rules_an_expert_out_is_not_called_a_perfect_fit():
    rng = np.random.default_rng(0)
    person = np.arange(200).repeat(12)
    data = pd.DataFrame({"id": person, "x": rng.normal(size=2400), "z": 1 * (person >= 120)})
    data["y"] = np.where(person < 60, -3, 3) * data["x"] + rng.logistic(size=2400) > 0
    with pytest.warns(SeparationWarning, match="The gate rules an expert out") as caught:
        res = SGMLMoE.from_formula("y ~ x", data, 2, gate="~ z", groups="id").fit()
    assert "perfectly" not in str(caught[0].message)
    assert res.profiles().loc["z", "expert2"] < 0.01
