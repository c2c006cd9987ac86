"""Columns are found by their labels, only when needed, and as they were when given."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, SGMLMoE
from tests.support.frames import model, people


def labelled(labels, names=("x", "age")):
    return pd.DataFrame(np.c_[np.ones(240), people()[list(names)]]).set_axis(labels, axis=1)


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(3),
        [2, 0, 1],
        [1990, 2000, 2010],
        [0.5, 1.0, 1.5],
        pd.date_range("2020", periods=3),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        ["const", 1, 0],
    ],
)
def test_labels_that_are_not_text_are_matched(labels):
    exog = labelled(labels)
    res = pickle.loads(pickle.dumps(SGMLMoE(people().y, exog, 1).fit()))
    for new in (exog.iloc[:, [0, 2, 1]], exog.iloc[:, [2, 1]], exog.to_numpy()):
        assert_allclose(res.predict(new), res.predict())
    assert_allclose(res.predict(exog.iloc[0, ::-1]), res.predict()[:1])


def test_other_labels_are_refused_but_default_ones_go_by_position():
    res = SGMLMoE(people().y, labelled([10, 20, 30]), 1).fit()
    assert_allclose(res.predict(labelled([0, 1, 2])), res.predict())
    with pytest.raises(InputError, match="lacks the column 20"):
        res.predict(labelled([10, 30, 40]))


def test_the_gate_has_labels_of_its_own():
    exog, gate = labelled([0, 1, 2]), labelled([0, 1, 2], ["w", "k"])
    built = SGMLMoE(people().y, exog, 2, gate)
    params = np.linspace(-0.1, 0.1, 9)

    def same(which, **new):
        assert_allclose(
            built.predict(params, which=which, **new), built.predict(params, which=which)
        )

    same("prob", exog=exog[[0, 2, 1]], exog_gate=gate[[2, 1, 0]])
    same("gate", exog_gate=gate[[2, 1, 0]])
    same("expert", exog=exog)


@pytest.mark.parametrize(("which", "needed"), [("gate", ["age"]), ("expert", ["x", "town"])])
def test_each_half_needs_only_its_own_variables(which, needed):
    built, params = model("x + town", None, 2, gate="~ age"), np.linspace(-0.1, 0.1, 10)
    expected = built.predict(params, which=which)
    gaps = people().assign(**{n: np.nan for n in ("age", "x", "town") if n not in needed})
    for new in (people()[needed], gaps):
        assert_allclose(built.predict(params, new, which), expected)
    with pytest.raises(InputError, match="no column"):
        built.predict(params, people()[needed])


def test_several_columns_make_a_group():
    data = people()
    data.loc[0, "town"] = np.nan
    joined = data.assign(both=data.town + data.a.astype(str))
    expected = model("x", joined, 2, groups="both")
    params = np.linspace(-0.3, 0.3, 5)
    for groups in (data[["town", "a"]], ("town", "a"), ["town", "a"]):
        built = model("x", data, 2, groups=groups)
        assert_allclose(built.loglikeobs(params), expected.loglikeobs(params))
    for rows in (slice(None), slice(1, 3)):
        assert_allclose(
            built.predict(params, data[rows], "posterior"),
            expected.predict(params, joined[rows], "posterior"),
        )
    res = pickle.loads(pickle.dumps(model("x", data, groups=["town", "a"]).fit()))
    assert res.responsibilities.index.names == ["town", "a"]
    assert res.responsibilities.index.tolist() == [(t, a) for t in "pqr" for a in (0, 1)]
    assert res.predict(data[1:], "posterior").shape == (239, 1)
    drawn = res.simulate(rng=0)
    assert (drawn[["town", "a"]] == data[["town", "a"]][1:]).all(axis=None)
    with pytest.raises(InputError, match="Did you mean 'town'"):
        model("x", groups=["twon", "a"])


def test_a_column_named_later_is_as_it_was_when_the_model_was_made():
    data, exog = people(), np.c_[np.ones(240), people()[["x", "id"]]]
    built = {"id": model("x", data), "x2": SGMLMoE(data.y, exog, 1)}

    def errors():
        return [
            each.fit(cov_type="cluster", cov_kwds={"groups": name}).bse.tolist()
            for name, each in built.items()
        ]

    before = errors()
    data.loc[:120, "id"] = exog[:120, 2] = 0
    assert errors() == before


def test_a_quoted_name_is_matched_to_the_column_that_it_names():
    exog = np.column_stack([np.ones(30), np.random.default_rng(0).normal(size=(30, 2))])
    model = SGMLMoE(np.arange(30) % 2, exog, 1)
    swapped = pd.DataFrame(exog[:, [0, 2, 1]], columns=["Intercept", 'Q("x2")', 'Q("x1")'])
    params = np.array([0.1, 1.0, -2.0])
    assert_allclose(model.predict(params, swapped), model.predict(params, exog))
