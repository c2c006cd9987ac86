"""The best maximum known at each number of experts, on one sample under one kind of penalty."""

from typing import NamedTuple

import numpy as np

from moestat._fitting.fit import Fit
from moestat._fitting.search.multistart import race_winner
from moestat._fitting.search.race import Start, same_maximum
from moestat._fitting.search.settings import LANES, LONG_RUN, SEEDED, Effort
from moestat._fitting.search.starts import reductions, split
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import FitStatistics, fit_statistics
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import approach
from moestat._optimize.evidence import ROUGH_PRECISIONS, learn
from moestat._optimize.objective import Objective
from moestat._optimize.penalty import Penalty, Shrinkage

# The likeliest merges of the next larger fit, which a search starts from.
_MERGED_STARTS = 3


class Maximum(NamedTuple):
    """``score`` is the objective or, for a shrunk fit, the log evidence."""

    params: Params
    penalty: Penalty
    statistics: FitStatistics
    score: float

    @classmethod
    def of(cls, fit: Fit) -> "Maximum":
        score = fit.objectives[-1] if fit.evidence is None else fit.evidence.log
        return cls(fit.params, fit.penalty, fit.statistics, score)


class Maxima(dict[int, Maximum]):
    """``penalty`` is a ridge, or the first guess at precisions that each fit learns."""

    def __init__(self, sample: Sample, penalty: Penalty, rng: np.random.Generator) -> None:
        self._sample, self._penalty, self._rng = sample, penalty, rng
        self.searched = {1}  # one expert has one maximum

    def add(self, *starts: Params) -> None:
        """Race a point of the merge path and any other ``starts`` against splits of the fit below.

        Splits undo the fusing of real experts by the firm ridge. Fresh starts fill the race.
        """
        k = starts[0].n_experts
        if k not in self:
            splits = [split(self._sample, self[k - 1].params, j, self._rng) for j in range(k - 1)]
            fresh = max(LANES - len(starts) - len(splits), 0)
            self._race([*starts, *splits], SEEDED._replace(founders=fresh))

    def search(self, k: int, effort: Effort, *others: Params) -> None:
        """Race this fit against ``others`` and merges of the fit above, and perturb the winner."""
        self.searched.add(k)
        merged = reductions(self._sample, self[k + 1].params) if k + 1 in self else []
        starts = [self[k].params, *others, *(each.params for each in merged[:_MERGED_STARTS])]
        self._race(starts, effort)

    def _objective(self, k: int) -> Objective:
        """Learnt precisions come from the best of the mixtures that give this one its starts."""
        near = [self[j] for j in ((k, k + 1) if k in self else (k - 1,)) if j in self and j > 1]
        if near and isinstance(self._penalty, Shrinkage):
            return Objective(self._sample, k, max(near, key=lambda fit: fit.score).penalty)
        return Objective(self._sample, k, self._penalty)

    def _race(self, starts: list[Params], effort: Effort) -> None:
        k, seeds = starts[0].n_experts, [Start("given", start.theta) for start in starts]
        objective = self._objective(k)
        theta = race_winner(objective, self._rng, seeds, LONG_RUN, effort)
        run = approach(objective, theta, LONG_RUN if k == 1 else 0, warm=True)
        if k in self and same_maximum(run.value, objective.at(self[k].params.theta).value):
            return
        penalty, score = objective.penalty, run.value
        if isinstance(penalty, Shrinkage):
            prior = learn(objective, run, ROUGH_PRECISIONS, LONG_RUN)
            penalty, run, score = prior.penalty, prior.run, prior.evidence.log
        if k not in self or score > self[k].score:
            self[k] = Maximum(run.params, penalty, fit_statistics(self._sample, run.params), score)
