"""Where each coefficient sits in the flat parameter vector."""

from dataclasses import dataclass

import numpy as np

from moestat._utils.typing import Array


@dataclass(frozen=True)
class Layout:
    """The flat vector: gate (K-1, p_gate), then experts (K, M-1, p), both row-major.

    The first expert's gate row and each expert's first class are pinned at zero.
    """

    n_experts: int
    n_classes: int
    p_gate: int
    p: int

    @property
    def gate_size(self) -> int:
        return (self.n_experts - 1) * self.p_gate

    @property
    def expert_size(self) -> int:
        return (self.n_classes - 1) * self.p

    @property
    def size(self) -> int:
        return self.gate_size + self.n_experts * self.expert_size

    @property
    def n_logits(self) -> int:
        return self.n_experts * self.n_classes - 1

    def gate_slice(self, k: int) -> slice:
        """Where expert ``k``'s gate row sits; empty for the first expert."""
        return slice(max(k - 1, 0) * self.p_gate, k * self.p_gate)

    def expert_slice(self, k: int) -> slice:
        start = self.gate_size + k * self.expert_size
        return slice(start, start + self.expert_size)

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Views of the free coefficients: (K-1, p_gate) and (K, M-1, p)."""
        return (
            theta[: self.gate_size].reshape(self.n_experts - 1, self.p_gate),
            theta[self.gate_size :].reshape(self.n_experts, self.n_classes - 1, self.p),
        )

    def unpack(self, theta: Array) -> tuple[Array, Array]:
        """All coefficients, the pinned zeros included: (K, p_gate) and (K, M, p)."""
        gate = np.zeros((self.n_experts, self.p_gate))
        experts = np.zeros((self.n_experts, self.n_classes, self.p))
        gate[1:], experts[:, 1:] = self.split(theta)
        return gate, experts

    def block_diagonal(self, gate: Array, experts: Array) -> Array:
        """The matrix with one block for the gate and one for each expert (or one for all)."""
        matrix = np.zeros((self.size, self.size))
        matrix[: self.gate_size, : self.gate_size] = gate
        for k in range(self.n_experts):
            place = self.expert_slice(k)
            matrix[place, place] = experts if experts.ndim == 2 else experts[k]
        return matrix

    def reorder(self, theta: Array, order: Array) -> Array:
        """The same model with its experts in another order."""
        gate, experts = self.unpack(theta)
        return pack(gate[order], experts[order])


def pack(gate: Array, experts: Array) -> Array:
    """The flat vector of (K, p_gate) and (K, M, p) coefficients in any gauge."""
    return np.concatenate([(gate[1:] - gate[0]).ravel(), (experts[:, 1:] - experts[:, :1]).ravel()])


def reference_change(n_classes: int, reference: int) -> Array:
    """The matrix that turns logits against class 0 into logits against ``reference``."""
    identity = np.eye(n_classes)
    return (np.delete(identity, reference, axis=0) - identity[reference])[:, 1:]
