"""The best maximum known at each number of experts, and its way from a subsample to all rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from moestat._fitting.estimate import finish_run
from moestat._fitting.fit import Fit
from moestat._fitting.search import settings
from moestat._fitting.search.carry import Found, bic_penalty, on_all_rows
from moestat._fitting.search.explore import same_maximum
from moestat._fitting.search.multistart import race_winner
from moestat._fitting.search.settings import LONG_RUN, PARALLEL_RUNS, SEEDED, SHORT_RUN, Effort
from moestat._fitting.search.starts import Start, reductions, split
from moestat._fitting.search.subsample import Candidate, Subsample
from moestat._fitting.settings import INITIAL_PRIOR
from moestat._fitting.task import FitTask
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import FitStatistics, fit_statistics
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import approach
from moestat._optimize.evidence import LOOSE_PRECISION_TOL, evidence, learn
from moestat._optimize.objective import Objective, Penalty, Run, Shrinkage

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
    """``penalty`` is a ridge, or the prior from which each fit learns its precisions."""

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
            fresh = max(PARALLEL_RUNS - len(starts) - len(splits), 0)
            self._race([*starts, *splits], SEEDED._replace(fresh_starts=fresh))

    def search(self, k: int, effort: Effort, *others: Params) -> None:
        """Race this fit against ``others`` and merges of the fit above, and perturb the winner."""
        self.searched.add(k)
        merged = reductions(self._sample, self[k + 1].params) if k + 1 in self else []
        starts = [
            self[k].params,
            *others,
            *(reduction.params for reduction in merged[:_MERGED_STARTS]),
        ]
        self._race(starts, effort)

    def _objective(self, k: int) -> Objective:
        """A shrunk fit begins with the precisions of the best neighbouring row."""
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
            prior = learn(objective, run, LOOSE_PRECISION_TOL, LONG_RUN)
            penalty, run, score = prior.penalty, prior.run, prior.evidence.log
        if k not in self or score > self[k].score:
            self[k] = Maximum(run.params, penalty, fit_statistics(self._sample, run.params), score)


def carried(
    subsample: Subsample, params: Params, below: Maximum | None, rng: np.random.Generator
) -> Candidate | None:
    """The maximum of all rows near a subsample's.

    Given the fit ``below`` it, None if the subsample is thin and the extra expert is spare: it
    cannot gain what BIC charges for it.
    """
    own, threshold = (
        Found(subsample, Run(params, [subsample.part.at(params.theta).value], False)),
        -np.inf,
    )
    if below is not None and subsample.is_thin:
        if own.is_doubtful(below.params):
            own = own.widened(below.params, [], rng, LONG_RUN)
            if own.gain_over(below.params) < settings.CHANCE_GAIN:
                return None
        threshold = below.score + bic_penalty(subsample.whole) * (
            len(params.theta) - len(below.params.theta)
        )
    (found,) = on_all_rows(own.subsample, [Candidate(own.run)], LONG_RUN, threshold)
    return found if found.run.value > threshold else None


def shrunk_beside(subsample: Subsample, fit: Maximum, is_finished: bool) -> Maximum:
    """The shrunk fit beside an unshrunk one, which on so many rows needs no search of its own.

    Its precisions and its information are the subsample's. If ``fit`` is only the subsample's
    maximum, the evidence is taken at ``fit`` itself, and is as much too low as its likelihood.
    """
    params, statistics, part = fit.params, fit.statistics, subsample.under(INITIAL_PRIOR).part
    near = approach(part, params.theta, SHORT_RUN, warm=True)
    prior = learn(part, near, LOOSE_PRECISION_TOL, SHORT_RUN)
    whole = subsample.under(prior.penalty).whole
    if is_finished:
        curvature = Subsample(whole, np.random.default_rng(0), settings.WIDE).information(params)
        params = approach(
            whole, params.theta, SHORT_RUN, curvature=whole.with_penalty(curvature)
        ).params
        statistics = fit_statistics(whole.sample, params)
    else:
        curvature = subsample.information(params)
    llf = statistics.llf - whole.sample.constant
    value = whole.penalise(params.theta, llf, np.zeros_like(params.theta)).value
    return Maximum(params, prior.penalty, statistics, evidence(whole, value, curvature).log)


def finish_shrunk(task: FitTask, shrunk: Maximum, unshrunk: Fit) -> Fit:
    """Finish `shrunk_beside`. It had no search of its own, so it reports the unshrunk fit's."""
    assert isinstance(shrunk.penalty, Shrinkage)
    whole = Objective(task.sample, shrunk.params.n_experts, shrunk.penalty)
    run = Run(shrunk.params, [whole.at(shrunk.params.theta).value], converged=True)
    found = finish_run(task.sample, run, replace(task.settings, learnt=shrunk.penalty))
    search = {name: getattr(unshrunk, name) for name in ("starts", "n_perturbations", "n_reached")}
    return replace(task.diagnosed(found), **search)
