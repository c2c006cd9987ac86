"""Penalties: quadratic forms in the parameters, which the objective subtracts half of."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from moestat._likelihood.layout import Layout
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
        """The penalty that weighs as much against this fraction of the rows."""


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


NO_PENALTY = Ridge(0.0)
# Strong enough to keep separated coefficients finite, and too weak to move determined ones.
WEAK_RIDGE = Ridge(0.1)
