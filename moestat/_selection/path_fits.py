"""The fits of a path on all rows, made from the maxima that its searches found."""

from typing import NamedTuple

import numpy as np

from moestat._fitting.record import FitRecord
from moestat._fitting.search.carry import Found, bic_penalty
from moestat._fitting.search.settings import CHANCE_GAIN, LONG_RUN, SHORT_RUN
from moestat._fitting.search.starts import reductions, split
from moestat._fitting.search.subsample import Subsample
from moestat._likelihood.information import information
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import FitStatistics, fit_statistics
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import approach
from moestat._optimize.evidence import ROUGH_PRECISIONS, evidence, learn
from moestat._optimize.objective import Objective, Run
from moestat._optimize.penalty import Penalty, Shrinkage
from moestat._optimize.quasi_newton import cholesky, solve
from moestat._utils import progress
from moestat._utils.typing import Array


class PathFit(NamedTuple):
    params: Params
    penalty: Penalty
    value: float  # the objective
    log_evidence: float | None = None  # if the penalty is learnt
    spare: bool = False  # stopped early on large data, as BIC rejects its last expert
    # On large data, the unpenalised information. It is computed once, for the evidence and for
    # finishing the fit.
    information: Array | None = None

    @property
    def score(self) -> float:
        return self.value if self.log_evidence is None else self.log_evidence

    @property
    def run(self) -> Run:
        return Run(self.params, [self.value], converged=False)


def learnt(objective: Objective, run: Run) -> PathFit:
    if not isinstance(objective.penalty, Shrinkage):
        return PathFit(run.params, objective.penalty, run.value)
    penalty, run, _, found = learn(objective, run, ROUGH_PRECISIONS, LONG_RUN)
    return PathFit(run.params, penalty, run.value, found.log)


def _at_fixed_penalty(
    objective: Objective, run: Run, spare: bool = False, matrix: Array | None = None
) -> PathFit:
    """A run on all rows as a fit. ``matrix`` is the unpenalised information, if it is known."""
    log, is_shrunk = None, isinstance(objective.penalty, Shrinkage)
    if matrix is None and (is_shrunk or not spare):
        matrix = information(objective.sample, run.params)
    if is_shrunk and matrix is not None:
        log = evidence(objective, run.value, matrix).log
    return PathFit(run.params, objective.penalty, run.value, log, spare, matrix)


