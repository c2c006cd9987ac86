import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import moestat
from moestat import MixingMeasure, SGMLMoE, simulate
from tests.support import SCENARIOS, assert_same_fit, fit, formula_of, quiet, survey


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_the_search_finds_the_maximum_near_the_truth(name):
    truth, reached = SCENARIOS[name], 0
    for seed in range(4):
        data = simulate(truth, 5000, rng=seed)
        model = SGMLMoE.from_formula(formula_of(truth), data, truth.n_experts)
        with quiet():
            reached += model.fit().llf > model.fit(truth).llf - 0.5
    assert reached == 4


@pytest.mark.parametrize("rare", [False, True])
def test_one_expert_starts_from_a_subsample_and_ends_at_the_maximum(rare):
    """A subsample misses the rare level, or sees it separated."""
    data = simulate(SCENARIOS["single"], 30_000, rng=1).assign(rare=0.0)
    data.loc[data.groupby("y").head(1).index, "rare"] = 1.0
    formula = "y ~ x1 + x2 + x3" + " + rare" * rare
    res = SGMLMoE.from_formula(formula, data, 1).fit()
    peer = MNLogit.from_formula(formula, data).fit(disp=False)
    assert res.converged and res.alpha == 0
    assert_allclose(res.params, peer.params.T.to_numpy().ravel(), rtol=1e-6)
    assert_allclose(res.bse, peer.bse.T.to_numpy().ravel(), rtol=1e-6)


def test_large_data_are_searched_on_a_subsample_and_finished_on_all():
    truth = SCENARIOS["three"]
    model = SGMLMoE.from_formula(formula_of(truth), simulate(truth, 60_000, rng=1), 3)
    res = model.fit()
    assert_allclose(res.llf, model.fit(truth).llf, atol=1e-6)
    assert np.abs(model.score(res.params)).max() < 1e-4
    assert (np.diff(res.mle_retvals["history"]) >= 0).all()


@pytest.mark.long
@pytest.mark.slow
def test_an_over_fit_of_large_data_ends_at_a_maximum_above_the_true_models():
    truth = SCENARIOS["three"]
    data, formula = simulate(truth, 25_000, rng=1), formula_of(truth)
    with quiet():
        res = SGMLMoE.from_formula(formula, data, 4).fit()
    assert res.converged
    assert res.llf > SGMLMoE.from_formula(formula, data, 3).fit(truth).llf
    assert (np.diff(res.mle_retvals["history"]) >= 0).all()


@pytest.mark.parametrize(
    "options",
    [{"accelerate": False}, *({"method": m} for m in ("em", "bfgs", "lbfgs", "newton"))],
)
def test_every_method_reaches_the_same_maximum(res, options):
    for start in (None, 0.7 * res.params):
        other = res.model.fit(start, **options)
        assert other.converged
        assert other.alpha == 0
        assert_allclose(other.llf, res.llf, atol=1e-4)
        assert_allclose(other.params, res.params, atol=0.02)


@pytest.mark.parametrize("method", ["mm", "em", "bfgs", "lbfgs", "newton"])
def test_running_out_of_steps_warns(res, method):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        short = res.model.fit(0.7 * res.params, method=method, maxiter=2)
    assert not short.mle_retvals["converged"]
    assert "did not converge" in " ".join(short.summary().notes)


def test_maxiter_binds_the_search_too(res):
    with quiet():
        short = res.model.fit(maxiter=3)
    assert not short.converged
    assert short.mle_retvals["iterations"] == 3


@pytest.mark.parametrize("change", [lambda x: x + 1e6, lambda x: x * 1e6, lambda x: x * -1e-6])
@pytest.mark.parametrize("alpha", ["auto", 2.0])
def test_origin_units_and_reference_leave_the_probabilities(data, change, alpha):
    def probabilities(frame, **options):
        model = SGMLMoE.from_formula("y ~ x + w + g", frame, 2, gate="~ z + x", **options)
        return model.fit(alpha=alpha).predict(frame)

    expected = probabilities(data)
    assert_allclose(probabilities(data.assign(x=change(data.x))), expected, atol=1e-7)
    assert_allclose(probabilities(data, reference="c"), expected, atol=1e-10)


def test_errors_keep_their_precision_far_from_the_origin(data, res):
    shifted = fit(data.assign(x=data.x + 1e6))
    slopes = [name for name in res.params.index if not name.endswith("Intercept")]
    assert_allclose(shifted.bse[slopes], res.bse[slopes], rtol=1e-6)


def test_an_outlying_row_is_not_mistaken_for_separation(data):
    data.loc[0, ["w", "y"]] = 1e5, "c"
    res = fit(data, n_experts=1)
    assert res.alpha == 0
    assert_allclose(res.params, fit(data[1:], n_experts=1).params, atol=1e-5)


def test_shuffling_rows_leaves_the_maximum(data, res):
    assert_same_fit(fit(data.sample(frac=1, random_state=0)), res)


