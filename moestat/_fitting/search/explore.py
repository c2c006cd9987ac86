"""One search: a race of runs from fresh starts, and from shakes of the best results.

A *shake* is a random perturbation of a maximum, used as a new start. A *line* is a fresh start and
all the shakes descended from it, so two lines that end at one maximum found it independently.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from moestat._fitting.search import settings
from moestat._fitting.search.settings import Effort
from moestat._fitting.search.starts import Start, Starts, redundant_expert
from moestat._optimize.batched_lbfgs import BatchedObjective, Lanes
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
    bar: float = -np.inf,
) -> Iterator[Finish]:
    """Yield each run as it ends, and only then draw the start that replaces it.

    ``bar`` is a value that is known already, which the runs must be able to catch.
    """
    if not (running := list(islice(starts, objective.width))):
        return
    lanes = Lanes(objective, np.array([start.theta for start in running]))
    before = np.full((2, len(running)), np.nan)  # the values one and two checks ago
    while running:
        for _ in range(min(settings.CHECK_INTERVAL, most_passes)):
            lanes.step()
        progress.tick()
        values, ages = lanes.values.copy(), lanes.ages
        alive = np.isfinite(values)
        gains = np.where(alive, values, np.nan) - before
        before = np.array([values, before[0]])
        bar = max(bar, values.max())
        still = resolution(bar)
        converged = gains[1] < still
        hope = patience * ages * gains[1] / (2 * settings.CHECK_INTERVAL)
        outpaced = values + hope + settings.SAME_MAXIMUM * still < bar
        over = converged | outpaced | ~alive | (ages + settings.CHECK_INTERVAL > most_passes)
        open_lanes = np.ones(len(running), dtype=bool)
        for lane in np.flatnonzero(over).tolist():
            theta = lanes.thetas[lane].copy()
            yield Finish(
                running[lane], theta, float(values[lane]), int(ages[lane]), bool(converged[lane])
            )
            start = next(starts, None)
            if start is None:
                open_lanes[lane] = False
            else:
                running[lane], before[:, lane] = start, np.nan
                lanes.restart(lane, start.theta)
        if not open_lanes.all():
            lanes.keep(open_lanes)
            running = [start for start, kept in zip(running, open_lanes, strict=True) if kept]
            before = before[:, open_lanes]


class SearchSpace:
    """One objective with what its searches share: its batched form, its starts and its cost."""

    def __init__(self, objective: Objective, maxiter: int) -> None:
        self.objective, self.most_passes = objective, min(maxiter + 1, settings.LONGEST_RUN)
        self.rough, self.starts = BatchedObjective(objective, settings.LANES), Starts(objective)
        self.pass_work = self.rough.work + settings.CALL_WORK


class SearchLog:
    """What a search has found: each line's best finish, and what it all cost."""

    def __init__(self) -> None:
        self.lines: dict[int, Finish] = {}
        self.runs = self.passes = self.shakes = 0

    def add(self, finish: Finish) -> None:
        self.runs, self.passes = self.runs + 1, self.passes + finish.passes
        known = self.lines.get(finish.start.line)
        if known is None or finish.value > known.value:
            self.lines[finish.start.line] = finish

    @property
    def leaders(self) -> list[Finish]:
        """The lines' distinct maxima, best first."""
        return distinct(list(self.lines.values()))

    @property
    def agreeing(self) -> int:
        """The number of lines at the best maximum."""
        best = max((finish.value for finish in self.lines.values()), default=-np.inf)
        return sum(same_maximum(best, finish.value) for finish in self.lines.values())


def _shake(space: SearchSpace, parent: Finish, log: SearchLog, rng: np.random.Generator) -> Start:
    log.shakes += 1
    return space.starts.shaken(parent.theta, log.shakes, rng)._replace(line=parent.start.line)


def _supply(
    space: SearchSpace,
    effort: Effort,
    seeds: Sequence[Start],
    log: SearchLog,
    rng: np.random.Generator,
) -> Iterator[Start]:
    """The next start is chosen only when a lane is free, and so from all that is known by then."""
    shaken = Counter[int]()
    for line, seed in enumerate(seeds, -len(seeds)):
        yield seed._replace(line=line)
    runs = min(effort.runs, settings.RUNS_PER_PARAMETER * space.objective.layout.size)
    for turn in range(max(runs, effort.founders)):
        if log.passes * space.pass_work > effort.work or log.agreeing >= settings.ENOUGH_LINES:
            return
        leaders = log.leaders
        if turn < effort.founders or not leaders:
            yield space.starts.fresh(turn, rng)._replace(line=turn)
        else:
            # Each maximum is half as likely as the one above, and less for every earlier shake.
            odds = np.array(
                [0.5**i / (4 + shaken[round(leader.value)]) for i, leader in enumerate(leaders)]
            )
            parent = leaders[rng.choice(len(leaders), p=odds / odds.sum())]
            shaken[round(parent.value)] += 1
            yield _shake(space, parent, log, rng)


def _challengers(
    space: SearchSpace, effort: Effort, best: Finish, log: SearchLog, rng: np.random.Generator
) -> Iterator[Start]:
    """Restarts of the best maximum's dead or duplicate expert, if it has one, and its shakes.

    Fresh starts can all end at one wide maximum, beside a higher one that only a shake finds.
    """
    k = redundant_expert(space.objective.sample, space.objective.params(best.theta))
    if k is not None:
        for _ in range(settings.LANES):
            yield space.starts.replaced(best.theta, k, rng)._replace(line=best.start.line)
    for _ in range(effort.challenges):
        if log.passes * space.pass_work <= effort.work:
            yield _shake(space, best, log, rng)


def explore(
    space: SearchSpace, effort: Effort, rng: np.random.Generator, seeds: Sequence[Start] = ()
) -> SearchLog:
    """``seeds`` are starts to try first. Each founds a line."""
    log = SearchLog()
    affordable = max(effort.work / (settings.LANES * space.pass_work), settings.SHORTEST_RUN)

    most_passes = int(min(space.most_passes, affordable))

    def run(starts: Iterator[Start], patience: float, bar: float = -np.inf) -> None:
        with np.errstate(all="ignore"):  # a run that breaks down loses the race
            for finish in race(space.rough, starts, most_passes, patience, bar):
                log.add(finish)

    run(_supply(space, effort, seeds, log, rng), effort.patience)
    before = -np.inf
    while log.leaders and not same_maximum((best := log.leaders[0]).value, before):
        before = best.value
        run(_challengers(space, effort, best, log, rng), settings.PATIENCE, best.value)
    return log
