"""The numbers and labels in effects, predictions and plots, from `predict` and formulas."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from moestat import InputError, SGMLMoE
from tests.support import jacobian, survey

START = [-0.8, 3, 0, 2, 0, 0, -1, 0, 0, -2, 0, -2, 1, 0]


def fit(frame, **options):
    model = SGMLMoE.from_formula("y ~ x + d", frame, 2, gate="~ z", **options)
    return model.fit(START, alpha=0.5)


@pytest.fixture(scope="module")
def frame():
    data = survey(300).assign(d=lambda t: 1.0 * (t["g"] == "q"), n=lambda t: 1 + 3 * (t["x"] > 0))
    return data.set_axis(data.index[::-1] + 1000)


@pytest.fixture(scope="module")
def weighted(frame):
    return fit(frame, freq_weights="n")


def delta(res, function):
    slopes = jacobian(function, res.params)
    return np.sqrt(np.einsum("...i,ij,...j->...", slopes, res.cov_params(), slopes))


def mean_probabilities(params, rows):
    """The weighted mean of the mixture's probabilities, written out."""
    second = expit(params[0] + params[1] * rows["z"].to_numpy())
    design = np.column_stack([np.ones(len(second)), rows["x"], rows["d"]])
    odds = np.exp(np.insert(params[2:].reshape(2, 2, 3), 0, 0, axis=1) @ design.T)
    experts = odds / odds.sum(axis=1, keepdims=True)
    return np.average((1 - second) * experts[0] + second * experts[1], axis=1, weights=rows["n"])


@pytest.mark.parametrize(("at", "dummy"), [("overall", True), ("overall", False), ("mean", False)])
def test_weighted_effects_and_their_errors(weighted, frame, at, dummy):
    rows = frame[["x", "d", "z", "n"]]
    if at == "mean":
        rows = pd.DataFrame([np.average(rows, axis=0, weights=rows["n"])], columns=rows.columns)
    ends = {v: [rows.assign(**{v: rows[v] + h}) for h in (-1e-4, 1e-4)] for v in "xdz"}
    widths = np.array([[2e-4], [1 if dummy else 2e-4], [2e-4]])
    if dummy:
        ends["d"] = [rows.assign(d=0), rows.assign(d=1)]

    def by_differences(params):
        pairs = np.array([[mean_probabilities(params, e) for e in pair] for pair in ends.values()])
        return (pairs[:, 1] - pairs[:, 0]) / widths

    effects = weighted.get_margeff(at, dummy=dummy)
    assert_allclose(effects.margeff, by_differences(weighted.params.to_numpy()), rtol=1e-5)
    assert_allclose(effects.margeff_se, delta(weighted, by_differences), rtol=1e-4)


def test_at_the_mean_a_factors_levels_have_their_shares(frame):
    coded, named = (
        SGMLMoE.from_formula("y ~ x + level", frame.assign(level=level), 1).fit()
        for level in (frame["d"], frame["d"].map({0: "no", 1: "yes"}))
    )
    effects = named.get_margeff("mean")
    assert_allclose(effects.margeff.loc["x"], coded.get_margeff("mean").margeff.loc["x"])
    assert "level[no]" in " ".join(effects.summary().notes)
    assert named.get_margeff(variables="level").margeff.index.tolist() == ["level[yes]"]


def test_the_median_of_an_even_count_lies_between_the_middle_values(frame):
    res = fit(frame)
    given = res.get_margeff(frame[["x", "d", "z"]].median().to_dict())
    assert_allclose(res.get_margeff("median").margeff, given.margeff)


def test_effects_come_with_normal_tests_and_intervals(weighted):
    effects = weighted.get_margeff()
    z = effects.margeff / effects.margeff_se
    pd.testing.assert_frame_equal(effects.tvalues, z)
    assert_allclose(effects.pvalues, 2 * stats.norm.sf(z.abs()))
    value, error = effects.margeff.loc["z", "b"], effects.margeff_se.loc["z", "b"]
    for options, level in [({}, 0.95), ({"alpha": 0.2}, 0.8)]:
        limits = stats.norm.interval(level, value, error)
        row = [value, error, value / error, 2 * stats.norm.sf(abs(value / error)), *limits]
        assert_allclose(effects.summary_frame(**options).loc[("b", "z")], row)
        assert_allclose(effects.conf_int(**options).loc[("b", "z")], limits)


