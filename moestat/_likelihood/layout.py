"""The map from the free parameters, a flat vector ``theta``, to a model's coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from moestat._likelihood.basis import Basis
from moestat._likelihood.experts import ExpertKind, Multinomial
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Layout:
    """The flat vector: gate (K-1, p_gate), then experts (K, expert.size), both row-major.

    The first expert's gate row is pinned at zero.
    """

    n_experts: int
    gate_basis: Basis
    expert: ExpertKind

    @cached_property
    def gate(self) -> Multinomial:
        return Multinomial(self.n_experts, self.gate_basis)

    @property
    def n_classes(self) -> int:
        return self.expert.n_classes

    @cached_property
    def size(self) -> int:
        return self.gate.size + self.n_experts * self.expert.size

    @property
    def n_logits(self) -> int:
        return self.n_experts * self.n_classes - 1

    def resized(self, n_experts: int) -> "Layout":
        return self if n_experts == self.n_experts else replace(self, n_experts=n_experts)

    def gate_slice(self, k: int) -> slice:
        """Where expert ``k``'s gate row sits; empty for the first expert."""
        return slice(max(k - 1, 0) * self.gate.p, k * self.gate.p)

    def expert_slice(self, k: int) -> slice:
        start = self.gate.size + k * self.expert.size
        return slice(start, start + self.expert.size)

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Views of a flat vector: (K-1, p_gate) and (K, expert.size)."""
        return (
            vector[: self.gate.size].reshape(self.n_experts - 1, self.gate.p),
            vector[self.gate.size :].reshape(self.n_experts, self.expert.size),
        )

    def pack(self, gate: Array, experts: Array) -> "Params":
        """The parameters of a gate (K, p_gate) in any gauge and its experts, for any K."""
        theta = np.concatenate([(gate[1:] - gate[0]).ravel(), experts.ravel()])
        return Params(self.resized(len(gate)), theta)

    def block_diagonal(self, gate: Array, experts: Array) -> Array:
        """The matrix with one block for the gate and one for each expert (or one for all)."""
        matrix = np.zeros((self.size, self.size))
        matrix[: self.gate.size, : self.gate.size] = gate
        for k in range(self.n_experts):
            place = self.expert_slice(k)
            matrix[place, place] = experts if experts.ndim == 2 else experts[k]
        return matrix


class Params(NamedTuple):
    """Free parameters, with the layout that gives them their meaning."""

    layout: Layout
    theta: Array

    @property
    def n_experts(self) -> int:
        return self.layout.n_experts

    def split(self) -> tuple[Array, Array]:
        """The coefficients, not to be changed: (K-1, p_gate) and (K, expert.size)."""
        return self.layout.split(self.theta)

    def unpack(self) -> tuple[Array, Array]:
        """Copies of the coefficients, with the gate's pinned row: (K, p_gate) and as `split`."""
        gate, experts = self.split()
        return np.vstack([np.zeros(gate.shape[1]), gate]), experts.copy()

    def reordered(self, order: Array) -> "Params":
        """The same model with its experts in another order."""
        gate, experts = self.unpack()
        return self.layout.pack(gate[order], experts[order])
