"""``alpha="evidence"`` and ``alpha="firm"``, against their definitions in the user's terms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from scipy.special import log_expit, logsumexp
from scipy.stats import norm

from moestat import IdentificationWarning, InputError, SGMLMoE, simulate
from moestat._optimize.evidence import POOLING
from moestat._optimize.objective import Shrinkage
from tests.support import SCENARIOS, cases, choices, survey


def model_of(data, formula="y ~ x + w", n_experts=2, gate="~ z + x", **options):
    return SGMLMoE.from_formula(formula, data, n_experts, gate=gate, **options)


@pytest.fixture(scope="module")
def shrunk():
    return model_of(survey(400)).fit(alpha="evidence")


def forms(model):
    """Each block's and term's sum of squares as a matrix, for two experts and three classes."""

    def standardised(table, x):
        table = np.concatenate([0 * table[..., :1, :], table], axis=-2)
        slopes = table[..., 1:] * x[:, 1:].std(axis=0)
        table = np.concatenate([(table @ x.mean(axis=0))[..., None], slopes], axis=-1)
        return table - table.mean(axis=-2, keepdims=True)

    units = np.eye(15)
    gate = standardised(units[:, :3].reshape(15, 1, 3), model.exog_gate)
    experts = standardised(units[:, 3:].reshape(15, 2, 2, 3), model.exog)
    mean, found = experts.mean(axis=1, keepdims=True), {}
    for block, each in {"gate": gate, "mean": mean, "deviation": experts - mean}.items():
        for j, term in enumerate(model.exog_gate_names if block == "gate" else model.exog_names):
            found[term, block] = each[..., j].reshape(15, -1) @ each[..., j].reshape(15, -1).T
    return found


def test_the_fit_by_the_book(shrunk):
    model, beta, terms = shrunk.model, shrunk.params.to_numpy(), forms(shrunk.model)
    own, text = shrunk.term_penalties.stack().dropna(), str(shrunk.summary())
    assert shrunk.penalties.index.tolist() == ["gate", "mean", "deviation"]
    assert set(own.index) == set(terms) and own["Intercept", "mean"] == 0.01
    prior = sum(own[key] * form for key, form in terms.items())
    assert_allclose(model.score(beta), prior @ beta, atol=1e-6)
    information = model.information(beta)
    inverse, ratios = np.linalg.inv(information + prior), eigh(information, prior)[0]
    assert ratios.min() > 0
    laplace = shrunk.llf - beta @ prior @ beta / 2 - np.log1p(ratios).sum() / 2
    covariance = inverse.copy()
    del terms["Intercept", "mean"]
    for block, pooled in shrunk.penalties.items():
        keys, size = [key for key in terms if key[1] == block], 1 if block == "gate" else 2
        effective = np.array([size - own[key] * np.trace(inverse @ terms[key]) for key in keys])
        squares = np.array([beta @ terms[key] @ beta for key in keys])
        weighted = own[keys] @ squares / pooled
        assert pooled == pytest.approx((effective.sum() + 1) / (weighted + 1), rel=1e-4)
        assert_allclose(own[keys], (effective + POOLING) / (squares + POOLING / pooled), rtol=1e-4)
        for key, used in zip(keys, effective, strict=True):
            laplace += POOLING / 2 * (np.log(own[key] / pooled) - own[key] / pooled + 1)
            move = own[key] * inverse @ terms[key] @ beta
            covariance += 2 / (used + POOLING) * np.outer(move, move)
        row = [
            f"{pooled:.3f}",
            f"{pooled**-0.5:.3f}",
            str(size * len(keys)),
            f"{sum(effective):.1f}",
        ]
        assert any(line.split()[-5:-1] == row for line in text.splitlines())
    assert_allclose(shrunk.cov_params(), covariance, atol=1e-8)
    assert shrunk.log_evidence == pytest.approx(laplace)
    assert ["x", *(f"{value:.3f}" for value in own["x"])] in map(str.split, text.splitlines())
    assert np.isnan(shrunk.alpha) and "nan" not in text and "Separation" not in text


def test_the_evidence_is_the_integral_that_it_approximates():
    rng = np.random.default_rng(0)
    x = rng.normal(3, 2, 300)
    y = rng.logistic(size=300) < 0.4 * x - 1
    res = SGMLMoE.from_formula("y ~ x", {"y": y, "x": x}, 1).fit(alpha="evidence")
    assert res.penalties.isna().tolist() == [True, False, True]
    grid = np.linspace(-2, 3, 151)
    a, b = (each.ravel() for each in np.meshgrid(grid, grid))
    loglikes = log_expit((a[:, None] + b[:, None] * (x - x.mean()) / x.std()) * (2 * y - 1)).sum(1)
    # Centred over two classes, a log odds c counts as (c/2)^2 twice.
    of_a, of_b = (norm(0, np.sqrt(2 / each)).logpdf for each in res.term_penalties["mean"])
    exact = logsumexp(loglikes + of_a(a) + of_b(b)) + 2 * np.log(grid[1] - grid[0])
    assert res.log_evidence == pytest.approx(exact, abs=0.02)


@given(cases(), st.tuples(*[st.floats(0.01, 100)] * 3))
def test_the_blocks_of_the_mm_step_bound_the_penalty(case, precisions):
    layout, penalty = case.model._plain.layout, Shrinkage(*precisions)
    slack = layout.block_diagonal(*penalty.blocks(layout)) - penalty.hessian(layout)
    assert np.linalg.eigvalsh(slack).min() > -1e-9


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"method": "em"}])
def test_it_climbs_at_the_learnt_precisions_by_any_method(shrunk, options):
    other = shrunk.model.fit(0.5 * shrunk.params, alpha="evidence", **options)
    assert np.diff(other.mle_retvals["history"]).min() >= 0
    assert_allclose(other.penalties, shrunk.penalties, rtol=1e-4)
    assert_allclose(other.log_evidence, shrunk.log_evidence, atol=0.01)


def test_units_origins_base_levels_and_the_reference_class_do_not_matter():
    data = survey(500)
    first = model_of(data, "y ~ x * g + w", gate="~ z + g").fit(alpha="evidence")
    moved = data.assign(x=-1e3 * data.x + 1e5, g=pd.Categorical(data.g, ["r", "p", "q"]))
    other = model_of(moved, "y ~ w + g * x", gate="~ z + C(g, Sum)", reference="c")
    other = other.fit(alpha="evidence")
    assert_allclose(other.penalties, first.penalties, rtol=1e-4)
    assert_allclose(other.log_evidence, first.log_evidence, atol=1e-3)
    assert_allclose(other.predict(), first.predict(), atol=1e-5)


@pytest.mark.parametrize("alpha", ["evidence", "firm"])
@pytest.mark.parametrize("groups", [None, "id"])
def test_a_weight_is_a_repeated_row(alpha, groups):
    data = survey(300, repeats=3).assign(n=lambda d: 1 + d.index % 3)
    options = {"gate": "~ z", "groups": groups}
    weighted = model_of(data, freq_weights="n", **options).fit(alpha=alpha)
    repeated = model_of(data.loc[data.index.repeat(data.n)], **options).fit(alpha=alpha)
    assert_allclose(weighted.params, repeated.params, atol=1e-4)
    assert_allclose(weighted.log_evidence, repeated.log_evidence, atol=1e-3)
    if alpha == "firm":
        assert weighted.alpha == pytest.approx(0.15 * (100 if groups else 600) ** 0.5)


def test_separated_data_get_finite_estimates_and_no_warning():
    x = np.linspace(-2, 2, 80)
    res = SGMLMoE.from_formula("y ~ x", {"x": x, "y": x > 0.1}, 1).fit(alpha="evidence")
    assert res.converged and np.isfinite([*res.params, *res.bse, res.log_evidence]).all()
    assert (res.predict(which="label") == (x > 0.1)).all()
    assert "Separation" in str(res.summary())


def test_spare_experts_lower_the_evidence_and_are_named():
    model = model_of(simulate(SCENARIOS["single"], 800, 1), "y ~ x1 + x2 + x3", 3, None)
    with pytest.warns(IdentificationWarning, match="too many"):
        three = model.fit(alpha="evidence")
    assert three.log_evidence < three.merge_to(1).log_evidence


def test_ties_hold_and_shared_coefficients_have_no_deviation():
    options = {"shared": ["Intercept"], "fixed": {"expert1.time": -0.1}}
    res = choices.model(choices.trips(), **options).fit(alpha="evidence")
    assert res.params["expert1.time"] == -0.1
    assert res.converged and np.isfinite([*res.penalties, res.log_evidence]).all()
    alike = choices.model(choices.trips(), "chosen ~ 0 + price", shared=["price"], n_experts=1)
    assert alike.fit(alpha="evidence").penalties.isna().tolist() == [True, False, True]


def test_saved_and_bootstrapped_fits_keep_the_penalty(shrunk, res):
    loaded = pickle.loads(pickle.dumps(shrunk))
    assert str(loaded.summary()) == str(shrunk.summary())
    assert loaded.penalties.equals(shrunk.penalties)
    assert loaded.term_penalties.equals(shrunk.term_penalties)
    assert res.term_penalties.isna().all(axis=None)
    assert (loaded.bootstrap(30).bse / shrunk.bse).median() == pytest.approx(1, abs=0.25)
    assert np.isnan([res.log_evidence, *res.penalties]).all()


def test_an_unknown_alpha_lists_the_known_ones(res):
    with pytest.raises(InputError, match="'auto', 'evidence', 'firm'"):
        res.model.fit(alpha="evidance")
