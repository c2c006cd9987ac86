"""What users of statsmodels' MNLogit reach for, against it and by hand for mixtures."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from moestat import InputError, MixingMeasure, MoestatWarning, SGMLMoE, simulate

TRUTH = MixingMeasure(
    [[0, 0, 0], [0, 0, 3]],
    [[[0, 0, 0], [1, 2, 0], [0, -2, 0]], [[0, 0, 0], [-1, -2, 0], [1, 2, 0]]],
)
DATA = simulate(TRUTH, 400, rng=2).assign(
    id=np.arange(400) % 50, w=np.arange(400) % 3 + 1, g=np.tile(list("pq"), 200)
)
DATA.index = DATA.index[::-1] * 2
EXOG = sm.add_constant(DATA[["x1", "x2"]]).to_numpy()
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["id"].to_numpy()}}


def model(n_experts=1, data=DATA, formula="y ~ x1 + x2", **options):
    return SGMLMoE.from_formula(formula, data, n_experts, **options)


def mnlogit(endog=DATA["y"], **options):
    return sm.MNLogit(endog.to_numpy(), EXOG).fit(disp=False, **options)


@pytest.fixture(scope="module")
def one():
    return model().fit()


@pytest.fixture(scope="module")
def two():
    return model(2).fit(TRUTH)


def test_one_expert_has_mnlogits_statistics(one):
    theirs = mnlogit()
    for name in ("llr", "llr_pvalue", "fittedvalues", "resid_misclassified"):
        assert_allclose(getattr(one, name), getattr(theirs, name), rtol=1e-5, atol=1e-300)
    assert [one.info_criteria(name) for name in ("AIC", "bic", "tic")] == pytest.approx(
        [theirs.aic, theirs.bic, theirs.info_criteria("tic")]
    )
    for which in ("mean", "linear", "var"):
        assert_allclose(one.predict(DATA, which=which), theirs.predict(which=which), atol=1e-6)
    assert_allclose(one.predict(linear=True), theirs.predict(which="linear"), atol=1e-6)


@pytest.mark.parametrize("options", [{}, CLUSTERED])
def test_two_classes_have_logits_residuals_and_criteria(options):
    data = DATA.assign(y=1 * (DATA["y"] == 1))
    ours, theirs = model(1, data).fit(**options), sm.Logit(data["y"], EXOG).fit(disp=0, **options)
    assert_allclose(ours.resid_response[1], theirs.resid_response, atol=1e-6)
    assert_allclose(ours.resid_pearson[1], theirs.resid_pearson, atol=1e-5)
    for name, extra in [("aic", 2), ("bic", -1), ("tic", 0), ("gbic", 0)]:
        assert_allclose(ours.info_criteria(name, extra), theirs.info_criteria(name, extra))


@pytest.mark.parametrize("options", [{}, {"groups": "id", "gate": "~ 1"}, {"freq_weights": "w"}])
def test_a_mixtures_residuals_follow_its_predictions_row_by_row(options):
    with warnings.catch_warnings(action="ignore"):
        res = model(2, reference=2, **options).fit(n_starts=1, maxiter=3, alpha=0)
    p, observed = res.predict(DATA), pd.get_dummies(DATA["y"], dtype=float)
    assert res.resid_response.index.equals(DATA.index)
    assert_allclose(res.resid_response, observed - p)
    assert_allclose(res.resid_pearson, (observed - p) / np.sqrt(p * (1 - p)))
    assert_allclose(res.resid_misclassified, p.idxmax(axis=1) != DATA["y"])
    pd.testing.assert_frame_equal(res.fittedvalues, np.log(p[[0, 1]].div(p[2], axis=0)))
    assert res.model.df_model == len(res.params) - 2


def test_weights_count_as_repeated_rows():
    weighted, repeated = (
        model(freq_weights="w").fit(),
        model(1, DATA.loc[DATA.index.repeat(DATA.w)]).fit(),
    )
    for value in (lambda r: (r.llr, r.llr_pvalue), lambda r: r.info_criteria("gbic")):
        assert_allclose(value(weighted), value(repeated), rtol=1e-6)


def test_takeuchi_counts_a_mixtures_scores_by_group():
    with warnings.catch_warnings(action="ignore"):
        res = model(2, groups="id", gate="~ 1").fit(n_starts=1, alpha=0)
    scores = res.model.score_obs(res.params)
    ratio = np.linalg.solve(-res.model.hessian(res.params), scores.T @ scores)
    assert res.info_criteria("tic") == pytest.approx(2 * np.trace(ratio) - 2 * res.llf)


def test_log_odds_stay_finite_far_from_the_data(two):
    far = pd.DataFrame({"x1": [2000.0, np.nan], "x2": 1.0})
    measure, row = two.mixing_measure, np.array([1, 2000.0, 1])
    logits = measure.experts @ row
    joint = (measure.gate @ row)[:, None] + logits - logsumexp(logits, axis=1, keepdims=True)
    expected = logsumexp(joint, axis=0)
    assert_allclose(two.predict(far, "linear"), [expected - expected[0], [np.nan] * 3])


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: model(2).fit(TRUTH), "bootstrap_lrtest"),
        (lambda: model().fit(**CLUSTERED), "independent"),
        (lambda: model(groups="id").fit(cov_type="HC0"), "independent"),
        (lambda: model().fit(alpha=5), "penalised"),
        (lambda: model().fit(maxiter=0, warn_convergence=False), "not at a maximum"),
        (lambda: model(formula="y ~ 0 + x1 + x2").fit(), "no intercept"),
    ],
)
def test_no_p_value_where_the_ratio_is_not_chi_squared(make, advice):
    res = make()
    with pytest.warns(MoestatWarning, match=advice):
        assert np.isnan(res.llr_pvalue)
    assert res.llr == pytest.approx(2 * (res.llf - res.llnull))


def test_a_full_set_of_dummies_is_an_intercept():
    first, second = (model(formula=f).fit().llr_pvalue for f in ("y ~ g", "y ~ 0 + g"))
    assert first == pytest.approx(second)


@pytest.mark.filterwarnings("ignore")
def test_a_design_matrix_is_taken_as_it_stands():
    built = model(2, formula="y ~ g + np.exp(x1)", gate="~ x2")
    res = built.fit(np.linspace(-1, 1, 14), maxiter=0, alpha=0)
    expected = res.predict()
    for exog in (built.exog, patsy.dmatrix("np.exp(x1) + g", DATA, return_type="dataframe")):
        got = res.predict(exog, exog_gate=built.exog_gate, transform=False)
        assert_allclose(got, expected)
    assert got.index.equals(DATA.index)
    gap = np.where(np.arange(400)[:, None] == 3, np.nan, EXOG)
    labels = model().fit().predict(gap, "label", transform=False)
    assert np.flatnonzero(labels.isna()).tolist() == [3]
    with pytest.raises(InputError, match="exog_gate"):
        res.predict(built.exog, transform=False)


def test_without_rows_only_the_residuals_are_lost(one):
    res = copy.copy(one)
    res.remove_data()
    assert (res.llr_pvalue, res.info_criteria("icl")) == (one.llr_pvalue, one.icl)
    for name in ("fittedvalues", "resid_response", "resid_pearson", "resid_misclassified"):
        with pytest.raises(InputError, match=f"{name} needs the fitting rows"):
            getattr(res, name)


def test_use_t_reaches_every_test_and_table_as_in_mnlogit(one):
    theirs, later = mnlogit(use_t=True), copy.copy(one)
    later.use_t = True
    later.remove_data()
    assert not one.use_t
    for ours in (model().fit(use_t=True), pickle.loads(pickle.dumps(later))):
        expected = theirs.pvalues.T.ravel()
        assert_allclose(ours.pvalues, expected, rtol=1e-4)
        assert not np.allclose(one.pvalues, expected, rtol=1e-4)
        assert_allclose(ours.summary_frame()["pvalue"], ours.pvalues)
        test = ours.t_test(np.eye(6))
        assert_allclose(test.pvalue, ours.pvalues)
        assert_allclose(test.conf_int(), ours.conf_int())
        terms, joint = ours.wald_test_terms(), one.f_test(np.eye(6)[[2, 5]])
        assert_allclose(terms.table.loc["experts.x2"], [joint.fvalue, joint.pvalue, 2, 394])
        assert "P>F" in str(terms)
        for summary in (ours.summary(), ours.summary2()):
            assert "P>|t|" in str(summary)
            assert f"{ours.conf_int().iloc[0, 1]:.4f}" in str(summary)


def test_a_summary_takes_mnlogits_lists_of_names(one):
    text = str(one.summary(xname=["const", "first", "second"], yname_list=["One", "Two"]))
    line = text[text.index("\nTwo\n") :].splitlines()[3]
    assert line.split()[:2] == ["first", f"{one.params['expert1.2.x1']:.4f}"]
    with pytest.raises(InputError, match="xname must be a list of 3 names"):
        one.summary(xname=["first", "second"])
