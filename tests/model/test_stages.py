"""Ranks, best and worst, and counts are plain choices that share an expert."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from moestat import load
from tests.support.responses import (
    KINDS,
    TRUTH,
    answers,
    log_coefficients,
    model_of,
    plain_model_of,
)

every_kind = pytest.mark.parametrize("kind", KINDS)
OPTIONS = [
    {},
    {"groups": "person"},
    {"sampling_weights": "w"},
    {"groups": "person", "sampling_weights": "w"},
    {"groups": "person", "freq_weights": "n"},
    {"shared": ["quality"], "fixed": {"expert1.price": -1.0}},
]


def constant(kind, data, options):
    if kind != "counts":
        return 0.0
    cases = data.groupby("case").first()
    weights = cases["n"] if "freq_weights" in options else 1
    if "sampling_weights" in options:
        weights = cases["w"] / cases.groupby(options.get("groups", "case"))["w"].first().mean()
    return (log_coefficients(data) * weights).sum()


@settings(max_examples=24, deadline=None)
@given(st.sampled_from(KINDS), st.sampled_from(OPTIONS), st.integers(0, 10**6))
def test_the_likelihood_is_that_of_the_choices_written_out(kind, options, seed):
    data = answers(kind, 25, seed=seed, trials=3)
    model, plain = model_of(kind, data, **options), plain_model_of(kind, data, **options)
    params = np.random.default_rng(seed).normal(size=len(model.param_names))
    assert_allclose(model.loglike(params), plain.loglike(params) + constant(kind, data, options))
    assert_allclose(model.loglikeobs(params).sum(), model.loglike(params))
    assert_allclose(model.score_obs(params), plain.score_obs(params), atol=1e-9)
    assert_allclose(model.hessian(params), plain.hessian(params), atol=1e-9)


@every_kind
def test_derivatives_match_finite_differences(kind):
    model = model_of(kind, answers(kind, 30), freq_weights="n")
    params = np.random.default_rng(0).normal(size=len(model.param_names))
    by_steps = approx_fprime(params, model.loglike, centered=True)
    assert_allclose(model.score(params), by_steps, atol=1e-6)
    by_steps = approx_fprime(params, model.score, centered=True)
    assert_allclose(model.hessian(params), by_steps, atol=1e-6)


@every_kind
def test_the_fit_is_that_of_the_choices_written_out_and_n_counts_cases(kind):
    data = answers(kind, 400, tasks=1)
    res, plain = model_of(kind, data).fit(), plain_model_of(kind, data).fit()
    assert_allclose(res.params, plain.params, atol=1e-4)
    assert_allclose(res.bse, plain.bse, rtol=1e-4)
    assert_allclose(res.llf, plain.llf + constant(kind, data, {}))
    assert_allclose(res.mle_retvals["history"][-1], res.llf)
    assert res.nobs == 400
    assert_allclose(res.bic, -2 * res.llf + 12 * np.log(400))
    assert_allclose(res.responsibilities, plain.responsibilities, atol=1e-4)
    assert_allclose(res.predict(data, "posterior"), res.responsibilities)

    first = model_of("choice", data.assign(y=data["item"] == "b"))
    pd.testing.assert_frame_equal(res.predict(), first.predict(res.params))
    pd.testing.assert_frame_equal(res.predict(data.drop(columns="y")), res.predict())


@every_kind
def test_a_frequency_weight_repeats_the_case_and_each_copy_draws_its_expert(kind):
    data = answers(kind, 300, tasks=1)
    copies = pd.concat(data[data["n"] > i].eval(f"case = 3 * case + {i}") for i in range(3))
    res, repeated = (
        model.fit(cov_type="HC0")
        for model in (model_of(kind, data, freq_weights="n"), model_of(kind, copies))
    )
    assert_allclose(res.params, repeated.params, atol=1e-4)
    for name in ("llf", "llnull", "bic", "icl", "nobs", "bse"):
        assert_allclose(getattr(res, name), getattr(repeated, name), rtol=1e-4)


@every_kind
def test_the_null_model_has_the_constants_alone(kind):
    data = answers(kind)
    null = model_of(kind, data, 1, fixed={"price": 0, "quality": 0}, gate="~ 1").fit()
    assert_allclose(model_of(kind, data, 1).fit().llnull, null.llf)


@every_kind
def test_plain_mm_never_falls(kind):
    model = model_of(kind, answers(kind), freq_weights="n")
    start = np.random.default_rng(0).normal(size=12)
    res = model.fit(start, accelerate=False, maxiter=40, alpha=0, warn_convergence=False)
    assert (np.diff(res.mle_retvals["history"]) > 0).all()


@every_kind
@pytest.mark.parametrize("options", [{}, {"freq_weights": "n"}, {"groups": "person"}])
def test_simulating_and_fitting_recovers_the_truth(kind, options):
    truth = np.r_[-0.5, 1, np.delete(TRUTH, 2, axis=1).ravel()]
    model = model_of(kind, answers(kind, 1500, seed=1), **options)
    at_truth = model.fit(truth, maxiter=0, alpha=0, warn_convergence=False)
    again = model_of(kind, at_truth.simulate(rng=0), **options)
    res = again.fit(truth)
    assert res.nobs == model.nobs
    assert not np.array_equal(again.endog, model.endog)
    assert (abs(res.params - truth) < 3.5 * res.bse).all()


@every_kind
def test_a_saved_fit_is_whole(kind, tmp_path):
    data = answers(kind, 200)
    res = model_of(kind, data, groups="person", freq_weights="n").fit(alpha="evidence")
    res.save(tmp_path / "fit.pkl")
    loaded = load(tmp_path / "fit.pkl")
    assert loaded.model.loglike(loaded.params) == pytest.approx(res.llf)
    pd.testing.assert_frame_equal(loaded.simulate(rng=0), res.simulate(rng=0))
    summary, posterior = str(res.summary()), res.predict(data, "posterior")
    res.save(tmp_path / "fit.pkl", remove_data=True)
    loaded = load(tmp_path / "fit.pkl")
    assert str(loaded.summary()) == summary
    pd.testing.assert_frame_equal(loaded.predict(data, "posterior"), posterior)


@pytest.mark.long
@every_kind
def test_a_selection_finds_both_experts_and_its_table_is_of_whole_likelihoods(kind):
    data = answers(kind, 400, tasks=1)
    selection, plain = (make(kind, data).select_experts() for make in (model_of, plain_model_of))
    row, shift = selection.table.loc[2], constant(kind, data, {})
    assert selection.n_experts == 2
    assert_allclose(row["llf"], plain.table.loc[2, "llf"] + shift)
    assert_allclose(row["log_evidence"], selection.results.log_evidence, atol=0.5)
    assert row["llf"] - 60 < row["log_evidence"] < row["llf"]


@every_kind
def test_one_logit_finds_a_product(kind):
    data = answers(kind, 1500, tasks=1)
    logit = model_of(kind, data).fit(n_starts=1).one_logit()
    assert logit.tvalues[logit.params.index.str.contains("price:z|z:price")].item() > 5


@pytest.mark.long
@every_kind
@pytest.mark.parametrize("scheme", ["resample", "parametric"])
def test_bootstrap_errors_are_near_the_asymptotic_ones(kind, scheme):
    res = model_of(kind, answers(kind, 600, tasks=1), freq_weights="n").fit()
    assert_allclose(res.bootstrap(100, kind=scheme, rng=0).bse, res.bse, rtol=0.35)


@every_kind
def test_held_out_cases_are_scored_as_if_written_out(kind):
    data = answers(kind, 150, tasks=3)
    old, new = data[data["case"] % 3 > 0], data[data["case"] % 3 == 0]
    res = model_of(kind, old, groups="person").fit(n_starts=1)
    assert_allclose(res.evaluate(old)[["nobs", "llf"]], [res.nobs, res.llf])
    scores = res.evaluate(new, history=True)
    assert_allclose(res.llf + scores["llf"], res.evaluate(data)["llf"])

    predicted = res.predict(new, history=True).stack()
    rows = new.join(predicted.rename("p"), ["case", "item"])
    picks = rows["y"] if kind == "counts" else rows["y"] == 1
    assert_allclose(scores["log_loss"], -np.average(np.log(rows["p"]), weights=picks))
    assert_allclose(res.pred_table(new).sum(axis=1), picks.groupby(rows["item"]).sum())


@every_kind
def test_profiles_describe_the_first_choices(kind):
    data = answers(kind, 200)
    res = model_of(kind, data).fit(n_starts=1)
    picks = data["y"] if kind == "counts" else data["y"] == 1
    means = (picks * data["price"]).groupby(data["case"]).sum() / picks.groupby(data["case"]).sum()
    expected = np.average(means, weights=res.responsibilities["expert2"])
    assert_allclose(res.profiles(["price"]).loc["chosen price", "expert2"], expected)
