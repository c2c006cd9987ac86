"""The penalised log-likelihood, and the record of one run on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from moestat._likelihood import passes
from moestat._likelihood.information import information
from moestat._likelihood.sample import Sample
from moestat._utils.typing import Array

# The ridge under which starts are compared, and the one `alpha="auto"` falls back on.
WEAK_RIDGE = 0.1

Callback: TypeAlias = Callable[[Array], object] | None


def centring(size: int) -> Array:
    """The form that sums the squares of ``size`` logits and a pinned zero, once centred."""
    return np.eye(size) - 1 / (size + 1)


class Point(NamedTuple):
    theta: Array
    value: float
    gradient: Array


class Objective:
    """``llf - alpha / 2 * sum(centred, standardised coefficients ** 2)``."""

    def __init__(self, sample: Sample, n_experts: int, alpha: float) -> None:
        self.sample, self.alpha = sample, alpha
        self.layout = sample.layout(n_experts)

    def __reduce__(self) -> tuple[type, tuple[Sample, int, float]]:
        return Objective, (self.sample, self.layout.n_experts, self.alpha)

    @cached_property
    def ridge(self) -> Array:
        """The Hessian of the penalty."""
        layout, sample = self.layout, self.sample
        return self.alpha * layout.block_diagonal(
            np.kron(centring(layout.n_experts - 1), sample.gate_basis.ridge),
            np.kron(centring(layout.n_classes - 1), sample.expert_basis.ridge),
        )

    def penalty(self, theta: Array) -> float:
        return float(theta @ self.ridge @ theta) / 2 if self.alpha else 0.0

    def penalise(self, theta: Array, llf: float, score: Array) -> Point:
        if not self.alpha:
            return Point(theta, llf, score)
        pull = self.ridge @ theta
        return Point(theta, llf - float(theta @ pull) / 2, score - pull)

    def at(self, theta: Array) -> Point:
        return self.penalise(theta, *passes.loglike_and_score(self.sample, theta))

    def information(self, theta: Array) -> Array:
        matrix = information(self.sample, theta)
        return matrix + self.ridge if self.alpha else matrix


@dataclass(frozen=True, eq=False)
class Run:
    """Where a run ended. ``history`` holds the objective at the start and after each step."""

    theta: Array
    history: list[float]
    converged: bool
    # The penalised information at theta, where the run has computed it.
    information: Array | None = field(default=None, repr=False)

    @property
    def value(self) -> float:
        return self.history[-1]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def after(self, earlier: "Run") -> "Run":
        """This run as the continuation of an earlier one."""
        return replace(self, history=earlier.history[:-1] + self.history)
