"""From the maxima of a subsample to those of all rows. Fits and selections go the same way.

An expert that a thin subsample shows no need of is either small or *spare* (redundant). A wide
subsample tells which. The maxima that are left then continue on all rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from moestat._fitting.search import settings
from moestat._fitting.search.explore import SearchSpace, explore, same_maximum
from moestat._fitting.search.settings import Effort
from moestat._fitting.search.starts import Start, reductions
from moestat._fitting.search.subsample import Candidate, Subsample
from moestat._likelihood.layout import Params
from moestat._optimize.accelerated import COLD_STEPS, approach
from moestat._optimize.objective import Objective, Run
from moestat._utils import progress


def bic_penalty(objective: Objective) -> float:
    """BIC's penalty for one parameter, on the scale of the log-likelihood."""
    return float(np.log(objective.sample.unit_total)) / 2


class Found(NamedTuple):
    """A maximum of a subsample."""

    subsample: Subsample
    run: Run

    def gain_over(self, fewer: Params) -> float:
        """Its gain over the maximum near the smaller model ``fewer``, per added parameter."""
        smaller = self.subsample.part.with_experts(fewer.n_experts)
        below = approach(smaller, fewer.theta, settings.SHORT_RUN, warm=True)
        return (self.run.value - below.value) / (len(self.run.theta) - smaller.layout.size)

    def is_doubtful(self, fewer: Params) -> bool:
        """Is the subsample thin, and does BIC on it prefer the model with one expert ``fewer``?"""
        return self.subsample.is_thin and self.gain_over(fewer) < bic_penalty(self.subsample.part)

    def widened(
        self, fewer: Params, others: Sequence[Params], rng: np.random.Generator, maxiter: int
    ) -> "Found":
        """The best maximum on a wide subsample, from this, ``others``, or ``fewer`` enlarged."""
        wide = Subsample(self.subsample.whole, rng, settings.WIDE)
        with progress.stage("looking for a small expert"):
            space = SearchSpace(wide.part, min(maxiter, settings.WIDE_PASSES))
            seeds = [Start("given", params.theta) for params in (self.run.params, *others)]
            seeds += [
                space.starts.newcomer(fewer, turn, rng)
                for turn in range(settings.PARALLEL_RUNS - 1)
            ]
            leaders = explore(space, Effort(0, np.inf, 0), rng, seeds).leaders
            theta = (leaders or seeds)[0].theta
            return Found(wide, approach(wide.part, theta, min(maxiter, COLD_STEPS), warm=True))


def _without_spare(subsample: Subsample, best: Run) -> Params | None:
    """``best`` with one expert fewer, if that expert is doubtful; else None."""
    if not (subsample.is_thin and subsample.whole.layout.exchangeable):
        return None
    fewer = reductions(subsample.sample, best.params)[0].params
    return fewer if Found(subsample, best).is_doubtful(fewer) else None


def has_spare(subsample: Subsample, best: Run) -> bool:
    return _without_spare(subsample, best) is not None


def _with_near(subsample: Subsample, candidates: list[Candidate], near: Params) -> list[Candidate]:
    """Add ``near``, found on all rows, to the candidates, in place of its subsample version."""
    value = approach(subsample.part, near.theta, settings.SHORT_RUN, warm=True).value
    others = [candidate for candidate in candidates if not same_maximum(candidate.run.value, value)]
    twins = [candidate for candidate in candidates if same_maximum(candidate.run.value, value)]
    reached = twins[0].reached if twins else 1
    own = Candidate(Run(near, [value], False), None, reached)
    return sorted([own, *others], key=lambda candidate: -candidate.run.value)


def to_all_rows(
    subsample: Subsample,
    candidates: list[Candidate],
    near: Params | None,
    maxiter: int,
    rng: np.random.Generator,
) -> list[Candidate]:
    """The maxima of a subsample, best first, as maxima on all rows."""
    best = Found(subsample, candidates[0].run)
    if (fewer := _without_spare(*best)) is not None:
        subsample, run = best.widened(fewer, [] if near is None else [near], rng, maxiter)
        candidates = [Candidate(run)]
    elif near is not None and not subsample.is_whole:
        candidates = _with_near(subsample, candidates, near)
    return on_all_rows(subsample, candidates, maxiter)


def on_all_rows(
    subsample: Subsample, candidates: list[Candidate], maxiter: int, threshold: float = -np.inf
) -> list[Candidate]:
    """Continue each candidate on all rows, while it may pass ``threshold`` and the others."""
    if subsample.is_whole:
        return candidates
    carried: list[Candidate] = []
    wide = Subsample(subsample.whole, np.random.default_rng(0), settings.WIDE)
    with progress.stage("on all rows"):
        for run, _, reached in candidates:
            found = subsample.carry(run, min(maxiter, settings.LONG_RUN), threshold)
            # A wide subsample's information costs less than a pass, and saves most steps.
            curvature = found.curvature if wide.is_whole else wide.information(found.run.params)
            carried.append(Candidate(found.run, curvature, reached))
            threshold = max(threshold, found.run.value)
    return sorted(carried, key=lambda candidate: -candidate.run.value)
