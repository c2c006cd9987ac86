"""One search: a race of runs from fresh starts, and from perturbations of the best results.

A *lineage* is a fresh start with all the perturbations descended from it, so two lineages that
end at one maximum found it independently.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from moestat._fitting.search import settings
from moestat._fitting.search.settings import Effort
from moestat._fitting.search.starts import Start, Starts, redundant_expert
from moestat._optimize.batched_lbfgs import BatchedObjective, ParallelRuns
from moestat._optimize.objective import Objective
from moestat._utils import progress
from moestat._utils.typing import Array


class Finish(NamedTuple):
    """Where a run ended. If not ``converged``, it fell behind or reached its limit of passes."""

    start: Start
    theta: Array
    value: float
    passes: int
    converged: bool


def resolution(value: float) -> float:
    """The smallest gain that counts, in single precision, on an objective of this size."""
    return settings.CONVERGED_GAIN + settings.RELATIVE_ERROR * abs(value)


def same_maximum(first: float, second: float) -> bool:
    return abs(first - second) < settings.SAME_MAXIMUM * resolution(first)


def distinct(finishes: Sequence[Finish]) -> list[Finish]:
    """One finish for each distinct value of the objective, best first."""
    kept: list[Finish] = []
    for finish in sorted(finishes, key=lambda finish: -finish.value):
        if np.isfinite(finish.value) and not (kept and same_maximum(kept[-1].value, finish.value)):
            kept.append(finish)
    return kept


def race(
    objective: BatchedObjective,
    starts: Iterator[Start],
    most_passes: int,
    patience: float,
    threshold: float = -np.inf,
) -> Iterator[Finish]:
    """Yield each run as it ends, and only then draw the start that replaces it.

    ``threshold`` is a value that is known already, which the runs must be able to catch.
    """
    if not (running := list(islice(starts, objective.width))):
        return
    batch = ParallelRuns(objective, np.array([start.theta for start in running]))
    before = np.full((2, len(running)), np.nan)  # the values one and two checks ago
    while running:
        for _ in range(min(settings.CHECK_INTERVAL, most_passes)):
            batch.step()
        progress.tick()
        values, ages = batch.values.copy(), batch.ages
        alive = np.isfinite(values)
        gains = np.where(alive, values, np.nan) - before
        before = np.array([values, before[0]])
        threshold = max(threshold, values.max())
        still = resolution(threshold)
        converged = gains[1] < still
        hope = patience * ages * gains[1] / (2 * settings.CHECK_INTERVAL)
        outpaced = values + hope + settings.SAME_MAXIMUM * still < threshold
        over = converged | outpaced | ~alive | (ages + settings.CHECK_INTERVAL > most_passes)
        is_running = np.ones(len(running), dtype=bool)
        for place in np.flatnonzero(over).tolist():
            theta = batch.thetas[place].copy()
            yield Finish(
                running[place],
                theta,
                float(values[place]),
                int(ages[place]),
                bool(converged[place]),
            )
            start = next(starts, None)
            if start is None:
                is_running[place] = False
            else:
                running[place], before[:, place] = start, np.nan
                batch.restart(place, start.theta)
        if not is_running.all():
            batch.keep(is_running)
            running = [start for start, kept in zip(running, is_running, strict=True) if kept]
            before = before[:, is_running]


class SearchSpace:
    """One objective with what its searches share: its batched form, its starts and its cost."""

    def __init__(self, objective: Objective, maxiter: int) -> None:
        self.objective, self.most_passes = objective, min(maxiter + 1, settings.LONGEST_RUN)
        self.batched, self.starts = (
            BatchedObjective(objective, settings.PARALLEL_RUNS),
            Starts(objective),
        )
        self.pass_work = self.batched.work + settings.CALL_WORK


class SearchLog:
    """What a search has found: each lineage's best finish, and what it all cost."""

    def __init__(self) -> None:
        self.lineages: dict[int, Finish] = {}
        self.runs = self.passes = self.n_perturbations = 0

    def add(self, finish: Finish) -> None:
        self.runs, self.passes = self.runs + 1, self.passes + finish.passes
        known = self.lineages.get(finish.start.lineage)
        if known is None or finish.value > known.value:
            self.lineages[finish.start.lineage] = finish

    @property
    def leaders(self) -> list[Finish]:
        """The lineages' distinct maxima, best first."""
        return distinct(list(self.lineages.values()))

    @property
    def agreeing(self) -> int:
        """The number of lineages at the best maximum."""
        best = max((finish.value for finish in self.lineages.values()), default=-np.inf)
        return sum(same_maximum(best, finish.value) for finish in self.lineages.values())


