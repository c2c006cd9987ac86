"""The linear map between the solver's parameters and the user's."""

from dataclasses import dataclass

import numpy as np

from moestat._likelihood.basis import Basis
from moestat._likelihood.layout import Layout, pack, reference_change
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The solver's are whitened, against class 0; the user's are against ``reference``.

    The map is applied factor by factor, as its matrix can be large.
    """

    layout: Layout
    gate_basis: Basis
    expert_basis: Basis
    reference: int

    def _apply(self, values: Array, gate: Array, classes: Array, columns: Array) -> Array:
        layout, lead = self.layout, values.shape[:-1]
        first = values[..., : layout.gate_size].reshape(*lead, layout.n_experts - 1, layout.p_gate)
        second = values[..., layout.gate_size :].reshape(
            *lead, layout.n_experts, layout.n_classes - 1, layout.p
        )
        return np.concatenate(
            [
                (first @ gate.T).reshape(*lead, layout.gate_size),
                (classes @ second @ columns.T).reshape(*lead, layout.size - layout.gate_size),
            ],
            axis=-1,
        )

    def _forward(self) -> tuple[Array, Array, Array]:
        classes = reference_change(self.layout.n_classes, self.reference)
        return self.gate_basis.to_user, classes, self.expert_basis.to_user

    def _backward(self) -> tuple[Array, Array, Array]:
        classes = np.linalg.inv(reference_change(self.layout.n_classes, self.reference))
        return self.gate_basis.from_user, classes, self.expert_basis.from_user

    def to_user(self, theta: Array) -> Array:
        """Parameter vectors, along the last axis."""
        return self._apply(theta, *self._forward())

    def from_user(self, params: Array) -> Array:
        return self._apply(params, *self._backward())

    def gradient_to_user(self, gradient: Array) -> Array:
        """Derivatives by the parameters, along the last axis."""
        return self._apply(gradient, *(matrix.T for matrix in self._backward()))

    def gradient_from_user(self, gradient: Array) -> Array:
        return self._apply(gradient, *(matrix.T for matrix in self._forward()))

    def in_units(self, theta: Array, standardised: bool = False) -> tuple[Array, Array]:
        """Gate (K, p_gate) and experts (K, M, p) on the user's or standardised columns."""
        gate, experts = self.layout.unpack(theta)
        if standardised:
            return (gate @ self.gate_basis.to_standard.T, experts @ self.expert_basis.to_standard.T)
        return gate @ self.gate_basis.to_user.T, experts @ self.expert_basis.to_user.T

    def from_units(self, gate: Array, experts: Array, standardised: bool = False) -> Array:
        """The inverse of `in_units`, for any number of experts."""
        if standardised:
            return pack(gate @ self.gate_basis.root.T, experts @ self.expert_basis.root.T)
        return pack(gate @ self.gate_basis.from_user.T, experts @ self.expert_basis.from_user.T)