def test_the_same_call_gives_the_same_result_and_uses_no_global_state(res):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    again = res.model.fit()
    assert again.params.equals(res.params)
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002
    assert not res.model.fit(rng=1).starts.equals(res.starts)


def test_experts_are_ordered_by_share_unless_a_start_is_given(res):
    assert res.shares.is_monotonic_decreasing
    assert_allclose(res.shares, res.responsibilities.mean())
    measure = res.mixing_measure
    swapped = res.model.fit(MixingMeasure(measure.gate[::-1], measure.experts[::-1]))
    assert_allclose(swapped.shares, res.shares[::-1], atol=1e-8)
    assert swapped.starts["kind"].tolist() == ["given"]


def test_a_symmetric_start_is_not_reported_as_a_maximum(res):
    with quiet():
        from_zero = res.model.fit(np.zeros(len(res.params)))
    assert from_zero.llf > fit(survey(), n_experts=1).llf + 20


def test_the_callback_sees_each_step_in_the_users_units(res):
    seen = []
    again = res.model.fit(0.5 * res.params, callback=seen.append)
    assert_allclose([res.model.loglike(p) for p in seen], again.mle_retvals["history"][1:])


def test_a_ridge_fit_reports_the_unpenalised_likelihood(res):
    ridged = res.model.fit(alpha=3)
    assert ridged.alpha == 3.0
    assert_allclose(ridged.llf, res.model.loglike(ridged.params))
    assert ridged.mle_retvals["history"][-1] < ridged.llf < res.llf
    assert "penalised" in " ".join(ridged.summary().notes)


def separated():
    x = np.linspace(-2, 2, 80)
    return pd.DataFrame({"x": x, "y": x > 0.1})


def seen_once():
    data = survey(300)
    data.loc[data.x.abs().idxmin(), "y"] = "odd"
    return data


def few_patterns():
    return survey(600).assign(x=lambda d: d.x > 0)


@pytest.mark.parametrize(
    ("frame", "formula", "n_experts", "cause"),
    [
        (separated, "y ~ x", 1, "Separation: the coefficients of expert1"),
        (separated, "y ~ x", 2, "Separation"),
        (seen_once, "y ~ x", 1, "'odd' is seen only once"),
        (seen_once, "y ~ x", 2, "'odd' is seen only once"),
        (lambda: survey(60), "y ~ x + w", 8, "too many experts|more experts than"),
        (few_patterns, "y ~ x", 2, "2 distinct covariate patterns"),
        *[
            (lambda s=s: simulate(SCENARIOS["single"], 1000, s), "y ~ x1 + x2 + x3", 3, "too many")
            for s in range(3)
        ],
    ],
)
def test_a_hard_case_gives_a_finite_result_and_one_warning(frame, formula, n_experts, cause):
    with pytest.warns(moestat.MoestatWarning, match=cause) as caught:
        res = SGMLMoE.from_formula(formula, frame(), n_experts).fit()
    assert [warning.filename for warning in caught] == [__file__]
    assert np.isfinite([*res.params, res.llf, res.bic, res.icl]).all()
    assert_allclose(res.predict().sum(axis=1), 1)
    assert str(caught[0].message).startswith(res.summary().notes[0])


@pytest.mark.parametrize("alpha", ["auto", 0, 1])
def test_an_unidentified_model_has_no_errors(alpha):
    with pytest.warns(moestat.MoestatWarning, match="not identified"):
        res = SGMLMoE.from_formula("y ~ x", few_patterns(), 2).fit(alpha=alpha)
    assert res.bse.isna().all()
    assert "no standard errors" in " ".join(res.summary().notes)


def test_separation_without_a_ridge_is_not_converged_and_spoils_no_other_error(data):
    data.loc[(data.g == "r") & (data.y == "c"), "y"] = "a"
    model = SGMLMoE.from_formula("y ~ x + g", data, 1)
    with pytest.warns(ConvergenceWarning, match="Separation") as caught:
        res = model.fit(alpha=0)
    assert issubclass(caught[0].category, moestat.SeparationWarning)
    assert (res.alpha, res.converged) == (0, False)
    assert res.bse.index[res.bse.isna()].tolist() == ["expert1.c.g[T.r]"]
    assert np.isfinite(res.wald_test("expert1.b.x = 0, expert1.c.x = 0").pvalue)
    assert np.isnan(res.t_test("expert1.c.g[T.r] = 0").pvalue)
    with pytest.warns(moestat.SeparationWarning):
        assert model.fit().alpha == 0.1


def test_empty_and_duplicate_experts_are_named(data):
    model = SGMLMoE.from_formula("y ~ x", data, 3, gate="~ z")
    experts = [[[0, 0], [0, 2], [1, -1]], [[0, 0], [0, 2], [1, -1]], [[0, 0], [3, 0], [0, 0]]]
    with quiet():
        res = model.fit(MixingMeasure([[0, 0], [0, 1], [-30, 0]], experts), alpha=0, maxiter=0)
    notes = " ".join(res.summary().notes)
    assert "expected): expert3" in notes
    assert "nearly the same: expert1 and expert2" in notes
