"""Prediction given a group's earlier responses, against Bayes' rule by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import moestat
from moestat import InputError, SGMLMoE
from tests.support import Case, choices, fit, quiet, survey

DATA = survey(600, repeats=6).assign(n=lambda d: 1 + d.index % 3, s=lambda d: 1 + d.id % 4)
IS_NEW = (DATA.index % 6 > 3) | (DATA.id >= 90)
OLD, NEW = DATA[~IS_NEW], DATA[IS_NEW].sample(frac=1, random_state=0)


def panel(data=OLD, **options):
    return fit(data, "y ~ x", gate="~ z", **{"groups": "id"} | options)


@pytest.fixture(scope="module")
def res():
    return panel()


def by_hand(res, new, old):
    """The posterior of the old rows, or else the gate, and the mixture under it."""
    known = res.predict(old, "posterior").groupby(old.id).first()
    gate = known.reindex(new.id).set_axis(new.index).fillna(res.predict(new, "gate"))
    within = res.predict(new, "expert")
    return gate, sum(within[name].mul(gate[name], axis=0) for name in gate)


@pytest.mark.parametrize(
    "options", [{}, {"freq_weights": "n"}, {"sampling_weights": "s", "shared": ["Intercept"]}]
)
def test_known_people_get_their_posterior_and_others_the_gate(options):
    res = panel(**options)
    gate, expected = by_hand(res, NEW, OLD)
    for history in (True, OLD[::-1]):
        assert_allclose(res.predict(NEW.drop(columns="y"), history=history), expected)
    assert_allclose(res.predict(NEW[["id", "z"]], "gate", history=True), gate, atol=1e-12)
    assert (res.predict(NEW, "label", history=True) == expected.idxmax(axis=1)).all()
    odds = np.log(expected.div(expected["a"], axis=0))
    assert_allclose(res.predict(NEW, "linear", history=True), odds, atol=1e-10)
    assert res.predict(NEW, "expert", history=True).equals(res.predict(NEW, "expert"))
    both = res.predict(DATA, "posterior").loc[NEW.index]
    assert_allclose(res.predict(NEW, "posterior", history=True), both, atol=1e-12)
    assert_allclose(res.predict(history=True), by_hand(res, OLD, OLD)[1])


@pytest.mark.long
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.integers(2, 4), st.integers(0, 999), st.booleans())
def test_a_prediction_from_arrays_is_a_ratio_of_likelihoods(k, m, seed, weighted):
    case = Case(k, m, 2, 1, seed, weighted, grouped=True)
    case.weights[0] = 1
    past = {"exog": case.x, "exog_gate": case.z, "endog": case.y, "groups": case.groups}
    past = {name: values[1:] for name, values in (past | {"weights": case.weights}).items()}
    found = case.model.predict(
        case.params, case.x[:1], exog_gate=case.z[:1], groups=case.groups[:1], history=past
    )
    whole = case.loglikeobs(case.params).sum()
    case.weights[0] = 0
    assert_allclose(np.log(found.iloc[0, case.y[0]]), whole - case.loglikeobs(case.params).sum())


@pytest.mark.parametrize("which", ["prob", pytest.param("gate", marks=pytest.mark.long)])
def test_errors_go_through_the_posterior(res, which):
    long = choices.trips(60)
    tied = choices.model(long, gate="~ age", shared=["Intercept"], freq_weights="w").fit()
    later = long[:36].assign(price=lambda d: d.price[::-1].to_numpy())
    later.loc[:11, "person"] = -1
    for each, new in ((res, NEW[:20]), (tied, later)):
        found = each.get_prediction(new, which, history=True)
        assert_allclose(found.predicted, each.predict(new, which, history=True))
        errors = choices.delta_errors(
            each, lambda at, m=each.model, new=new: m.predict(at, new, which, history=True)
        )
        assert_allclose(found.se, errors, rtol=1e-4, atol=1e-8)


def test_labels_match_by_value(res):
    expected = res.predict(NEW, history=True)
    for dtype in (float, "Int64", "category", object, "uint8"):
        assert_allclose(res.predict(NEW.astype({"id": dtype}), history=True), expected)
    mixed = NEW.assign(id=NEW.id.astype(object).where(NEW.id < 90, "stranger"))
    assert_allclose(res.predict(mixed, history=True), expected)
    for text in (NEW.id.astype(str), NEW.id.map("{:03}".format)):
        with pytest.raises(InputError, match="differs in type"):
            res.predict(NEW.assign(id=text), history=True)
    old, new = (d.assign(town=(d.id // 10).astype(str), house=d.id % 10) for d in (OLD, NEW))
    pairs = panel(old, groups=["town", "house"])
    for groups in (None, ["house", "town"]):
        assert_allclose(pairs.predict(new, history=True, groups=groups), expected, atol=1e-5)
    with pytest.raises(InputError, match="differs in type"):
        pairs.predict(new.astype({"town": int}), history=True)


def test_missing_values(res):
    holes = OLD.assign(y=OLD.y.mask(OLD.id < 5), x=OLD.x.mask(OLD.index % 7 == 0))
    assert_allclose(res.predict(NEW, history=holes), by_hand(res, NEW, holes.dropna())[1])
    assert res.predict(NEW, history=OLD[:0]).equals(res.predict(NEW))
    new = NEW.assign(id=NEW.id.mask(NEW.id == 3), x=NEW.x.mask(NEW.id == 4))
    expected = res.predict(NEW, history=True).mask(NEW.id.isin([3, 4]), axis=0)
    assert_allclose(res.predict(new, history=True), expected)
    assert res.predict(NEW[:0], history=True).shape == (0, 3)


def test_saved_fits(res, tmp_path):
    expected = res.get_prediction(NEW, history=True).summary_frame()
    for remove, history in ((False, True), (True, OLD)):
        res.save(tmp_path / "fit", remove_data=remove)
        loaded = moestat.load(tmp_path / "fit")
        assert_allclose(loaded.get_prediction(NEW, history=history).summary_frame(), expected)
    with pytest.raises(InputError, match="Pass the groups' earlier rows"):
        loaded.predict(NEW, history=True)


def test_what_is_refused(res):
    for message, arguments in {
        "gate variables .'z'. must be the same": {"exog": NEW.assign(z=NEW.z + 1)},
        "each new row's group: add the column 'id'": {"exog": NEW.drop(columns="id")},
        "In history: it needs the response": {"history": OLD.drop(columns="y")},
        "history must be True": {"history": "yes"},
        "the key 'group'": {"history": {"exog": OLD, "group": OLD.id}},
        "transform=False": {"transform": False},
        "already uses": {"exog": None, "which": "posterior"},
        "groups= applies with history=": {"history": False, "groups": "id"},
    }.items():
        with pytest.raises(InputError, match=message):
            res.predict(**{"exog": NEW, "history": True} | arguments)
    with quiet(), pytest.raises(InputError, match="needs a model with groups="):
        SGMLMoE.from_formula("y ~ x", OLD, 1).fit().predict(NEW, history=True)
    arrays = SGMLMoE(OLD.y, pd.DataFrame({"c": 1.0, "x": OLD.x}), 1, groups=OLD.id).fit()
    with pytest.raises(InputError, match="pass groups="):
        arrays.predict([[1, 0.5]], history=True)
