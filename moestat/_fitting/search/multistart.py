"""The search for the highest of many local maxima, with an effort that follows the problem.

A trial of single runs settles an easy problem. Otherwise full searches are made, each independent
of the others, until three end at the best maximum or the budget is spent. The budget counts work,
not seconds, so that results repeat. On large data all this happens on a subsample.
"""

from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from moestat._fitting.search import settings
from moestat._fitting.search.carry import has_spare, on_all_rows, to_all_rows
from moestat._fitting.search.explore import (
    Finish,
    SearchLog,
    SearchSpace,
    distinct,
    explore,
    same_maximum,
)
from moestat._fitting.search.settings import (
    LONG_RUN,
    OUT_OF_REACH,
    REPLICATED,
    SHORT_RUN,
    TO_START,
    Effort,
)
from moestat._fitting.search.starts import Start, kmeans_start, redundant_expert
from moestat._fitting.search.subsample import Candidate, Subsample
from moestat._likelihood.layout import Params
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import approach, is_climbing
from moestat._optimize.objective import NO_PENALTY, Objective, Run
from moestat._utils.parallel import results_in_order
from moestat._utils.typing import Array


class StartRecord(NamedTuple):
    kind: str
    objective: float
    iterations: int
    status: str


@dataclass(frozen=True)
class SearchResult:
    """Distinct maxima on all rows, best first."""

    finalists: list[Candidate]
    starts: list[StartRecord]
    n_perturbations: int = 0

    @property
    def reached(self) -> int:
        """How many searches ended at the best maximum."""
        best = self.finalists[0].run.value
        return sum(
            finalist.reached
            for finalist in self.finalists
            if same_maximum(best, finalist.run.value)
        )


class _Summary(NamedTuple):
    """One independent search: its distinct maxima, best first, and what it took."""

    leaders: list[Finish]
    passes: int
    n_perturbations: int = 0

    @classmethod
    def of(cls, log: SearchLog) -> "_Summary":
        return cls(log.leaders[: settings.FINALISTS], log.passes, log.n_perturbations)


def resume(objective: Objective, run: Run, steps: int) -> Run:
    if run.converged or steps <= 0:
        return run
    return approach(objective, run.theta, steps, warm=True).after(run)


def one_expert_start(sample: Sample, maxiter: int) -> tuple[Params, Array | None]:
    """Zero or, on large data, the fit to a subsample with its estimate of the information."""
    subsample = Subsample(Objective(sample, 1, NO_PENALTY), np.random.default_rng(0), TO_START)
    zero = np.zeros(subsample.whole.layout.size)
    if subsample.is_whole:
        return subsample.whole.params(zero), None
    params = approach(subsample.part, zero, min(maxiter, SHORT_RUN), warm=True).params
    return params, subsample.information(params)


def as_run(objective: Objective, finish: Finish) -> Run:
    """Where a single-precision run ended, with its exact value."""
    return Run(objective.params(finish.theta), [objective.at(finish.theta).value], False)


def _reached(searches: Iterable[_Summary], finish: Finish) -> int:
    return sum(
        any(same_maximum(finish.value, leader.value) for leader in s.leaders) for s in searches
    )


def _leaders(searches: Iterable[_Summary]) -> list[Finish]:
    leaders = distinct([leader for searched in searches for leader in searched.leaders])
    return [
        leader
        for leader in leaders[: settings.FINALISTS]
        if leader.value > leaders[0].value - OUT_OF_REACH
    ]


def _one_search(space: SearchSpace, task: tuple[np.random.Generator, Sequence[Start]]) -> _Summary:
    return _Summary.of(explore(space, settings.FULL, *task))


def _searches(
    space: SearchSpace,
    count: int,
    seeds: Sequence[Start],
    rng: np.random.Generator,
    n_jobs: int | None,
    may_stop: bool = False,
) -> Generator[_Summary, None, None]:
    """``count`` independent searches. Only the first is given the ``seeds`` as starts."""
    tasks = [(stream, () if i else seeds) for i, stream in enumerate(rng.spawn(count))]
    threaded = (
        space.pass_work > settings.WORTH_THREADS and space.batched.n_blocks < settings.ENOUGH_BLOCKS
    )
    return results_in_order(partial(_one_search, space), tasks, n_jobs, threaded, may_stop)


def _until_agreed(
    subsample: Subsample,
    space: SearchSpace,
    budget: float,
    seeds: Sequence[Start],
    rng: np.random.Generator,
    n_jobs: int | None,
) -> list[_Summary]:
    done: list[_Summary] = []
    with closing(_searches(space, settings.MOST_SEARCHES, seeds, rng, n_jobs, True)) as searches:
        for searched in searches:
            done.append(searched)
            best, work = _leaders(done)[:1], sum(search.passes for search in done) * space.pass_work
            is_replicated = any(_reached(done, leader) >= REPLICATED for leader in best)
            # The next search is made if most of it is within the budget.
            if is_replicated or work * (1 + 0.5 / len(done)) > budget:
                break
            # A spare expert fits the subsample's noise, so its maximum is not worth replicating.
            if best and has_spare(subsample, as_run(subsample.part, best[0])):
                break
    return done


def _records(objective: Objective, searches: Sequence[_Summary]) -> list[StartRecord]:
    records, best = [], _leaders(searches)[0]
    for leaders, passes, _ in searches:
        if not leaders:
            records.append(StartRecord("random", np.nan, passes, "failed: no run stayed finite"))
            continue
        own = leaders[0]
        status = "best" if own is best else "finished" if own.converged else "outpaced"
        records.append(StartRecord(own.start.kind, objective.at(own.theta).value, passes, status))
    return records