def _perturbation(
    space: SearchSpace, parent: Finish, log: SearchLog, rng: np.random.Generator
) -> Start:
    log.n_perturbations += 1
    return space.starts.perturbed(parent.theta, log.n_perturbations, rng)._replace(
        lineage=parent.start.lineage
    )


def _supply(
    space: SearchSpace,
    effort: Effort,
    seeds: Sequence[Start],
    log: SearchLog,
    rng: np.random.Generator,
) -> Iterator[Start]:
    """The next start is chosen only when a run has ended, and so from all that is known by then."""
    perturbed = Counter[int]()
    for lineage, seed in enumerate(seeds, -len(seeds)):
        yield seed._replace(lineage=lineage)
    runs = min(effort.runs, settings.RUNS_PER_PARAMETER * space.objective.layout.size)
    for turn in range(max(runs, effort.fresh_starts)):
        if log.passes * space.pass_work > effort.work or log.agreeing >= settings.ENOUGH_LINEAGES:
            return
        leaders = log.leaders
        if turn < effort.fresh_starts or not leaders:
            yield space.starts.fresh(turn, rng)._replace(lineage=turn)
        else:
            # Each maximum is half as likely as the one above, and less so each time it is used.
            odds = np.array(
                [0.5**i / (4 + perturbed[round(leader.value)]) for i, leader in enumerate(leaders)]
            )
            parent = leaders[rng.choice(len(leaders), p=odds / odds.sum())]
            perturbed[round(parent.value)] += 1
            yield _perturbation(space, parent, log, rng)


def _challengers(
    space: SearchSpace, effort: Effort, best: Finish, log: SearchLog, rng: np.random.Generator
) -> Iterator[Start]:
    """Restarts of any dead or duplicate expert of the best maximum, and then perturbations.

    Fresh starts can all end at one maximum, beside a higher one that only a perturbation finds.
    """
    k = redundant_expert(space.objective.sample, space.objective.params(best.theta))
    if k is not None:
        for _ in range(settings.PARALLEL_RUNS):
            yield space.starts.replaced(best.theta, k, rng)._replace(lineage=best.start.lineage)
    for _ in range(effort.perturbations):
        if log.passes * space.pass_work <= effort.work:
            yield _perturbation(space, best, log, rng)


def explore(
    space: SearchSpace, effort: Effort, rng: np.random.Generator, seeds: Sequence[Start] = ()
) -> SearchLog:
    """``seeds`` are starts to try first. Each founds a lineage."""
    log = SearchLog()
    affordable = max(
        effort.work / (settings.PARALLEL_RUNS * space.pass_work), settings.SHORTEST_RUN
    )

    most_passes = int(min(space.most_passes, affordable))

    def run(starts: Iterator[Start], patience: float, threshold: float = -np.inf) -> None:
        with np.errstate(all="ignore"):  # a run that breaks down loses the race
            for finish in race(space.batched, starts, most_passes, patience, threshold):
                log.add(finish)

    run(_supply(space, effort, seeds, log, rng), effort.patience)
    before = -np.inf
    while log.leaders and not same_maximum((best := log.leaders[0]).value, before):
        before = best.value
        run(_challengers(space, effort, best, log, rng), settings.PATIENCE, best.value)
    return log
