"""A path: the best maximum known at each number of experts, under one kind of penalty.

Each *level* is found by a short search, seeded with splits of the level below and reductions of
the level above. So a good maximum at one level repairs its neighbours.
"""

from typing import NamedTuple

import numpy as np

from moestat._fitting.explore import Effort
from moestat._fitting.record import FitRecord
from moestat._fitting.search import LONG_RUN, SCOUTING, SHORT_RUN, scout
from moestat._fitting.starts import reductions, split
from moestat._fitting.subsample import Subsample
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import Tally, tally
from moestat._likelihood.sample import Sample
from moestat._optimize.evidence import ROUGH_PRECISIONS, learn
from moestat._optimize.objective import Objective, Run
from moestat._optimize.penalty import Penalty, Shrinkage
from moestat._optimize.race import Start
from moestat._utils import progress

_REDUCTIONS = 3  # the likeliest, of those of the level above
# A repair tries what the neighbours suggest, and no fresh starts.
_REPAIR = Effort(runs=0, work=SCOUTING.work, founders=0)
# A maximum that is higher by less is the same one.
_SAME = 0.05


class Level(NamedTuple):
    params: Params
    penalty: Penalty
    score: float  # the log evidence if the penalty is learnt, and otherwise the objective


class Path:
    """``penalty`` is a ridge, or the first guess at precisions that each level learns."""

    def __init__(self, sample: Sample, penalty: Penalty, rng: np.random.Generator) -> None:
        self._sample, self._penalty, self._rng = sample, penalty, rng
        self._parts: dict[int, Subsample] = {}
        self._found: dict[int, Level] = {}  # on the subsample, if there is one
        self._levels: dict[int, Level] = {}  # on all rows
        self._tallies: dict[int, Tally] = {}
        self._final: set[int] = set()

    @property
    def top(self) -> int:
        return max(self._found, default=0)

    def _some(self, k: int) -> Subsample:
        if k not in self._parts:
            self._parts[k] = Subsample(Objective(self._sample, k, self._penalty), self._rng)
        return self._parts[k]

    def _seeds(self, k: int) -> list[Start]:
        sample, found = self._some(k).sample, self._found
        options = [("given", found[k].params)] if k in found else []
        if k + 1 in found:
            fewer = reductions(sample, found[k + 1].params)[:_REDUCTIONS]
            options += [("merged", each) for each in fewer]
        if k - 1 in found:
            below = found[k - 1].params
            options += [("split", split(sample, below, j, self._rng)) for j in range(k - 1)]
        return [Start(kind, params.theta) for kind, params in options]

    def _scored(self, objective: Objective, run: Run) -> Level:
        if not isinstance(objective.penalty, Shrinkage):
            return Level(run.params, objective.penalty, run.value)
        learnt = learn(objective, run, ROUGH_PRECISIONS, LONG_RUN)
        return Level(learnt.run.params, learnt.penalty, learnt.evidence.log)

    def _objective(self, k: int) -> Objective:
        """Precisions carry over from the nearest mixture."""
        part = self._some(k).part
        nearest = [j for j in (k, k + 1, k - 1) if j in self._found and j > 1]
        if isinstance(part.penalty, Shrinkage) and nearest:
            return Objective(part.sample, k, self._found[nearest[0]].penalty)
        return part

    def search(self, k: int, hint: Params | None = None, effort: Effort = SCOUTING) -> None:
        """Find level ``k``, or a better maximum there. The ``hint`` is one more start."""
        if k in self._final or (k == 1 and k in self._found):
            return
        with progress.stage(f"{k} experts" if k > 1 else "1 expert"):
            seeds = self._seeds(k) + ([] if hint is None else [Start("given", hint.theta)])
            objective = self._objective(k)
            level = self._scored(objective, scout(objective, self._rng, seeds, effort=effort))
        if k not in self._found or level.score > self._found[k].score + _SAME:
            self._found[k] = level
            self._levels.pop(k, None)
            self._tallies.pop(k, None)

    def repair(self, k: int) -> None:
        if k in self._found:
            self.search(k, effort=_REPAIR)

    def finish(self, record: FitRecord) -> None:
        """Take a finished fit as its level, for good."""
        k, evidence = record.params.n_experts, record.evidence
        level = Level(
            record.params, record.penalty, evidence.log if evidence else record.history[-1]
        )
        self._found[k] = self._levels[k] = level
        self._tallies[k] = record.tally
        self._final.add(k)

    def found(self, k: int) -> Params:
        return self._found[k].params

    def level(self, k: int) -> Level:
        """On all rows."""
        if k not in self._levels:
            found, some = self._found[k], self._some(k)
            if not some.is_whole:
                with progress.stage(f"{k} experts on all rows"):
                    run = some.carry(Run(found.params, [found.score], False), SHORT_RUN).run
                    found = self._scored(some.whole, run)
            self._levels[k] = found
        return self._levels[k]

    def tally(self, k: int) -> Tally:
        if k not in self._tallies:
            self._tallies[k] = tally(self._sample, self.level(k).params)
        return self._tallies[k]
