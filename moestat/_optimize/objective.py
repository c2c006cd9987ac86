"""The penalised log-likelihood, and the record of one run on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from moestat._likelihood import passes
from moestat._likelihood.information import information
from moestat._likelihood.layout import Params
from moestat._likelihood.sample import Sample
from moestat._optimize.penalty import Penalty
from moestat._utils.typing import Array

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
