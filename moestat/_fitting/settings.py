"""The checked options of a fit, and the one place where ``alpha`` decides its penalty."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from moestat._fitting.search.multistart import StartRecord
from moestat._fitting.search.subsample import Candidate
from moestat._likelihood.passes import FitStatistics
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import approach
from moestat._optimize.evidence import learn
from moestat._optimize.objective import (
    NO_PENALTY,
    WEAK_RIDGE,
    Objective,
    Penalty,
    Ridge,
    Run,
    Shrinkage,
)
from moestat._optimize.stationary import Degeneracy
from moestat._utils import progress


@dataclass(frozen=True)
class Estimate:
    """Where a fit ended, before it is diagnosed and given its errors."""

    run: Run
    penalty: Penalty
    # Why the unpenalised maximum is not the result, or is not to be trusted.
    degeneracy: Degeneracy | None = None
    starts: list[StartRecord] = field(default_factory=list)
    n_perturbations: int = 0
    n_reached: int = 1
    statistics: FitStatistics | None = None  # at the run's end, if they were needed already

    @property
    def fell_back(self) -> bool:
        """Is there a penalty only because the unpenalised maximum was not finite?"""
        return bool(self.penalty) and self.degeneracy is not None


# Makes one run under a penalty. With True, the run stops once its coefficients diverge.
Climb: TypeAlias = Callable[[Penalty, bool], Estimate]

NAMED = ("auto", "evidence", "firm")
# The learning of precisions begins at a prior standard deviation of 1.
INITIAL_PRIOR = Shrinkage(1.0, 1.0, 1.0)


class PenaltyRule(ABC):
    @property
    @abstractmethod
    def for_search(self) -> Penalty:
        """The penalty under which maxima are compared. It keeps them all finite."""

    @property
    def known(self) -> Penalty | None:
        """The fit's penalty, or None if it depends on the outcome of a run."""
        return None

    def settled(
        self, sample: Sample, start: Candidate, maxiter: int
    ) -> tuple["PenaltyRule", Candidate]:
        """The rule and the start for the final run, after learning any precisions."""
        return self, start

    @abstractmethod
    def apply(self, climb: Climb) -> Estimate:
        """The estimate under the penalty that the rule chooses."""

    @abstractmethod
    def margin(self, best: Estimate) -> float:
        """How far behind ``best`` in the search a maximum may lie and still overtake it."""


@dataclass(frozen=True)
class Given(PenaltyRule):
    ridge: Ridge

    @property
    def for_search(self) -> Penalty:
        return Ridge(max(self.ridge.alpha, WEAK_RIDGE.alpha))

    @property
    def known(self) -> Penalty:
        return self.ridge

    def apply(self, climb: Climb) -> Estimate:
        return climb(self.ridge, False)

    def margin(self, best: Estimate) -> float:
        return 0.0 if self.ridge == self.for_search else np.inf


class Automatic(PenaltyRule):
    """No penalty where the maximum is finite, and the weak ridge where it is not."""

    # The weak ridge lowers the objective at a finite maximum by about this much.
    _MARGIN = 3.0

    @property
    def for_search(self) -> Penalty:
        return WEAK_RIDGE

    def apply(self, climb: Climb) -> Estimate:
        plain = climb(NO_PENALTY, True)
        if plain.degeneracy is None:
            return plain
        return replace(climb(WEAK_RIDGE, False), degeneracy=plain.degeneracy)

    def margin(self, best: Estimate) -> float:
        return 0.0 if best.penalty else self._MARGIN


@dataclass(frozen=True)
class Learning(PenaltyRule):
    """The precisions that the evidence favours, learnt by starting from ``prior``."""

    prior: Shrinkage

    @property
    def for_search(self) -> Penalty:
        return self.prior

    def settled(
        self, sample: Sample, start: Candidate, maxiter: int
    ) -> tuple[PenaltyRule, Candidate]:
        objective = Objective(sample, start.run.params.n_experts, self.prior)
        metric = None if start.curvature is None else objective.with_penalty(start.curvature)
        # An error in the precisions moves the estimates in inverse proportion to the rows.
        tol = 1e-9 * max(sample.n_rows, 10_000)
        with progress.stage("learning the penalty"):
            run = start.run
            if not run.converged:
                run = approach(objective, run.theta, maxiter, curvature=metric)
            learnt = learn(objective, run, tol, maxiter)
        return Learning(learnt.penalty), Candidate(learnt.run, learnt.information, start.reached)

    def apply(self, climb: Climb) -> Estimate:
        return climb(self.prior, False)

    def margin(self, best: Estimate) -> float:
        """Objectives under different precisions cannot be compared."""
        return -np.inf


def firm_ridge(n_units: float) -> Ridge:
    """Strong enough to hold spare experts near real ones, and negligible as N grows.

    The paper's theory needs bounded parameters, and this ridge stands in for the bound.
    """
    return Ridge(0.15 * n_units**0.5)


DEFAULT_TOL = 1e-8


@dataclass(frozen=True)
class Settings:
    """How to fit. ``reference`` is a class code.

    With ``alpha="evidence"``, ``learnt`` holds starting precisions from a similar fit.
    """

    method: str = "mm"
    accelerate: bool = True
    alpha: float | str = "auto"
    n_starts: int | None = None
    maxiter: int | None = None
    tol: float = DEFAULT_TOL
    reference: int = 0
    learnt: Shrinkage | None = None

    @property
    def is_default_method(self) -> bool:
        return self.method == "mm" and self.accelerate

    @property
    def steps(self) -> int:
        if self.maxiter is not None:
            return self.maxiter
        return 2000 if self.is_default_method else 50_000

    def rule(self, sample: Sample) -> PenaltyRule:
        """What ``alpha`` means."""
        if not isinstance(self.alpha, str):
            return Given(Ridge(self.alpha))
        if self.alpha == "evidence":
            return Learning(self.learnt or INITIAL_PRIOR)
        return Given(firm_ridge(sample.unit_total)) if self.alpha == "firm" else Automatic()

    def by_default_method(self) -> "Settings":
        if self.is_default_method:
            return self
        return Settings(alpha=self.alpha, n_starts=self.n_starts, learnt=self.learnt)