class PathFits:
    """``found`` holds the searches' best maxima, which on large data are those of subsamples.

    The sizes in ``final`` are finished fits. With a ``leader``, a fit on large data is
    not searched for, but starts from the leader's.
    """

    def __init__(
        self, sample: Sample, penalty: Penalty, rng: np.random.Generator, leader: "PathFits | None"
    ) -> None:
        self._sample, self._penalty, self._rng, self._leader = sample, penalty, rng, leader
        self.found: dict[int, PathFit] = {}
        self.final: set[int] = set()
        self._parts: dict[int, Subsample] = {}
        self._on_all_rows: dict[int, PathFit] = {}
        self._leads: dict[int, PathFit] = {}  # the leader's fits that `_on_all_rows` started from
        self._statistics: dict[int, FitStatistics] = {}

    def is_known_spare(self, k: int) -> bool:
        return k in self._on_all_rows and self._on_all_rows[k].spare

    def finish(self, record: FitRecord) -> None:
        k, log = record.params.n_experts, record.evidence and record.evidence.log
        fit = PathFit(record.params, record.penalty, record.history[-1], log)
        self.found[k] = self._on_all_rows[k] = fit
        self._statistics[k] = record.statistics
        self.final.add(k)

    def some(self, k: int) -> Subsample:
        if k not in self._parts:
            self._parts[k] = Subsample(Objective(self._sample, k, self._penalty), self._rng)
        return self._parts[k]

    def follows(self, k: int) -> bool:
        return self._leader is not None and self.some(k).is_thin

    def forget(self, k: int) -> None:
        self._on_all_rows.pop(k, None)
        self._statistics.pop(k, None)

    def _with_twin(self, some: Subsample, below: PathFit) -> PathFit:
        """The smaller fit with an expert listed twice: the least that this size can reach."""
        params = split(self._sample, below.params, below.params.n_experts - 1, None)
        run = Run(params, [some.whole.at(params.theta).value], converged=False)
        return _at_fixed_penalty(some.whole, run, spare=True)

    def _carried(self, k: int) -> PathFit:
        """As a fit goes to all rows, except that it stops once an expert is known to be spare."""
        fit, some = self.found[k], self.some(k)
        found = Found(
            some.under(fit.penalty) if isinstance(fit.penalty, Shrinkage) else some, fit.run
        )
        if k == 1:
            return _at_fixed_penalty(found.some.whole, found.some.carry(found.run, LONG_RUN).run)
        below = self.fit(k - 1)
        if found.is_doubtful(below.params):
            if below.spare:
                return self._with_twin(found.some, below)
            final = self.found[k + 1].params if k + 1 in self.final else None
            above = [] if final is None else [reductions(some.sample, final)[0].params]
            found = found.widened(below.params, above, self._rng, LONG_RUN)
            if found.gain_over(below.params) < CHANCE_GAIN:
                return self._with_twin(found.some, below)
        added = len(found.run.theta) - len(below.params.theta)
        bar = below.value + bic_penalty(some.whole) * added if some.is_thin else -np.inf
        run = found.some.carry(found.run, SHORT_RUN if some.is_thin else 3 * SHORT_RUN, bar).run
        if some.is_thin and run.value < below.value:
            return self._with_twin(found.some, below)
        return _at_fixed_penalty(found.some.whole, run, not run.converged and run.value < bar)

    def _followed(self, k: int, lead: PathFit) -> PathFit:
        """The leader's fit under this penalty. On so many rows it moves very little."""
        some = self.some(k)
        if lead.spare:
            below = self.fit(k - 1)
            return self._with_twin(some.under(below.penalty), below)
        if isinstance(self._penalty, Shrinkage):
            run = approach(some.part, lead.params.theta, SHORT_RUN, warm=True)
            some = some.under(learnt(some.part, run).penalty)
        matrix = lead.information
        matrix = information(self._sample, lead.params) if matrix is None else matrix
        guess, theta = some.whole.with_penalty(matrix), lead.params.theta
        if (factor := cholesky(guess)) is not None:
            # At the leader's maximum the score balances its penalty, so a step needs no pass.
            leading = Objective(self._sample, k, lead.penalty)
            score = -leading.penalise(theta, 0.0, np.zeros_like(theta)).gradient
            theta = theta + solve(factor, some.whole.penalise(theta, 0.0, score).gradient)
        run = approach(some.whole, theta, 0, guess=guess)
        if not run.converged:
            run = approach(some.whole, lead.params.theta, SHORT_RUN, guess=guess)
        return _at_fixed_penalty(some.whole, run, matrix=matrix)

    def fit(self, k: int) -> PathFit:
        """The fit with ``k`` experts on all rows."""
        lead = self._leader.fit(k) if self._leader and self.follows(k) else None
        if lead is not self._leads.get(k):
            self.forget(k)
        if k not in self._on_all_rows:
            with progress.stage(f"K = {k} on all rows"):
                if lead is not None:
                    self._on_all_rows[k], self._leads[k] = self._followed(k, lead), lead
                else:
                    self._on_all_rows[k] = (
                        self.found[k] if self.some(k).is_whole else self._carried(k)
                    )
        return self._on_all_rows[k]

    def statistics(self, k: int) -> FitStatistics:
        fit = self.fit(k)
        if k not in self._statistics:
            self._statistics[k] = fit_statistics(self._sample, fit.params)
        return self._statistics[k]