def _candidates(objective: Objective, searches: list[_Summary]) -> list[Candidate]:
    """The best maxima. One with a redundant expert is not counted as replicated."""
    if not (leaders := _leaders(searches)):
        raise FloatingPointError("every start failed: no run stayed finite")
    runs = [as_run(objective, leader) for leader in leaders]
    whole = [redundant_expert(objective.sample, run.params) is None for run in runs]
    reached = [
        _reached(searches, leader) if counts else 0
        for leader, counts in zip(leaders, whole, strict=True)
    ]
    return [Candidate(run, None, count) for run, count in zip(runs, reached, strict=True)]


def race_winner(
    objective: Objective,
    rng: np.random.Generator,
    seeds: Sequence[Start],
    maxiter: int,
    effort: Effort,
) -> Array:
    """Where the best run of one search ended. One expert needs no search, and gets its start."""
    if objective.layout.n_experts > 1:
        leaders = explore(SearchSpace(objective, maxiter), effort, rng, seeds).leaders
        if leaders:
            return leaders[0].theta
    return seeds[0].theta if seeds else np.zeros(objective.layout.size)


def short_search(
    objective: Objective,
    rng: np.random.Generator,
    seeds: Sequence[Start] = (),
    maxiter: int = LONG_RUN,
    effort: Effort = settings.SHORT,
) -> Run:
    """The best maximum of one short search, with no claim that it is the highest."""
    theta = race_winner(objective, rng, seeds, maxiter, effort)
    run = approach(objective, theta, min(maxiter, SHORT_RUN), warm=True)
    return resume(objective, run, maxiter - run.iterations) if is_climbing(run) else run


def single_run(objective: Objective, maxiter: int, rng: np.random.Generator) -> SearchResult:
    """One exact run from a k-means start."""
    subsample = Subsample(objective, rng)
    start = kmeans_start(subsample.sample, objective.layout.n_experts, rng.spawn(1)[0])
    run = approach(subsample.part, start.theta, min(maxiter, SHORT_RUN))
    run = resume(subsample.part, run, min(maxiter, LONG_RUN) - run.iterations)
    record = StartRecord("kmeans", run.value, run.iterations, "best")
    return SearchResult(on_all_rows(subsample, [Candidate(run)], maxiter), [record])


def _found(
    subsample: Subsample,
    searches: list[_Summary],
    near: Params | None,
    maxiter: int,
    rng: np.random.Generator,
) -> SearchResult:
    """The searches' best maxima, on all rows."""
    candidates, records = _candidates(subsample.part, searches), _records(subsample.part, searches)
    finalists = to_all_rows(subsample, candidates, near, maxiter, rng)
    return SearchResult(finalists, records, sum(search.n_perturbations for search in searches))


def _by_lineage(log: SearchLog) -> list[_Summary]:
    """Each lineage as a search of its own. The first is credited with all the perturbations."""
    ends = (finish for _, finish in sorted(log.lineages.items()))
    return [
        _Summary(distinct([end]), end.passes, 0 if i else log.n_perturbations)
        for i, end in enumerate(ends)
    ]


def _is_easy(trial: SearchLog) -> bool:
    """Did many of the trial's runs end at one maximum, and none converge to another?"""
    maxima = distinct([finish for finish in trial.lineages.values() if finish.converged])
    needed = max(settings.ENOUGH_LINEAGES, settings.EASY_SHARE * len(trial.lineages))
    return trial.agreeing >= needed and len(maxima) <= 1


def search(
    objective: Objective,
    count: int | None,
    maxiter: int,
    rng: np.random.Generator,
    n_jobs: int | None = 1,
    near: Params | None = None,
    effort: Effort | None = None,
) -> SearchResult:
    """Make ``count`` independent searches, or with None as many as the problem needs.

    The first also starts from ``near``. Given an ``effort``, None makes one search instead, whose
    lineages count as the independent searches.
    """
    seeds = [] if near is None else [Start("merged", near.theta)]
    if count is None and effort is not None:
        subsample = Subsample(objective, rng)
        log = explore(SearchSpace(subsample.part, maxiter), effort, rng, seeds)
        for end in (
            log.leaders[: settings.UNSETTLED_FINALISTS] if subsample.has_outlying_rows else ()
        ):
            run = approach(subsample.part, end.theta, min(maxiter, LONG_RUN), warm=True)
            log.add(Finish(end.start, run.theta, run.value, run.iterations, run.converged))
        return _found(subsample, _by_lineage(log), near, maxiter, rng)
    if count is None:
        few = Subsample(objective, rng, TO_START)
        space = SearchSpace(few.part, maxiter)
        log = explore(space, settings.TRIAL, rng, seeds)
        if _is_easy(log):
            found = _found(few, _by_lineage(log), near, maxiter, rng)
            if found.reached >= REPLICATED or has_spare(few, as_run(few.part, log.leaders[0])):
                return found
            near = found.finalists[0].run.params  # all rows prefer another maximum
        seeds += [leader.start._replace(theta=leader.theta) for leader in log.leaders[:1]]
    subsample = Subsample(objective, rng)
    if count is None:
        budget = settings.BUDGET - log.passes * space.pass_work
        space = space if few.is_whole else SearchSpace(subsample.part, maxiter)
        searches = _until_agreed(subsample, space, budget, seeds, rng, n_jobs)
    else:
        searches = list(_searches(SearchSpace(subsample.part, maxiter), count, seeds, rng, n_jobs))
    return _found(subsample, searches, near, maxiter, rng)
