import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from moestat import InputError, SGMLMoE
from tests.support import cases, fit

WHICH = ["prob", "label", "gate", "expert", "posterior"]


@given(cases(p_gate=2, grouped=False))
def test_each_form_matches_the_textbook(case):
    gate, experts = case.probabilities(case.params)
    joint = gate * experts[np.arange(len(gate)), :, case.y]
    classes = np.einsum("nk,nkm->nm", gate, experts)
    expected = [classes, classes.argmax(axis=1), gate, experts.reshape(len(gate), -1)]
    expected.append(joint / joint.sum(axis=1, keepdims=True))
    for which, values in zip(WHICH, expected, strict=True):
        extra = {"endog": case.y} if which == "posterior" else {}
        new = case.model.predict(case.params, case.x, which, exog_gate=case.z, **extra)
        assert_allclose(np.asarray(new), values, rtol=1e-9)
        assert_allclose(np.asarray(case.model.predict(case.params, which=which)), values, rtol=1e-9)


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize(
    "index", [[7, 7, 9], pd.MultiIndex.from_tuples([("a", 1)] * 2 + [("b", 0)])]
)
def test_a_gap_gives_nan_for_its_row_alone(res, data, which, index):
    new = data[:3].assign(x=[data["x"][0], np.nan, data["x"][2]]).set_axis(index)
    predicted = res.predict(new, which)
    assert predicted.index.equals(new.index)
    assert np.all(pd.isna(predicted.iloc[1]))
    expected = res.predict(data[:3], which).iloc[[0, 2]].set_axis(new.index[[0, 2]])
    check = pd.testing.assert_series_equal if which == "label" else pd.testing.assert_frame_equal
    check(predicted.iloc[[0, 2]], expected)


def test_one_row_in_any_form(res, data):
    row, expected = data.iloc[4], res.predict().iloc[[4]]
    forms = [
        data[4:5],
        row,
        row.to_dict(),
        [row.to_dict()],
        data.iloc[4:5, ::-1].to_dict("list"),
        data[4:5].astype({"g": "category"}),
    ]
    for new in forms:
        assert_allclose(res.predict(new), expected)
    assert res.predict(row).index.tolist() == [4]


def test_a_series_that_is_the_only_variable_is_a_column(data):
    res = fit(data, "y ~ x", 1, None)
    assert_allclose(res.predict(data["x"]), res.predict())


@pytest.mark.parametrize("which", WHICH)
def test_no_rows(res, data, which):
    assert res.predict(data[:0], which).shape == (0, *res.predict(data, which).shape[1:])


def test_transforms_remember_the_fitting_data(data):
    res = fit(data, "y ~ center(x) + bs(w, df=4) + C(id % 3)", 1, None)
    assert_allclose(res.predict(data[5:7]), res.predict()[5:7])
    with pytest.raises(InputError, match="upper_bound"):
        res.predict(data.assign(w=9))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x > x.median())", "pd.qcut(x, 3)"])
def test_a_term_that_depends_on_other_rows_refuses_new_ones(data, term):
    res = fit(data, f"y ~ {term}", 1, None)
    assert res.predict().shape == (1200, 3)
    with pytest.raises(InputError, match="depends on all the rows"):
        res.predict(data[:10])


def test_far_rows_get_probabilities(res, data):
    far = data[:2].assign(x=[-1e6, 1e6], z=[1e6, -1e6])
    for which in ("prob", "gate", "posterior"):
        assert_allclose(res.predict(far, which).sum(axis=1, skipna=False), 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(g="s"), "'g' has the level 's'"),
        (lambda d: d.drop(columns="z"), "no column 'z'"),
        (lambda d: d.assign(x="1,5"), "'x' holds numbers read as text"),
        (lambda d: d.assign(x=np.inf), "'x' is inf"),
        (lambda d: d.to_numpy(), "named columns"),
    ],
)
def test_bad_new_rows(res, data, change, message):
    with pytest.raises(InputError, match=message):
        res.predict(change(data))


def test_an_array_model_reads_frames_by_name_and_checks_the_constant(data):
    exog = data[["x", "w"]].assign(const=1.0)
    res = SGMLMoE(data["y"], exog, 1).fit()
    for new in (exog[:1], exog.iloc[0], exog.to_numpy()[0], data[:1][["w", "x"]]):
        assert_allclose(res.predict(new), res.predict()[:1])
    with pytest.raises(InputError, match="must be the constant"):
        res.predict(exog.to_numpy()[:, ::-1])


@pytest.mark.parametrize("which", ["prob", "gate", "expert"])
def test_rows_are_predicted_alike_in_blocks(res, data, monkeypatch, which):
    new = data.assign(x=data["x"].mask(data["id"] % 7 == 0))
    expected = res.get_prediction(new, which=which)
    monkeypatch.setattr("moestat._likelihood.row_blocks._LONGEST", 100)
    assert_allclose(res.predict(new, which=which), expected.predicted, atol=1e-14)
    assert_allclose(res.get_prediction(new, which=which).se, expected.se, atol=1e-14)


@pytest.mark.skipif(pd.__version__.startswith("2."), reason="pandas 2 copies each column")
def test_prediction_never_holds_the_whole_design():
    rng = np.random.default_rng(0)
    new = pd.DataFrame(rng.normal(size=(200_000, 20)), columns=[f"x{j}" for j in range(20)])
    data = new[:500].assign(y=rng.integers(2, size=500))
    res = SGMLMoE.from_formula("y ~ " + " + ".join(new), data, 1).fit()
    tracemalloc.start()
    try:
        res.predict(new)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.7 * new.to_numpy().nbytes
