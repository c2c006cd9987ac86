"""Searches and selections that work on subsamples, against plain runs on all rows."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import MixingMeasure, SGMLMoE, simulate
from moestat._api.handle import unwrap, wrap_as
from moestat._fitting.search import multistart, settings, subsample
from moestat._fitting.search.settings import SubsampleSize
from moestat._likelihood.passes import loglike
from moestat._model.logit_family import LogitFamily
from moestat._optimize.objective import WEAK_RIDGE, Objective
from moestat._selection import maxima, merging
from tests.support import SCENARIOS, choices, formula_of, quiet, real_data, responses, survey

PAPER = SCENARIOS["paper"]


def with_small_expert(truth, row, expert):
    return MixingMeasure(np.vstack([truth.gate, row]), np.concatenate([truth.experts, [expert]]))


def model_of(truth, nobs, n_experts=None):
    data = simulate(truth, nobs, rng=1)
    return SGMLMoE.from_formula(formula_of(truth), data, n_experts or truth.n_experts)


def notes(selection):
    return " ".join(selection.summary().notes)


@pytest.fixture
def thin(monkeypatch):
    """Subsamples shrink tenfold, so that 12,000 rows count as many."""
    monkeypatch.setattr(subsample.Subsample.__init__, "__defaults__", (SubsampleSize(1000, 10),))
    monkeypatch.setattr(settings, "WIDE", SubsampleSize(5000, 50))


@pytest.mark.usefixtures("thin")
@pytest.mark.parametrize("criterion", ["evidence", "bic"])
def test_a_spare_level_is_stopped_early_and_the_others_are_exact(criterion):
    selection = model_of(PAPER, 12_000).select_experts(criterion)
    table, direct = selection.table, [model_of(PAPER, 12_000, k) for k in (1, 2)]
    assert (selection.n_experts, len(table)) == (2, 4)
    plain = [model.fit().llf for model in direct]
    assert_allclose(table["llf"][:2], plain, atol=1e-5)
    assert table["is_bound"].tolist() == [False, False, True, True]
    expected = [model.fit(alpha="evidence") for model in direct]
    # Precisions that are learnt on a subsample leave the log evidence right to about one unit.
    assert_allclose(table["log_evidence"][:2], [res.log_evidence for res in expected], atol=1)
    assert_allclose(selection.results_at(2, shrunk=True).params, expected[1].params, atol=1e-3)
    assert selection.results.mle_retvals["n_reached"] >= 3
    assert table["llf"].is_monotonic_increasing
    assert "At 3, 4 experts the data are large, so the fit was stopped early" in notes(selection)
    with quiet():
        spare = selection.results_at(3)
    assert spare.converged and spare.llf > plain[1] - 0.1


@pytest.mark.usefixtures("thin")
@pytest.mark.parametrize("start", ["data", "fit"])
def test_only_the_choice_and_its_neighbours_go_to_all_rows(start):
    three = SCENARIOS["three"]
    source = model_of(three, 20_000, 5)
    with quiet():
        source = source if start == "data" else source.fit(alpha="firm", n_starts=1)
        selection, other = source.select_experts("bic"), source.select_experts("evidence")
    table = selection.table
    assert table["is_bound"].tolist() == [True, False, False, True, True]
    assert table[["llf", "icl"]].equals(other.table[["llf", "icl"]])
    assert (selection.n_experts, other.n_experts) == (3, 3)
    exact = [model_of(three, 20_000, k).fit().llf for k in (1, 2, 3)]
    assert_allclose(table["llf"][1:3], exact[1:], atol=1e-4)
    # A fit to a fourteenth of the rows loses about 7 on all of them for each of its 10 parameters.
    assert exact[0] - 300 < table.loc[1, "llf"] < exact[0] - 1
    assert selection.results_at(1).llf == pytest.approx(exact[0])


@pytest.mark.usefixtures("thin")
@pytest.mark.parametrize(("charge", "spare"), [(1.0, False), (1e4, True)])
def test_a_fit_is_spare_if_it_cannot_pay_its_charge(monkeypatch, charge, spare):
    monkeypatch.setattr(maxima, "bic_penalty", lambda _: charge)
    one, two = (unwrap(model_of(PAPER, 12_000, k).fit()) for k in (1, 2))
    rng = np.random.default_rng(0)
    some = merging.rows_to_search(two.model.data.sample, 2, rng)
    found = maxima.carried(some, two.params, maxima.Maximum.of(one), rng)
    assert (found is None) == spare
    assert spare or found.run.value > one.statistics.llf + 2000


@pytest.mark.usefixtures("thin")
def test_a_logit_that_is_far_behind_on_a_subsample_is_fitted_only_on_request(monkeypatch):
    selection = model_of(PAPER, 12_000).select_experts("bic")
    assert "One logit is far behind: on a subsample of 1,000 observations" in notes(selection)
    expected = selection.results.one_logit()
    assert expected.bic > selection.results.bic + 1000
    loaded = pickle.loads(pickle.dumps(selection))
    assert str(loaded) == str(selection)
    assert loaded.one_logit.bic == expected.bic
    selection.results.remove_data()
    assert pickle.loads(pickle.dumps(selection)).one_logit.bic == expected.bic
    monkeypatch.delattr("moestat._selection.selected.best_one_logit")  # it is fitted only once
    assert selection.one_logit.bic == expected.bic


@pytest.mark.usefixtures("thin")
def test_a_logit_that_may_win_goes_to_all_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=12_000)
    data = {"x": x, "y": x + x * x - 1 + rng.logistic(size=12_000) > 0}
    with quiet():
        selection = SGMLMoE.from_formula("y ~ x", data).select_experts("bic")
    assert selection.n_experts > 1 and "but one logit fits better" in str(selection)
    assert selection.one_logit.nobs == 12_000


def kinds_of_model():
    ranks = responses.answers("ranks", 1500)
    grouped = {"groups": "person", "sampling_weights": "w", "shared": ["Intercept"]}
    yield lambda rows: responses.model_of("ranks", ranks[ranks["person"].isin(rows)], **grouped)
    counts = responses.answers("counts", 1500, tasks=1)
    yield lambda rows: responses.model_of(
        "counts", counts[counts["case"].isin(rows)], freq_weights="n"
    )
    trips = choices.trips(1500).sample(frac=1, random_state=0)
    yield lambda rows: choices.model(trips[trips["person"].isin(rows)], gate="~ age", opt_out="bus")
    panel = survey(6000, repeats=4).sample(frac=1, random_state=0)
    yield lambda rows: SGMLMoE.from_formula(
        "y ~ x + g", panel[panel["id"].isin(rows)], 2, gate="~ z", groups="id"
    )


@pytest.mark.parametrize("make", list(kinds_of_model()))
def test_a_logit_on_some_units_is_that_of_their_own_model(make):
    with quiet():
        whole = unwrap(make(range(1500)).fit(n_starts=1))
        units = np.arange(0, 1500, 3)
        alone = make(whole.model.data.unit_index[units]).fit(n_starts=1)
    part = replace(whole.model, data=whole.model.data.take(units))
    logits = (LogitFamily(model) for model in (part, unwrap(alone).model))
    found, expected = (
        wrap_as(SGMLMoE, family.logit(family.expert_terms)).fit() for family in logits
    )
    assert_allclose(found.params, expected.params, rtol=1e-6)


@pytest.mark.usefixtures("thin")
@pytest.mark.parametrize("make", list(kinds_of_model()))
def test_every_kind_of_model_selects_on_a_subsample(make, monkeypatch):
    monkeypatch.setattr(subsample, "UNITS_PER_EXPERT", 60)
    monkeypatch.setattr(subsample.Subsample.__init__, "__defaults__", (SubsampleSize(200, 1),))
    model = make(range(1500))
    with quiet():
        selection, expected = model.select_experts(), model.fit()
    assert selection.table.loc[2, "llf"] == pytest.approx(expected.llf, abs=1e-4)
    assert selection.n_experts in (2, 3) and selection.table["is_bound"].iloc[-1]
    assert selection.one_logit.bic > expected.bic


@pytest.mark.usefixtures("thin")
def test_an_over_fit_converges_on_all_rows_and_selects_the_truth():
    with quiet():
        res = model_of(PAPER, 12_000, 4).fit()
    assert res.converged and res.mle_retvals["remaining_gain"] < 1e-8
    assert_allclose(res.select_experts().results.llf, model_of(PAPER, 12_000).fit().llf)


@pytest.mark.long
@pytest.mark.slow
def test_an_expert_with_one_row_in_200_is_found_among_a_million():
    """It copies the first expert's gate and reverses its choices, so no region gives it away."""
    three = SCENARIOS["three"]
    row = three.gate[0] - 4.2 * np.eye(three.gate.shape[1])[0]
    truth = with_small_expert(three, row, -three.experts[0])
    model = model_of(truth, 10**6)
    expected, selection = model.fit(truth), model.select_experts()
    assert expected.shares.min() == pytest.approx(0.005, abs=0.002)
    assert selection.n_experts == 4
    gain = expected.llf - selection.table.loc[3, "llf"]
    assert selection.results.llf > expected.llf - 0.02 * gain


