"""The search for the highest of many local maxima.

Varied starts make a short run and the best few are finished. The winner is then shaken
again and again, which finds better maxima far more cheaply than fresh starts do. On
large data all this happens on a subsample, the short runs on a smaller one still, and only
the finalists see every row.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from moestat._fitting.outcome import StartRecord
from moestat._fitting.starts import KINDS, make_start, shake
from moestat._fitting.subsample import TO_START, Candidate, Subsample
from moestat._likelihood.layout import Params
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import COLD_STEPS, ROUGH_TOL, approach
from moestat._optimize.objective import Objective, Run
from moestat._optimize.penalty import NO_PENALTY
from moestat._utils.typing import Array

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

SHORT_RUN = 2 * COLD_STEPS  # steps after which starts can be ranked
LONG_RUN = 300  # steps allowed to a finalist
_FINALISTS = 3
# Steps allowed to all shakes together: fewer for large models, whose steps cost more.
_SHAKE_STEPS, _LARGE_MODEL = 1200, 120
_SAME = 0.05  # objectives this close count as one maximum
# A maximum this far behind on a subsample does not win on all rows.
_OUT_OF_REACH = 10


@dataclass(frozen=True)
class Found:
    """Distinct maxima on all rows, best first."""

    finalists: list[Candidate]
    starts: list[StartRecord]
    shakes: int = 0


def resume(objective: Objective, run: Run, steps: int) -> Run:
    if run.converged or steps <= 0:
        return run
    return approach(objective, run.theta, steps, warm=True).after(run)


def distinct(runs: Iterable[Run], count: int, same: float = _SAME) -> list[Run]:
    """The best ``count`` runs that ended at different heights."""
    kept: list[Run] = []
    for run in sorted(runs, key=lambda run: -run.value):
        if not kept or kept[-1].value - run.value > same:
            kept.append(run)
    return kept[:count]


def one_expert_start(sample: Sample, maxiter: int) -> tuple[Params, Array | None]:
    """Zero or, on large data, the fit to a subsample with a guess at the information."""
    some = Subsample(Objective(sample, 1, NO_PENALTY), np.random.default_rng(0), TO_START)
    zero = np.zeros(some.whole.layout.size)
    if some.is_whole:
        return some.whole.params(zero), None
    params = approach(some.part, zero, min(maxiter, SHORT_RUN), warm=True).params
    return params, some.guess(params)


def _short_run(
    objective: Objective, steps: int, entry: tuple[str, np.random.Generator]
) -> Run | str:
    try:
        start = make_start(objective.sample, objective.layout.n_experts, *entry)
        return approach(objective, start.theta, steps)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        return f"failed: {error}"


def _shaken(
    objective: Objective, runs: list[Run], maxiter: int, rng: np.random.Generator
) -> tuple[list[Run], int]:
    """Shake the best run until a whole round of shakes gains little."""
    runs, steps, turn, misses = list(runs), 0, 0, 0
    best = runs[0]
    patience = 2 * objective.layout.n_experts + 2
    allowed = _SHAKE_STEPS * min(1, _LARGE_MODEL / objective.layout.size)
    while misses < patience and steps < allowed:
        start = shake(objective.sample, best.params, turn, rng)
        run = approach(objective, start.theta, min(SHORT_RUN, maxiter))
        # A run goes on only while it could still catch up at its recent pace.
        while not run.converged and run.iterations < min(maxiter, LONG_RUN):
            recent = run.value - run.history[max(run.iterations - COLD_STEPS // 2, 0)]
            if run.value + min(3 * recent, 20) + 1 < best.value:
                break
            run = resume(objective, run, min(SHORT_RUN, maxiter - run.iterations))
        turn, steps = turn + 1, steps + run.iterations + 1
        misses = 0 if run.value > best.value + 2 else misses + 1
        if run.converged or run.value > best.value:
            runs.append(run)
        if run.value > best.value + _SAME:
            best = run
    return distinct(runs, _FINALISTS), turn


def _best_first(finalists: Iterable[Candidate]) -> list[Candidate]:
    return sorted(finalists, key=lambda finalist: -finalist.run.value)


def _carried(some: Subsample, runs: list[Run], maxiter: int) -> list[Candidate]:
    if not some.is_whole:
        runs = [run for run in runs if run.value > runs[0].value - _OUT_OF_REACH]
    return _best_first(some.carry(run, min(maxiter, LONG_RUN)) for run in runs)


def _final(some: Subsample, runs: list[Run], maxiter: int) -> list[Candidate]:
    """As `_carried`, but of the finalists that are slow on all rows only the best goes on.

    A maximum that the data pin down carries over in a few steps. Spare experts take
    hundreds, to fit new noise, and their subsample's information is then no guide.
    """
    if some.is_whole:
        return _carried(some, runs, maxiter)
    tried = _carried(some, runs, min(maxiter, COLD_STEPS))
    finalists = [each for each in tried if each.run.converged]
    slow = next((run for run, _ in tried if not run.converged), None)
    if slow is not None:
        finalists.append(
            Candidate(resume(some.whole, slow, min(maxiter, LONG_RUN) - slow.iterations))
        )
    return _best_first(finalists)


def search(
    objective: Objective,
    n_starts: int,
    maxiter: int,
    rng: np.random.Generator,
    mapper: Mapper = map,
) -> Found:
    """Search from ``n_starts`` starts. One start means one run, with no shakes."""
    some = Subsample(objective, rng)
    fewer = Subsample(some.part, rng, TO_START) if n_starts > 1 else some
    kinds = [KINDS[i % len(KINDS)] for i in range(n_starts)]
    entries = list(zip(kinds, rng.spawn(n_starts), strict=True))
    outcomes = list(mapper(partial(_short_run, fewer.part, min(SHORT_RUN, maxiter)), entries))
    runs = {i: run for i, run in enumerate(outcomes) if isinstance(run, Run)}
    if not runs:
        raise FloatingPointError(f"every start {outcomes[0]}")
    leaders = sorted(runs, key=lambda i: -runs[i].value)[: max(_FINALISTS, n_starts // 4)]
    for i in leaders:
        runs[i] = resume(fewer.part, runs[i], min(maxiter, LONG_RUN) - runs[i].iterations)
    winner = max(runs, key=lambda i: runs[i].value)

    records = [StartRecord(kinds[i], np.nan, 0, str(each)) for i, each in enumerate(outcomes)]
    for i, run in runs.items():
        finished = i in leaders or run.converged
        status = "best" if i == winner else "finished" if finished else "outpaced"
        records[i] = StartRecord(kinds[i], run.value, run.iterations, status)

    # Maxima that all but tie on a small subsample can lie far apart on all rows.
    finalists, shakes = distinct((runs[i] for i in leaders), _FINALISTS, 2 * ROUGH_TOL), 0
    if n_starts > 1:
        finalists = [run for run, _ in _carried(fewer, finalists, maxiter)]
        finalists, shakes = _shaken(some.part, finalists, maxiter, rng)
    return Found(_final(some, finalists, maxiter), records, shakes)


def search_near(
    objective: Objective, theta: Array, maxiter: int, rng: np.random.Generator
) -> Found:
    """Search from one good point, by shakes alone. It ends no lower than that point."""
    some, steps = Subsample(objective, rng), min(maxiter, LONG_RUN)
    own = approach(objective, theta, steps, warm=True)
    first = own if some.is_whole else approach(some.part, own.theta, LONG_RUN, warm=True)
    runs, shakes = _shaken(some.part, [first], maxiter, rng)
    others = [run for run in runs if abs(run.value - first.value) > _SAME]
    if not some.is_whole:
        others = [run for run in others if run.value > first.value]
    finalists = _best_first([Candidate(own), *(some.carry(run, steps) for run in others)])
    return Found(finalists, [StartRecord("merged", own.value, own.iterations, "best")], shakes)
