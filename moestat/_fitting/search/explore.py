"""One search: a race of runs from fresh starts, and from shakes of the best results.

A *shake* is a random perturbation of a maximum, used as a new start. A *line* is a fresh start and
all the shakes descended from it, so two lines that end at one maximum found it independently.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from moestat._fitting.redundancy import redundant_expert
from moestat._fitting.search import settings
from moestat._fitting.search.race import Finish, Start, distinct, race, same_maximum
from moestat._fitting.search.settings import Effort
from moestat._fitting.search.starts import Starts
from moestat._optimize.batched_lbfgs import BatchedObjective
from moestat._optimize.objective import Objective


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
        best = max((each.value for each in self.lines.values()), default=-np.inf)
        return sum(same_maximum(best, each.value) for each in self.lines.values())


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
                [0.5**i / (4 + shaken[round(each.value)]) for i, each in enumerate(leaders)]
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
