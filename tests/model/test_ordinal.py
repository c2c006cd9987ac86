"""Ordered responses: the adjacent-category logit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

from moestat import (
    InputError,
    LabelWarning,
    MixingMeasure,
    MoestatWarning,
    SeparationWarning,
    SGMLMoE,
    SGMLMoEResults,
)
from tests.support import assert_same_fit, jacobian

LEVELS = ["poor", "fair", "good", "great"]
SLOPES = np.array([[1.2, 0.4], [-1.0, 0.4]])  # of x and w, in each expert
INTERCEPTS = np.array([[0, 0.8, 0.5, -0.5], [0, 0.3, 0.6, 0.0]])


def ratings(n=600, seed=0, repeats=1, product=0.0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n // repeats)
    expert = (rng.logistic(size=len(z)) < 2 * z - 0.8).astype(int).repeat(repeats)
    x, w = rng.normal(0.5, 1, n), rng.normal(size=n)
    step = SLOPES[expert, 0] * x + SLOPES[expert, 1] * w + product * x * w
    codes = (INTERCEPTS[expert] + step[:, None] * np.arange(4) + rng.gumbel(size=(n, 4))).argmax(1)
    data = pd.DataFrame({"y": pd.Categorical.from_codes(codes, LEVELS, ordered=True), "m": codes})
    data = data.assign(x=x, w=w, z=z.repeat(repeats), id=np.arange(n) // repeats)
    data = data.assign(g=rng.choice(["p", "q", "r"], n), n=rng.integers(1, 4, n))
    return data.assign(offer=(codes == 1) | (rng.random(n) < 0.7), s=1 + data["id"] % 3)


def model_of(data, formula="y ~ x + w", n_experts=2, ordinal=True, **options):
    options = {"gate": "~ z"} | options
    return SGMLMoE.from_formula(formula, data, n_experts, ordinal=ordinal, **options)


def long_form(data, places=range(4)):
    """A row for each class, in random order. ``m`` is its place."""
    wide = data.drop(columns="m").assign(case=np.arange(len(data)))
    long = wide.merge(pd.DataFrame({"m": places}), how="cross")
    long["level"] = pd.Categorical.from_codes(long["m"], LEVELS)
    long["chosen"] = long["y"].cat.codes == long["m"]
    long["offer"] |= long["m"] != 1
    return long.sample(frac=1, random_state=0)


def as_choices(data, formula, n_experts=2, places=range(4), **options):
    long, options = long_form(data, places), {"gate": "~ z"} | options
    keys = {"case": "case", "alternative": "level"}
    return SGMLMoE.from_choices(f"chosen ~ {formula}", long, n_experts, **keys, **options)


@pytest.fixture(scope="module")
def res():
    return model_of(ratings()).fit()


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"reference": "good", "freq_weights": "n"}, marks=pytest.mark.long),
        pytest.param({"groups": "id", "sampling_weights": "s"}, marks=pytest.mark.long),
        pytest.param({"available": "offer", "reference": "great"}, marks=pytest.mark.long),
    ],
)
def test_two_experts_are_the_same_model_as_plain_choices(options):
    data = ratings(repeats=2)
    plain = as_choices(data, "I(m * x) + I(m * w)", **options).fit()
    own = options | ({"available": {"fair": "offer"}} if "available" in options else {})
    assert_same_fit(model_of(data.sample(frac=1, random_state=1), **own).fit(), plain, 1e-4)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sampled_from(LEVELS), st.booleans(), st.booleans(), st.integers(0, 99))
def test_the_likelihood_is_that_of_choices_with_the_right_derivatives(base, masked, grouped, seed):
    data, options = ratings(80, repeats=2), {"reference": base, "groups": "id" if grouped else None}
    data["w"] = 3 + 2 * data["w"] + data["x"]  # whitening mixes it with x and the constant
    model = model_of(
        data, ordinal=["x"], available={"fair": "offer"} if masked else None, **options
    )
    options |= {"available": "offer" if masked else None}
    plain = as_choices(data, "I(m * x)", by_alternative="~ w", **options)
    assert model.param_names == [name.replace("I(m * x)", "x") for name in plain.param_names]
    at = np.random.default_rng(seed).normal(0, 0.3, len(model.param_names))
    assert model.loglike(at) == pytest.approx(plain.loglike(at))
    assert_allclose(model.score(at), jacobian(model.loglike, at), atol=1e-5)
    assert_allclose(model.hessian(at), jacobian(model.score, at), atol=1e-4)


@pytest.mark.parametrize("formula", ["y ~ x + w", "y ~ g"])  # the second repeats its rows
def test_a_gate_with_the_experts_terms(formula):
    data = ratings(400)
    model = model_of(data, formula, gate=None)
    at = np.random.default_rng(0).normal(0, 0.5, len(model.param_names))
    x, (gate, experts) = model.exog, np.split(at, [3])
    expected = 0
    for share, own in zip(softmax([0 * x[:, 0], x @ gate], 0), experts.reshape(2, -1), strict=True):
        logits = np.r_[0, own[2:]] + np.outer(x[:, 1:] @ own[:2], range(4))
        expected += share[:, None] * softmax(logits, axis=1)
    assert_allclose(model.predict(at), expected)
    assert_allclose(model.loglike(at), np.log(expected[range(400), data["m"]]).sum())
    assert_allclose(model.hessian(at), jacobian(model.score, at), atol=1e-4)


def test_every_way_to_give_the_order_agrees():
    data = ratings(200)
    data = data.assign(text=data["y"].astype(str), uneven=np.array([-3, 1, 2, 40])[data["m"]])
    data = data.assign(coded=data["m"].astype("category"), **pd.get_dummies(data["y"], dtype=int))
    expected = model_of(data, n_experts=1).fit()
    for left in ["m", "C(m / 10)", "coded", f"C(text, levels={LEVELS})", " + ".join(LEVELS)]:
        assert_same_fit(model_of(data, f"{left} ~ x + w", 1).fit(), expected)
    with pytest.warns(LabelWarning, match="unevenly spaced.*-3, 1, 2, 40"):
        assert_same_fit(model_of(data, "uneven ~ x + w", 1).fit(), expected)
    exog = data[["x", "w"]].assign(const=1.0)
    for endog, ordinal in [(data["y"], True), (data["y"].array, ["x", "w"])]:
        assert_same_fit(SGMLMoE(endog, exog, 1, ordinal=ordinal).fit(), expected)
    ours, theirs = (model_of(data, "I(m > 1) ~ x", 1, each).fit() for each in (True, False))
    assert_allclose(ours.params, theirs.params.iloc[::-1])


def test_a_polars_enum_has_an_order():
    pl = pytest.importorskip("polars")
    data = ratings(200)
    frame = pl.DataFrame(data[["y", "x", "w", "z"]].to_dict("list")).cast({"y": pl.Enum(LEVELS)})
    assert_same_fit(model_of(frame, n_experts=1).fit(), model_of(data, n_experts=1).fit())


def test_a_declared_level_that_no_row_has_keeps_its_place(tmp_path):
    data = ratings(300).query("m != 2")
    res = model_of(data, "y ~ x", 1).fit()
    assert_same_fit(res, as_choices(data, "I(m * x)", 1, [0, 1, 3]).fit())
    assert_same_fit(model_of(data, "C(m, levels=[0, 1, 2, 3]) ~ x", 1).fit(), res)
    res.save(tmp_path / "fit")
    res = SGMLMoEResults.load(tmp_path / "fit")
    assert "poor < fair < good (in no row) < great" in " ".join(res.summary().notes)
    assert res.simulate(rng=0)["y"].dtype == data["y"].dtype
    assert set(res.simulate(rng=0)["y"]) == {"poor", "fair", "great"}


def test_a_battery_keeps_each_items_intercepts():
    data = ratings(300)
    res = model_of(data, "y ~ 0 + g + x", 1).fit()
    assert_same_fit(res, model_of(data, "y ~ 0 + g + x", 1, ["x"]).fit())
    same = model_of(data, "y ~ g + x", 1, "x").fit()
    assert_allclose([res.llf, res.llr_pvalue], [same.llf, same.llr_pvalue])
    with pytest.warns(MoestatWarning, match="restricts nothing"):
        model_of(data, "y ~ 0 + g", 1)
    with pytest.warns(MoestatWarning, match="no intercept"):
        assert np.isnan(model_of(data, "y ~ 0 + g", 1, ["g"]).fit().llr_pvalue)


@pytest.mark.parametrize(
    ("formula", "ordinal", "message"),
    [
        ("g ~ x", True, r"labels with no order.*C\(..., levels="),
        ("g.astype('category') ~ x", ["x"], "categorical with no order.*ordered=True"),
        ("y ~ 0 + x", True, "no constant"),
        ("y ~ x", LEVELS, "not a term.*order of the classes"),
        ("y ~ x", ["Intercept"], "each class keeps its own"),
        ("y ~ g", ["g[T.q]"], "part of a term"),
        ("y ~ x", 1, "must be True, or list terms"),
    ],
)
def test_refusals_name_the_fix(formula, ordinal, message):
    with pytest.raises(InputError, match=message):
        model_of(ratings(60), formula, 1, ordinal)


def test_plain_mm_climbs_to_the_same_maximum(res):
    start, values = res.params * 0.7, []
    found = res.model.fit(
        start, accelerate=False, tol=1e-6, callback=lambda at: values.append(res.model.loglike(at))
    )
    assert np.diff(values).min() > 0
    assert found.llf == pytest.approx(res.llf, abs=1e-2)


def test_an_mm_step_for_one_expert_solves_the_bounds_linear_system():
    data = ratings(200)
    model, start = model_of(data, "y ~ x", 1), np.array([0.3, 0.1, -0.2, 0.4])
    # By row and class, the columns that multiply the slope and the three intercepts.
    columns = np.array([np.c_[np.arange(4) * x, np.eye(4)[:, 1:]] for x in data["x"]])[:, 1:]
    bound = np.einsum("nai,ab,nbj->ij", columns, 0.75 * np.eye(3) - 1 / 6, columns)
    found = model.fit(start, accelerate=False, maxiter=1, alpha=0, warn_convergence=False)
    assert_allclose(found.params, start + np.linalg.solve(bound, model.score(start)))


def test_the_measure_has_a_slope_for_each_class(res):
    measure, data = res.mixing_measure, ratings(50, seed=1)
    slopes = res.expert_params.loc[["x", "w"]].to_numpy().T
    assert_allclose(measure.experts[..., 1:], np.arange(4)[:, None] * slopes[:, None])
    assert_allclose(measure.predict(data), res.predict(data))
    assert res.model.loglike(measure) == pytest.approx(res.llf)
    merged = res.dendrogram().measure(1).experts[0, :, 1]
    assert_allclose(merged, np.arange(4) * merged[1], atol=1e-12)
    labels = {"classes": LEVELS, "gate_columns": ["Intercept", "z"]}
    labels["expert_columns"] = ["Intercept", "x", "w"]
    bent = MixingMeasure(measure.gate, measure.experts**2, **labels)
    with pytest.raises(InputError, match="breaks this model's ordinal="):
        res.model.loglike(bent)


def test_reports_say_what_a_slope_is(res):
    for report in (res.summary(), res.table()):
        assert "Each step up" in report.as_text() and "poor < fair" in report.as_text()
    assert "bad < fair" in res.summary(rename={"poor": "bad"}).as_text()
    line = next(s for s in str(res.summary(xname=["A", "B", "C"])).splitlines() if " B " in f" {s}")
    assert f"{res.params['expert1.x']:.4f}" in line
    assert res.equality_tests()["df"].to_dict() == {"x": 1, "w": 1, "Intercept": 3}


def test_willingness_to_pay_is_a_ratio_of_ordinal_slopes():
    data = ratings(300).assign(x=lambda d: -d["x"], w=lambda d: d["w"] + 5)
    res = model_of(data, "y ~ x + np.log(w) + z", 1, ["x", "np.log(w)"]).fit()
    slope = res.params["expert1.np.log(w)"] * (1 / data["w"]).mean()
    table = res.willingness_to_pay("x")
    assert_allclose(table.iloc[:, 0], [-slope / res.params["expert1.x"]] * 2, rtol=1e-6)
    for arguments in [("x", ["z"]), ("good.z",)]:
        with pytest.raises(InputError, match="must be ordinal terms"):
            res.willingness_to_pay(*arguments)


def test_separation_by_an_ordinal_term_takes_more_than_an_absent_class():
    data = ratings(300)
    data = data[((data["g"] != "p") | (data["m"] != 1)) & ((data["g"] != "q") | (data["m"] == 3))]
    assert model_of(data.query("g != 'q'"), "y ~ g", 1).fit().alpha == 0
    with pytest.warns(SeparationWarning, match="never occur where g is 'q'") as caught:
        model_of(data, "y ~ g", 1).fit()
    assert "'p'" not in str(caught[0].message)


@pytest.mark.long
def test_simulating_then_fitting_recovers_the_truth(res):
    found = model_of(ratings(8000, seed=2)).fit()
    truth = np.r_[-0.8, 2, np.hstack([SLOPES, INTERCEPTS[:, 1:]]).ravel()]
    assert (np.abs(found.params - truth) < 3.5 * found.bse).all()
    again = model_of(found.simulate(rng=0)).fit()
    assert (np.abs(again.params - found.params) < 3.5 * again.bse).all()


@pytest.mark.long
def test_ties_and_margins_are_those_of_the_same_model():
    data = ratings()
    ties = {"shared": ["w"], "fixed": {"expert2.x": -1}, "reference": "good"}
    res = model_of(data, **ties).fit()
    ties |= {"shared": ["I(m * w)"], "fixed": {"expert2.I(m * x)": -1}}
    assert_same_fit(res, as_choices(data, "I(m * x) + I(m * w)", **ties).fit(), 1e-4)
    slopes = jacobian(lambda h: res.predict(data.assign(x=data["x"] + h[0])).mean(), [0.0])
    assert_allclose(res.get_margeff().margeff.loc["x"], slopes[:, 0], atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("alpha", [2.0, "evidence"])
def test_penalties_ignore_units_and_the_direction_of_the_scale(alpha):
    data = ratings()
    turned = data.assign(m=3 - data["m"], x=100 + 7 * data["x"])
    first, second = (
        model_of(each, "m ~ x + w", ordinal=["x"]).fit(alpha=alpha) for each in (data, turned)
    )
    assert_allclose(first.predict(), second.predict().iloc[:, ::-1], atol=1e-4)


@pytest.mark.long
def test_selection_finds_two_experts_and_one_logit_stays_ordinal():
    data = ratings(1500, product=0.5)
    selection = model_of(data, "y ~ x * w").select_experts()
    assert selection.results.n_experts == 2
    names = selection.one_logit.params.index
    assert "expert1.x:z" in names
    assert all(name.count(".") == 1 or name.endswith("Intercept") for name in names)
    logit = model_of(data, ordinal=["x"]).fit().one_logit()
    assert {"expert1.x:w", "expert1.z", "expert1.good.w"} <= set(logit.params.index)


@pytest.mark.long
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_is_still_ordinal(res, tmp_path, remove_data):
    res.model.fit(res.params).save(tmp_path / "fit", remove_data=remove_data)
    loaded, new = SGMLMoEResults.load(tmp_path / "fit"), ratings(20, seed=1)
    assert_same_fit(loaded, res, 1e-4)
    assert_allclose(loaded.predict(new), res.predict(new), atol=1e-5)


@pytest.mark.long
def test_a_panels_results_are_those_of_plain_choices():
    data = ratings(900, repeats=3)
    options = {"groups": "id", "reference": "good"}
    ours = model_of(data, **options).fit()
    plain = as_choices(data, "I(m * x) + I(m * w)", **options).fit()
    long = long_form(data)
    assert_allclose(ours.evaluate(data), plain.evaluate(long), rtol=1e-5)
    for found, expected in [
        (ours.predict(data, history=True), plain.predict(long, history=True).sort_index()),
        (ours.equality_tests(), plain.equality_tests()),
        (ours.distal_outcomes(data[["s"]]).means, plain.distal_outcomes(long[["s"]]).means),
    ]:
        assert_allclose(found, expected, rtol=1e-3, atol=1e-5)
    for kind in ("resample", "parametric"):
        assert_allclose(ours.bootstrap(60, kind=kind, rng=0).bse, ours.bse, rtol=0.5)
    assert ours.model.select_experts("cv", folds=3, max_experts=3).results.n_experts == 2


@pytest.mark.long
def test_columns_of_counts_are_groups_of_ratings():
    data = ratings(900, repeats=3)
    data["x"] = data.groupby("id")["x"].transform("first")
    counts = pd.get_dummies(data["y"], dtype=int).groupby(data["id"]).sum()
    counts = counts.join(data.groupby("id")[["x", "z"]].first())
    found = model_of(counts, f"{' + '.join(LEVELS)} ~ x", reference="fair").fit()
    expected = model_of(data, "y ~ x", groups="id", reference="fair").fit()
    assert_allclose(found.summary_frame(), expected.summary_frame(), atol=1e-4)