@pytest.mark.long
@pytest.mark.slow
def test_a_selections_search_settles_its_best_runs_where_there_are_far_rows():
    """Ranked by the race alone, searches of the shuttle data end as low as -1140."""
    data = pd.read_csv(real_data("classes/shuttle.csv"))
    model = SGMLMoE.from_formula("Class ~ " + " + ".join(data.columns[:-1]), data, 2)
    objective = Objective(unwrap(model).data.sample, 2, WEAK_RIDGE)
    for rng in map(np.random.default_rng, range(3)):
        found = multistart.search(objective, None, 300, rng, effort=settings.CONFIRMING)
        assert found.finalists[0].run.value > -750


@pytest.mark.parametrize("weights", [None, np.arange(4000) % 3 + 1])
def test_a_subsample_keeps_outliers_and_rare_classes_and_is_still_fair(weights):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=4000), rng.integers(2, size=4000)
    x[:5], y[5:13] = 300, 2
    model = SGMLMoE(y, np.c_[np.ones(4000), x], 1, freq_weights=weights)
    whole = Objective(unwrap(model).data.sample, 1, WEAK_RIDGE)
    assert sorted(whole.sample.unusual_rows) == list(range(13))
    parts = [subsample.Subsample(whole, rng, SubsampleSize(400, 1)).sample for _ in range(200)]
    far = whole.sample.x[1, 0]
    assert {((part.x[1] == far).sum(), (part.codes == 2).sum()) for part in parts} == {(5, 8)}
    # The outliers all but make up this log-likelihood, so a wrong weight for them would show.
    params = whole.params(np.array([0.0, 100.0, 0.0, -100.0]))
    estimates = [10 * loglike(part, params) for part in parts]
    assert_allclose(np.mean(estimates), loglike(whole.sample, params), rtol=0.01)
    assert_allclose(10 * parts[0].class_totals[2], whole.sample.class_totals[2])


def test_rows_of_normal_covariates_are_not_unusual():
    assert not len(unwrap(model_of(PAPER, 12_000)).data.sample.unusual_rows)
