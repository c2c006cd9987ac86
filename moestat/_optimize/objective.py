"""The objective: the log-likelihood less half a quadratic penalty. Also the record of a run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from moestat._likelihood import passes
from moestat._likelihood.information import information
from moestat._likelihood.layout import Layout, Params
from moestat._likelihood.prior_columns import PriorColumns
from moestat._likelihood.sample import Sample
from moestat._utils.typing import Array


class Penalty(ABC):
    @abstractmethod
    def __bool__(self) -> bool:
        """False if it is no penalty at all."""

    @abstractmethod
    def hessian(self, layout: Layout) -> Array:
        """The matrix of the form."""

    @abstractmethod
    def blocks(self, layout: Layout) -> tuple[Array, Array]:
        """A block for the gate and one for every expert, which together are at least `hessian`.

        They keep the MM step a separate closed form for each expert.
        """

    @abstractmethod
    def for_subsample(self, fraction: float) -> "Penalty":
        """The equivalent penalty for a subsample with this fraction of the rows."""


@dataclass(frozen=True)
class Ridge(Penalty):
    """``alpha`` times the sum of the squared standardised, centred coefficients."""

    alpha: float

    def __bool__(self) -> bool:
        return self.alpha > 0

    def hessian(self, layout: Layout) -> Array:
        return layout.block_diagonal(*self.blocks(layout))

    def blocks(self, layout: Layout) -> tuple[Array, Array]:
        return self.alpha * layout.gate.ridge, self.alpha * layout.expert.ridge

    def for_subsample(self, fraction: float) -> "Ridge":
        return Ridge(max(self.alpha * fraction, WEAK_RIDGE.alpha))


BLOCKS = ("gate", "mean", "deviation")
# The fixed precision of the mean's intercepts: a prior SD of 10, which leaves base rates alone.
INTERCEPT_PRECISION = 0.01


@dataclass(frozen=True)
class Shrinkage(Penalty):
    """A Gaussian prior on the columns of `ExpertKind.prior`, with a precision for each term.

    Its three `BLOCKS` are the gate's coefficients, the experts' mean coefficients, and each
    expert's deviations from that mean. ``terms`` has precisions by block and term. Any other term
    takes its block's pooled precision, so the prior applies at any number of experts.
    """

    gate: float
    mean: float
    deviation: float
    terms: Mapping[tuple[str, str], float] = field(default_factory=dict, hash=False)

    def __bool__(self) -> bool:
        return True

    @property
    def precisions(self) -> Array:
        """The pooled precision of each block."""
        return np.array([self.gate, self.mean, self.deviation])

    def columns(self, layout: Layout) -> tuple[PriorColumns, PriorColumns, PriorColumns]:
        """The columns of each of `BLOCKS`."""
        return layout.gate.prior, layout.expert.prior, layout.expert.prior

    def by_term(self, layout: Layout) -> list[Array]:
        """For each block, the precision of each of its `PriorColumns.names`."""
        known = {("mean", name): INTERCEPT_PRECISION for name in layout.expert.prior.intercepts}
        known |= self.terms
        blocks = zip(BLOCKS, self.precisions, self.columns(layout), strict=True)
        return [
            np.array([known.get((block, name), pooled) for name in columns.names])
            for block, pooled, columns in blocks
        ]

    def hessian(self, layout: Layout) -> Array:
        count, cut = layout.n_experts, layout.gate.size
        (on_gate, on_expert, _), (gate, mean, deviation) = (
            self.columns(layout),
            self.by_term(layout),
        )
        matrix = layout.block_diagonal(on_gate.form(gate), on_expert.form(deviation))
        between = on_expert.form(mean / count**2 - deviation / count)
        matrix[cut:, cut:] += np.tile(between, (count, count))
        return matrix

    def blocks(self, layout: Layout) -> tuple[Array, Array]:
        """A column's matrix among experts has the eigenvalues ``mean / K`` and ``deviation``."""
        count = layout.n_experts
        (on_gate, on_expert, _), (gate, mean, deviation) = (
            self.columns(layout),
            self.by_term(layout),
        )
        largest = np.maximum(mean / count, deviation * (count > 1))
        return on_gate.form(gate), on_expert.form(largest)

    def for_subsample(self, fraction: float) -> "Shrinkage":
        """A prior does not depend on the number of rows."""
        return self


NO_PENALTY = Ridge(0.0)
# Strong enough to keep separated coefficients finite, and too weak to move determined ones.
WEAK_RIDGE = Ridge(0.1)


Callback: TypeAlias = Callable[[Array], object] | None


class Point(NamedTuple):
    theta: Array
    value: float
    gradient: Array


class Objective:
    """``llf - d @ penalty_hessian @ d / 2`` at a fixed number of experts.

    Here ``d = theta - penalty_centre``, which is theta unless some values are fixed.
    """

    is_single_precision = False
    relative_error = 1e-14  # of the difference between the values at two nearby points

    def __init__(self, sample: Sample, n_experts: int, penalty: Penalty) -> None:
        self.sample, self.penalty = sample, penalty
        self.layout = sample.layout(n_experts)

    def __reduce__(self) -> tuple[type, tuple[Sample, int, Penalty]]:
        return Objective, (self.sample, self.layout.n_experts, self.penalty)

    def with_experts(self, n_experts: int) -> "Objective":
        return Objective(self.sample, n_experts, self.penalty)

    @cached_property
    def penalty_hessian(self) -> Array:
        return self.layout.reduce(self.penalty.hessian(self.layout))

    @cached_property
    def penalty_centre(self) -> Array:
        """The free parameters with the least penalty: the prior's mean given the fixed values."""
        layout, zero = self.layout, np.zeros(self.layout.size)
        origin = layout.expand(zero)
        if not origin.any():
            return zero
        pull = layout.project(self.penalty.hessian(layout) @ origin)
        return -np.linalg.lstsq(self.penalty_hessian, pull, rcond=None)[0]

    def params(self, theta: Array) -> Params:
        return Params(self.layout, theta)

    def penalise(self, theta: Array, llf: float, score: Array) -> Point:
        if not self.penalty:
            return Point(theta, llf, score)
        away = theta - self.penalty_centre
        pull = self.penalty_hessian @ away
        return Point(theta, llf - float(away @ pull) / 2, score - pull)

    def rounding(self, value: float) -> float:
        """A smaller change in ``value`` may be rounding error."""
        return self.relative_error * (abs(value) + 1)

    def with_penalty(self, information: Array) -> Array:
        return information + self.penalty_hessian if self.penalty else information

    def at(self, theta: Array) -> Point:
        return self.penalise(theta, *passes.loglike_and_score(self.sample, self.params(theta)))

    def information(self, theta: Array) -> Array:
        return self.with_penalty(information(self.sample, self.params(theta)))


@dataclass(frozen=True, eq=False)
class Run:
    """Where a run ended. ``history`` holds the objective at the start and after each step."""

    params: Params
    history: list[float]
    converged: bool
    # The penalised information at theta, where the run has computed it.
    information: Array | None = field(default=None, repr=False)
    gain: float | None = None  # half the Newton decrement, where that matrix is definite

    @property
    def theta(self) -> Array:
        return self.params.theta

    @property
    def value(self) -> float:
        return self.history[-1]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def after(self, earlier: "Run") -> "Run":
        """This run as the continuation of an earlier one."""
        return replace(self, history=earlier.history[:-1] + self.history)
