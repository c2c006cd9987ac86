"""Scores on new rows, against scikit-learn's metrics and likelihoods of other models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import moestat
from moestat import InputError, MoestatWarning, SGMLMoE
from tests.inference.test_history import DATA, NEW, OLD, panel
from tests.support import choices, real_data


@pytest.fixture(scope="module")
def res():
    return panel()


@pytest.mark.parametrize("groups", ["id", pytest.param(None, marks=pytest.mark.long)])
@pytest.mark.parametrize("options", [{}, {"freq_weights": "n"}, {"sampling_weights": "s"}])
def test_scores_are_those_of_predict_under_the_weights(groups, options):
    metrics = pytest.importorskip("sklearn.metrics")
    old = OLD.assign(n=OLD.n - 1, s=OLD.s - 1, x=OLD.x.mask(OLD.index == 7))
    model = SGMLMoE.from_formula("y ~ x", old, 2, gate="~ z", groups=groups, **options)
    res = model.fit(n_starts=1)
    assert_allclose(res.evaluate(old)[["nobs", "llf"]], [res.nobs, res.llf])
    assert_allclose(res.evaluate(), res.evaluate(old))
    assert_allclose(res.pred_table(), res.pred_table(old))
    history, weights = bool(groups), NEW[next(iter(options.values()))] if options else None
    found, p = res.evaluate(NEW, history), res.predict(NEW, history=history)
    assert_allclose(found["log_loss"], metrics.log_loss(NEW.y, p, sample_weight=weights))
    squares = ((pd.get_dummies(NEW.y) - p) ** 2).sum(axis=1)
    assert_allclose(found["brier"], np.average(squares, weights=weights))
    counts = metrics.confusion_matrix(NEW.y, p.idxmax(axis=1), sample_weight=weights)
    assert_allclose(found["accuracy"], np.trace(counts) / counts.sum())
    table = res.pred_table(NEW, history).to_numpy()
    assert_allclose(table / table.sum(), counts / counts.sum())


def test_likelihoods_of_a_history_and_of_what_follows_add_up():
    res = panel(freq_weights="n", fixed={"expert1.b.x": 2})
    assert_allclose(res.llf + res.evaluate(NEW, True)["llf"], res.evaluate(DATA)["llf"])
    whole = SGMLMoE.from_formula("y ~ x", DATA, 2, gate="~ z", groups="id", freq_weights="n")
    assert_allclose(res.evaluate(DATA)["llf"], whole.loglike(res.params))
    with pytest.warns(MoestatWarning, match="new rows have none.*Add the column 'n'"):
        assert res.evaluate(NEW.drop(columns="n"))["nobs"] == len(NEW)
    with pytest.warns(MoestatWarning, match="history's rows have none"):
        res.predict(NEW, history=OLD.drop(columns="n"))
    assert res.evaluate(NEW.drop(columns="n"), weights=NEW.n).equals(res.evaluate(NEW))


def test_choices_with_new_alternatives_and_no_fitting_rows(tmp_path):
    long = choices.trips(60)
    old, new = long[long.trip % 4 > 0], long[long.trip % 4 == 0]
    model = choices.model(old, "chosen ~ 0 + price + time", sampling_weights="w")
    model.fit(alpha="evidence", n_starts=1).save(tmp_path / "fit", remove_data=True)
    res = moestat.load(tmp_path / "fit")
    found = res.evaluate(new.replace({"bus": "tram"}), old)
    assert "shrunk" in found.attrs["note"].lower()
    weights = new.groupby("person").w.first()
    both, before = (choices.loglikes(each, res.params) for each in (long, old))
    assert_allclose(found["llf"], (both - before) @ weights / weights.mean())
    assert_allclose(found["log_loss"], -found["llf"] / 60)
    table = res.pred_table(new.replace({"bus": "tram"}), old)
    assert table.loc["bus"].sum() == 0 < table.loc["tram"].sum()
    assert_allclose(np.trace(table) / 60, found["accuracy"])
    with pytest.raises(InputError, match="needs the fitting rows"):
        res.evaluate()


def test_calibration_of_new_rows(res):
    line = res.plot_calibration(1, exog=NEW, history=True).axes[0].lines[1]
    expected = res.predict(NEW, history=True)["a"].mean(), (NEW.y == "a").mean()
    assert_allclose(line.get_xydata(), [expected])


def test_a_response_in_its_own_history_gets_a_warning(res):
    for rows in (None, OLD[:50], DATA):
        with pytest.warns(MoestatWarning, match="also in the history"):
            res.evaluate(rows, history=True)
    # A second wave, with the same labels and questions, is no repeat.
    res.evaluate(OLD.assign(y=OLD.y[::-1].to_numpy()), history=True)


def test_what_is_refused(res):
    with pytest.raises(InputError, match="no rows to score"):
        res.evaluate(NEW.assign(x=np.nan))
    with pytest.raises(InputError, match=r"pred_table\(\) needs the response"):
        res.pred_table(NEW.drop(columns="y"))
    with pytest.raises(InputError, match="not negative"):
        res.evaluate(NEW, weights=-NEW.n)


@pytest.mark.long
def test_electricity_with_each_households_last_choice_held_out():
    data = pd.read_csv(real_data("choice/electricity.csv"))
    last = data.chid == data.groupby("id").chid.transform("max")
    formula, keys = "choice ~ 0 + pf + cl + loc + wk + tod + seas", {"case": "chid", "groups": "id"}
    one, five = (SGMLMoE.from_choices(formula, data[~last], k, **keys).fit() for k in (1, 5))
    scores = [res.evaluate(data[last], h) for res, h in ((five, None), (five, True), (one, True))]
    assert_allclose([each["log_loss"] for each in scores], [1.130, 0.943, 1.134], atol=5e-4)