def test_ordinary_probability_intervals_are_normal_on_the_logit_scale(weighted, frame):
    prediction = weighted.get_prediction(frame[:5])
    p, error = prediction.predicted, prediction.se
    assert p.index.equals(frame.index[:5])
    for options, level in [({}, 0.95), ({"alpha": 0.2}, 0.8)]:
        low, high = expit(stats.norm.interval(level, logit(p), error / (p * (1 - p))))
        limits, table = prediction.conf_int(**options), prediction.summary_frame(**options)
        assert limits.index.equals(p.index)
        assert_allclose([limits["lower"], limits["upper"]], [low, high], rtol=5e-3)
        low, high = limits["lower"], limits["upper"]
        assert_allclose(table.T, [np.ravel(each) for each in (p, error, low, high)])


def test_averages_over_many_rows_equal_those_over_their_weighted_summary(frame):
    few = frame.assign(n=frame["n"] * 100)
    short, long = fit(few, freq_weights="n"), fit(few.loc[few.index.repeat(few["n"])])
    assert long.nobs > 70_000
    assert_allclose(long.shares_conf_int(), short.shares_conf_int(), rtol=1e-5)
    tables = [res.get_margeff(dummy=True).summary_frame() for res in (long, short)]
    assert_allclose(*tables, rtol=1e-5, atol=1e-9)


def test_the_table_of_predictions_keeps_a_class_that_is_never_predicted():
    y = np.repeat(["a", "b", "c"], [5, 3, 2])
    table = SGMLMoE(y, np.ones((10, 1)), 1).fit().pred_table()
    assert table.to_numpy().tolist() == [[5, 0, 0], [3, 0, 0], [2, 0, 0]]
    assert (table.index.name, table.columns.name) == ("observed", "predicted")


def test_predictions_keep_the_rows_labels_and_refuse_what_they_would_ignore(weighted, frame):
    assert weighted.predict(which="posterior").index.equals(frame.index)
    assert weighted.predict(frame, "mean").equals(weighted.predict(frame))
    given = weighted.predict(frame.drop(columns="y"), "posterior", endog=frame["y"])
    assert_allclose(given, weighted.responsibilities)
    with pytest.raises(InputError, match="posterior"):
        weighted.predict(frame, endog=frame["y"])


@pytest.mark.parametrize("which", ["prob", "gate"])
@pytest.mark.parametrize("name", ["z", "d"])
def test_probability_curves_are_weighted_means_across_the_range(weighted, frame, name, which):
    lines = weighted.plot_probabilities(name, which, Figure().subplots()).axes[0].lines
    across, values = lines[0].get_xdata(), np.array([line.get_ydata() for line in lines])
    assert_allclose(across[[0, -1]], [frame[name].min(), frame[name].max()])
    assert (len(across) == 2) == (name == "d")
    for i in (0, len(across) // 2):
        each = weighted.predict(frame.assign(**{name: across[i]}), which)
        assert_allclose(values[:, i], np.average(each, axis=0, weights=frame["n"]))


def test_calibration_points_are_weighted_means_in_bins_of_ten_or_more(weighted, frame):
    lines = weighted.plot_calibration(20, Figure().subplots()).axes[0].lines[-3:]
    for line, (label, p) in zip(lines, weighted.predict().items(), strict=True):
        rows = pd.DataFrame({"p": p, "seen": frame["y"] == label})
        rows = rows.loc[rows.index.repeat(frame["n"])]
        bins = rows.groupby(np.floor(rows["p"].to_numpy() * 20))
        assert_allclose(line.get_xydata(), bins.mean()[bins.size() >= 10])
