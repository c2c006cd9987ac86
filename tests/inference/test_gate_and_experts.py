"""Effects and predictions for the gate and for each expert, against finite differences."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import InputError
from tests.support import fit, jacobian, survey

PARTS = pytest.mark.parametrize("which", ["gate", "expert"])


def errors_of(res, function):
    """The delta method on a function of the parameters, by finite differences."""
    slopes = jacobian(function, res.params)
    return np.sqrt(np.einsum("...i,ij,...j", slopes, res.cov_params(), slopes))


def mean_change(res, params, which, low, high):
    predict = res.model.predict
    return (predict(params, high, which) - predict(params, low, which)).mean().to_numpy()


@PARTS
def test_predictions_and_their_errors(res, data, which):
    new = data.head(4)
    found = res.get_prediction(new, which)
    pd.testing.assert_frame_equal(
        found.predicted, res.predict(new, which), check_names=False, atol=1e-12
    )
    expected = errors_of(res, lambda params: res.model.predict(params, new, which).to_numpy())
    assert_allclose(found.se, expected, rtol=1e-5)
    frame, label = found.summary_frame(), found.se.columns[-1]
    row = frame.loc[(2, *label) if which == "expert" else (2, label)]
    assert row["se"] == found.se.loc[2, label]
    assert row["ci_lower"] == found.conf_int()["lower"].loc[2, label]


@pytest.mark.parametrize(("which", "columns"), [("gate", "z x"), ("expert", "x w g")])
def test_a_prediction_needs_only_its_own_columns(res, data, which, columns):
    alone = res.get_prediction(data[columns.split()], which)
    assert_allclose(alone.se, res.get_prediction(which=which).se)


@PARTS
def test_a_slope_and_its_error(res, data, which):
    def slope(params):
        ends = (data.assign(x=data["x"] + step) for step in (-1e-4, 1e-4))
        return mean_change(res, params, which, *ends) / 2e-4

    effects = res.get_margeff(which=which)
    assert_allclose(effects.margeff.loc["x"], slope(res.params), atol=1e-7)
    assert_allclose(effects.margeff_se.loc["x"], errors_of(res, slope), rtol=1e-3)


def test_a_change_within_each_expert(res, data):
    def change(params):
        return mean_change(res, params, "expert", data.assign(g="p"), data.assign(g="r"))

    effects = res.get_margeff(which="expert", variables="g")
    assert_allclose(effects.margeff.loc["g[r]"], change(res.params), atol=1e-12)
    assert_allclose(effects.margeff_se.loc["g[r]"], errors_of(res, change), rtol=1e-5)
    cell = effects.summary_frame().loc[("expert2", "c", "g[r]"), "dy/dx"]
    assert cell == effects.margeff.loc["g[r]", ("expert2", "c")]
    assert "expert2: y = c" in str(pickle.loads(pickle.dumps(effects)).summary())


def test_each_part_reports_its_own_variables(res):
    assert set(res.get_margeff(which="gate").margeff.index) == {"z", "x"}
    assert set(res.get_margeff(which="expert").margeff.index) == {"x", "w", "g[q]", "g[r]"}
    with pytest.raises(InputError, match=r"'w' is not in the gate.*'x', 'z'"):
        res.get_margeff(which="gate", variables=["w"])


def test_the_experts_terms_do_not_limit_the_gate(data):
    res = fit(data.assign(v=data["w"] - data["w"].min()), "y ~ x + np.sqrt(v)", gate="~ z + v")
    gate = res.predict({"z": [0], "v": [0]}, "gate").iloc[0]
    found = res.get_margeff(at="zero", which="gate").margeff.loc["v", "expert2"]
    assert found == pytest.approx(gate.prod() * res.params["gate2.v"])


def test_the_gate_counts_each_group_once():
    data = survey(repeats=4)
    data = data[(data["z"] > 0) | (data.index % 4 == 0)]
    res = fit(data, gate="~ z", groups="id")
    gate = res.predict(data.drop_duplicates("id"), "gate")
    expected = gate.prod(axis=1).mean() * res.params["gate2.z"]
    assert res.get_margeff(which="gate").margeff.loc["z", "expert2"] == pytest.approx(expected)


def test_one_expert_is_the_mixture_and_has_no_gate(data):
    res = fit(data, n_experts=1, gate=None)
    assert_allclose(res.get_margeff(which="expert").margeff_se, res.get_margeff().margeff_se)
    with pytest.raises(InputError, match="no gate"):
        res.get_margeff(which="gate")
