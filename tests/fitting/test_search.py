import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import moestat
from moestat import SGMLMoE, simulate
from moestat._api.handle import unwrap
from moestat._fitting.search import multistart as search
from moestat._fitting.search import settings
from moestat._fitting.search.explore import Finish, SearchLog, SearchSpace, explore, race
from moestat._fitting.search.starts import Start, Starts
from moestat._optimize.batched_lbfgs import BatchedObjective
from moestat._optimize.objective import WEAK_RIDGE, Objective
from moestat._utils import progress
from tests.support import SCENARIOS, assert_same_fit, formula_of, quiet, real_data, survey


def rugged(n_experts):
    """Pure noise, whose likelihood has many maxima of nearly one height."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(150, 3)), columns=list("abc"))
    return SGMLMoE.from_formula(
        "y ~ a + b + c", data.assign(y=rng.integers(3, size=150)), n_experts
    )


def advice(res):
    return [note for note in res.summary().notes if "higher maximum may exist" in note]


def test_every_run_of_a_race_on_a_concave_problem_reaches_the_top(data):
    model = SGMLMoE.from_formula("y ~ x + w + g", data, 1)
    objective = Objective(model._plain.data.sample, 1, WEAK_RIDGE)
    thetas = np.random.default_rng(0).normal(size=(7, objective.layout.size))
    starts = (Start("random", theta, tag) for tag, theta in enumerate(thetas))
    finishes = list(race(BatchedObjective(objective, 3), starts, 400, 1.5))
    assert sorted(each.start.lineage for each in finishes) == list(range(7))
    top = model.fit(alpha=0.1).mle_retvals["history"][-1]
    assert_allclose([objective.at(each.theta).value for each in finishes], top, atol=0.02)


def test_an_easy_maximum_is_replicated_at_once(res):
    reached, starts = res.mle_retvals["n_reached"], res.starts
    assert reached >= 3
    assert reached == (starts["objective"] > starts["objective"].max() - 0.1).sum()
    assert f"{reached} of {len(starts)}" in str(res.summary())
    assert not advice(res)


def test_a_maximum_that_was_not_replicated_says_what_to_do(monkeypatch):
    monkeypatch.setattr(settings, "FULL", settings.FULL._replace(runs=8, fresh_starts=8))
    with quiet():
        res = rugged(6).fit(alpha=0.1)
    assert res.mle_retvals["n_reached"] < 3
    assert f"Only {res.mle_retvals['n_reached']} of {len(res.starts)} " in advice(res)[0]
    assert "n_starts=" in advice(res)[0]


@pytest.mark.parametrize(
    ("converged", "dropped", "is_easy"),
    [
        ([0, 0, 0, 0], [-1, -50], True),
        ([0, 0, 0], [-50], False),
        ([0, 0, 0, 0], [-50] * 12, False),
        ([0, 0, 0, 0, 0, -50], [], False),
    ],
)
def test_a_problem_is_easy_if_many_runs_agree_and_none_converges_elsewhere(
    converged, dropped, is_easy
):
    log, theta = SearchLog(), np.zeros(1)
    for line, height in enumerate(converged + dropped):
        log.add(
            Finish(Start("random", theta, line), theta, height - 1000.0, 10, line < len(converged))
        )
    assert search._is_easy(log) == is_easy


def test_a_trial_that_all_rows_overrule_leads_to_full_searches(monkeypatch):
    model = SGMLMoE.from_formula("y ~ x1", simulate(SCENARIOS["paper"], 8000, rng=0), 2)
    tried, carry = model.fit(), search.to_all_rows

    def overruled(some, *arguments):
        finalists = carry(some, *arguments)
        return finalists if some.is_whole else [finalists[0]._replace(reached=1)]

    monkeypatch.setattr(search, "to_all_rows", overruled)
    searched = model.fit()
    assert searched.mle_retvals["n_reached"] == len(searched.starts) == 3 < len(tried.starts)
    assert searched.llf == pytest.approx(tried.llf)


KINDS_OF_PEOPLE = np.array([[0, 1, -1], [0.5, 1.3, -1], [0, 1, -0.6], [-1, 0, 1.0]])


def long_panel(people, each, seed):
    rng = np.random.default_rng(seed)
    ids = np.arange(people).repeat(each)
    own, x = KINDS_OF_PEOPLE[rng.choice(4, people)][ids], rng.normal(size=(len(ids), 2))
    y = own[:, 0] + (own[:, 1:] * x).sum(axis=1) + rng.logistic(size=len(ids)) > 0
    data = pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "id": ids})
    return SGMLMoE.from_formula("y ~ a + b", data, 4, groups="id", gate="~ 1")


@pytest.mark.parametrize("flaw", ["dead", "duplicate"])
def test_a_search_restarts_a_redundant_expert(flaw):
    model = long_panel(40, 500, 0)
    best = model.fit(np.r_[0, 0, 0, KINDS_OF_PEOPLE.ravel()], alpha=0.1)
    flawed = KINDS_OF_PEOPLE.copy()
    flawed[1] = [9, -9, 9] if flaw == "dead" else flawed[0]
    start = model._plain.read_params(np.r_[0, 0, 0, flawed.ravel()])
    space = SearchSpace(Objective(model._plain.data.sample, 4, WEAK_RIDGE), 400)
    seeds, no_others = [Start("given", start.theta)], settings.Effort(0, np.inf, 0)
    top = best.mle_retvals["history"][-1]
    assert next(race(space.batched, iter(seeds), 400, 1.5)).value < top - 5
    found = explore(space, no_others, np.random.default_rng(0), seeds).leaders[0]
    assert found.value == pytest.approx(top, abs=0.2)


@pytest.mark.long
@pytest.mark.slow
def test_a_long_panel_keeps_all_its_experts():
    model = long_panel(100, 500, 1)
    assert model.fit().llf > model.fit(np.r_[0, 0, 0, KINDS_OF_PEOPLE.ravel()]).llf - 0.5


def test_agreement_on_a_smaller_model_replicates_nothing():
    """A strong ridge makes a spare expert the twin of another, in every search."""
    model = SGMLMoE.from_formula("y ~ x1", simulate(SCENARIOS["paper"], 500, rng=0), 4)
    with quiet():
        res = model.fit(alpha=5.0, n_starts=3)
    assert np.ptp(res.starts["objective"]) < 0.1 and res.mle_retvals["n_reached"] == 1
    assert "agree on a smaller model" in " ".join(res.summary().notes)


def test_n_starts_counts_searches_and_one_is_a_single_run(res):
    five, one = res.model.fit(n_starts=5), res.model.fit(n_starts=1)
    assert len(five.starts) == five.mle_retvals["n_reached"] == 5
    assert (len(one.starts), one.mle_retvals["n_reached"], one.mle_retvals["shakes"]) == (1, 1, 0)
    assert "single run" in advice(one)[0]
    assert not advice(res.model.fit(res.params))


def test_failed_starts_are_dropped(res, monkeypatch):
    fresh = Starts.fresh

    def broken(self, turn, rng):
        start = fresh(self, turn, rng)
        return start._replace(theta=start.theta * (np.nan if turn in failing else 1))

    monkeypatch.setattr(Starts, "fresh", broken)
    failing = (0, 3)
    with pytest.warns(moestat.FailedRunWarning, match=r"^2 of \d+ starts"):
        partial = res.model.fit()
    assert partial.starts["status"].str.startswith("failed").sum() == 2
    assert_same_fit(partial, res)
    failing = range(1000)
    with pytest.raises(FloatingPointError, match="every start failed"):
        res.model.fit()


@pytest.mark.long
@pytest.mark.slow
def test_a_long_search_repeats_exactly_for_any_workers_or_threads(monkeypatch):
    monkeypatch.setattr(settings, "WORTH_THREADS", 0)
    fits = []
    for n_jobs, threads in [(1, 1), (1, 2), (2, 1)]:
        with quiet(), threadpool_limits(threads):
            fits.append(rugged(2).fit(n_jobs=n_jobs))
    assert len(fits[0].starts) <= settings.MOST_SEARCHES and fits[0].mle_retvals["shakes"]
    for other in fits[1:]:
        assert other.params.equals(fits[0].params)
        assert other.starts.equals(fits[0].starts)


@pytest.mark.parametrize("disp", [None, False])
def test_a_fit_names_its_stage_on_a_terminal(monkeypatch, disp):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_INTERVAL", 0)
    SGMLMoE.from_formula("y ~ x", survey(), 2, gate="~ z").fit(disp=disp)
    assert ("fit, searching" in stream.getvalue()) == (disp is None)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_best_known_maximum_of_the_election_data_is_replicated(seed):
    data = pd.read_csv(real_data("beps.csv")).rename(columns=lambda name: name.replace(".", "_"))
    model = SGMLMoE.from_formula("vote ~ " + " + ".join(data.columns[1:]), data, 2)
    with quiet():
        res = model.fit(alpha=0.1, rng=seed)
    assert res.mle_retvals["history"][-1] > -1083.3
    assert res.mle_retvals["n_reached"] >= 3


def test_the_trial_perturbs_a_maximum_that_all_its_fresh_starts_agree_on(monkeypatch):
    """Every fresh start is put at a lower maximum, so only a perturbation can leave it."""
    truth = SCENARIOS["four"]
    model = SGMLMoE.from_formula(formula_of(truth), simulate(truth, 1500, rng=0), 2)
    best = model.fit(alpha=0.1)
    runs = (model.fit(alpha=0.1, n_starts=1, rng=seed) for seed in range(20))
    lower = next(res for res in runs if res.llf < best.llf - 3)
    start = Start("regions", unwrap(lower).params.theta)
    monkeypatch.setattr(Starts, "fresh", lambda *_: start)
    assert model.fit(alpha=0.1).llf > lower.llf + 2
    monkeypatch.setattr(settings, "TRIAL", settings.TRIAL._replace(perturbations=0))
    assert model.fit(alpha=0.1).llf == pytest.approx(lower.llf)
