"""Runs from many starts at once. A run that converges or falls behind frees its lane."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from moestat._fitting.search import settings
from moestat._optimize.batched_lbfgs import BatchedObjective, Lanes
from moestat._utils import progress
from moestat._utils.typing import Array


class Start(NamedTuple):
    kind: str
    theta: Array
    line: int = 0  # the line of a search that the start belongs to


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
