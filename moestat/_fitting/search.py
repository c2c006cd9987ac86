"""The search for the highest of many local maxima.

Varied starts run a short heat and the best few are finished. The winner is then shaken
again and again, which finds better maxima far more cheaply than fresh starts do. On
large data all this happens on a subsample, the heats on a smaller one still, and only the
finalists see every row.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from moestat._fitting.starts import KINDS, make_start, shake
from moestat._likelihood.information import information
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import COLD_STEPS, accelerated_mm
from moestat._optimize.objective import WEAK_RIDGE, Objective, Run
from moestat._utils.typing import Array

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
# A run on all rows, and a guess at its information.
Finalist: TypeAlias = tuple[Run, Array | None]

DEFAULT_STARTS = 8
HEAT = 2 * COLD_STEPS
_ROUGH = 1e-3  # the tolerance for telling maxima apart
_FINALISTS = 3
_FINAL = 300  # steps allowed to a finalist
# Steps allowed to all shakes together: fewer for large models, whose steps cost more.
_SHAKE_STEPS, _LARGE_MODEL = 1200, 120
# A subsample's least size, and its rows for each parameter.
_SEARCH_ROWS, _HEAT_ROWS = (10_000, 100), (3000, 75)
_SAME = 0.05  # objectives this close count as one maximum


class StartRecord(NamedTuple):
    kind: str
    objective: float
    iterations: int
    status: str


@dataclass(frozen=True)
class Found:
    """Distinct maxima on all rows, best first."""

    finalists: list[Finalist]
    starts: list[StartRecord]
    shakes: int = 0


def sprint(objective: Objective, theta: Array, steps: int, **options: Any) -> Run:
    return accelerated_mm(objective, theta, steps, _ROUGH, verify=False, **options)


def resume(objective: Objective, run: Run, steps: int) -> Run:
    if run.converged or steps <= 0:
        return run
    return sprint(objective, run.theta, steps, warm=True).after(run)


def distinct(runs: Iterable[Run], count: int, same: float = _SAME) -> list[Run]:
    """The best ``count`` runs that ended at different heights."""
    kept: list[Run] = []
    for run in sorted(runs, key=lambda run: -run.value):
        if not kept or kept[-1].value - run.value > same:
            kept.append(run)
    return kept[:count]


def thinned(
    objective: Objective, rng: np.random.Generator, size: tuple[int, int] = _SEARCH_ROWS
) -> Objective:
    """The objective on a subsample that still pins the parameters down, if that pays."""
    sample, layout = objective.sample, objective.layout
    rows = max(size[0], size[1] * layout.size)
    units = max(int(rows * sample.n_units / sample.n_rows), 200 * layout.n_experts)
    if 2 * units > sample.n_units:
        return objective
    part = sample.take(np.sort(rng.choice(sample.n_units, units, replace=False)))
    alpha = max(objective.alpha * part.row_total / sample.row_total, WEAK_RIDGE)
    return Objective(part, layout.n_experts, alpha)


def _scaled_information(objective: Objective, part: Objective, theta: Array) -> Array:
    scale = objective.sample.row_total / part.sample.row_total
    return scale * information(part.sample, theta)


def on_all_rows(objective: Objective, part: Objective, run: Run, maxiter: int) -> Finalist:
    """Carry a run over from the subsample, whose information then serves as the metric."""
    if part.sample is objective.sample:
        return run, None
    guess, steps = _scaled_information(objective, part, run.theta), min(maxiter, _FINAL)
    return sprint(objective, run.theta, steps, guess=guess + objective.ridge), guess


def one_expert_start(sample: Sample, maxiter: int) -> tuple[Array, Array | None]:
    """Zero or, on large data, the fit to a subsample with a guess at the information."""
    objective = Objective(sample, 1, 0.0)
    part = thinned(objective, np.random.default_rng(0), _HEAT_ROWS)
    zero = np.zeros(objective.layout.size)
    if part is objective:
        return zero, None
    theta = sprint(part, zero, min(maxiter, HEAT), warm=True).theta
    return theta, _scaled_information(objective, part, theta)


def _heat(objective: Objective, steps: int, entry: tuple[str, np.random.Generator]) -> Run | str:
    try:
        start = make_start(objective.sample, objective.layout.n_experts, *entry)
        return sprint(objective, start, steps)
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
        start = shake(objective.sample, best.theta, turn, rng)
        run = sprint(objective, start, min(HEAT, maxiter))
        # Each further leg is for a run that could still catch up at its recent pace.
        while not run.converged and run.iterations < min(maxiter, _FINAL):
            recent = run.value - run.history[max(run.iterations - COLD_STEPS // 2, 0)]
            if run.value + min(3 * recent, 20) + 1 < best.value:
                break
            run = resume(objective, run, min(HEAT, maxiter - run.iterations))
        turn, steps = turn + 1, steps + run.iterations + 1
        misses = 0 if run.value > best.value + 2 else misses + 1
        if run.converged or run.value > best.value:
            runs.append(run)
        if run.value > best.value + _SAME:
            best = run
    return distinct(runs, _FINALISTS), turn


def _best_first(finalists: Iterable[Finalist]) -> list[Finalist]:
    return sorted(finalists, key=lambda finalist: -finalist[0].value)


def _conclude(
    objective: Objective, part: Objective, runs: list[Run], maxiter: int
) -> list[Finalist]:
    if part.sample is not objective.sample:
        runs = [run for run in runs if run.value > runs[0].value - 10]
    return _best_first(on_all_rows(objective, part, run, maxiter) for run in runs)


def _final(objective: Objective, part: Objective, runs: list[Run], maxiter: int) -> list[Finalist]:
    """As `_conclude`, but of the finalists that are slow on all rows only the best goes on.

    A maximum that the data pin down carries over in a few steps. Spare experts take
    hundreds, to fit new noise, and their subsample's information is then no guide.
    """
    if part.sample is objective.sample:
        return _conclude(objective, part, runs, maxiter)
    legs = _conclude(objective, part, runs, min(maxiter, COLD_STEPS))
    finalists = [(run, guess) for run, guess in legs if run.converged]
    slow = next((run for run, _ in legs if not run.converged), None)
    if slow is not None:
        finalists.append((resume(objective, slow, min(maxiter, _FINAL) - slow.iterations), None))
    return _best_first(finalists)


def search(
    objective: Objective,
    n_starts: int,
    maxiter: int,
    rng: np.random.Generator,
    mapper: Mapper = map,
) -> Found:
    """Search from ``n_starts`` starts. One start means one run, with no shakes."""
    part = thinned(objective, rng)
    track = thinned(part, rng, _HEAT_ROWS) if n_starts > 1 else part
    kinds = [KINDS[i % len(KINDS)] for i in range(n_starts)]
    entries = list(zip(kinds, rng.spawn(n_starts), strict=True))
    heats = list(mapper(partial(_heat, track, min(HEAT, maxiter)), entries))
    runs = {i: run for i, run in enumerate(heats) if isinstance(run, Run)}
    if not runs:
        raise FloatingPointError(f"every start {heats[0]}")
    leaders = sorted(runs, key=lambda i: -runs[i].value)[: max(_FINALISTS, n_starts // 4)]
    for i in leaders:
        runs[i] = resume(track, runs[i], min(maxiter, _FINAL) - runs[i].iterations)
    winner = max(runs, key=lambda i: runs[i].value)

    records = [StartRecord(kinds[i], np.nan, 0, str(heat)) for i, heat in enumerate(heats)]
    for i, run in runs.items():
        finished = i in leaders or run.converged
        status = "best" if i == winner else "finished" if finished else "outpaced"
        records[i] = StartRecord(kinds[i], run.value, run.iterations, status)

    # Maxima that all but tie on a small subsample can lie far apart on all rows.
    finalists, shakes = distinct((runs[i] for i in leaders), _FINALISTS, 2 * _ROUGH), 0
    if n_starts > 1:
        finalists = [run for run, _ in _conclude(part, track, finalists, maxiter)]
        finalists, shakes = _shaken(part, finalists, maxiter, rng)
    return Found(_final(objective, part, finalists, maxiter), records, shakes)


def search_near(
    objective: Objective, theta: Array, maxiter: int, rng: np.random.Generator
) -> Found:
    """Search from one good point, by shakes alone. It ends no lower than that point."""
    part = thinned(objective, rng)
    own = sprint(objective, theta, min(maxiter, _FINAL), warm=True)
    first = own if part is objective else sprint(part, own.theta, _FINAL, warm=True)
    runs, shakes = _shaken(part, [first], maxiter, rng)
    found = Found([], [StartRecord("merged", own.value, own.iterations, "best")], shakes)
    others = [run for run in runs if abs(run.value - first.value) > _SAME]
    if part is not objective:
        others = [run for run in others if run.value > first.value]
    finalists = [(own, None), *(on_all_rows(objective, part, r, maxiter) for r in others)]
    return replace(found, finalists=_best_first(finalists))
