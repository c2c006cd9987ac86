"""The linear map between the solver's parameters and the user's."""

from dataclasses import dataclass

import numpy as np

from moestat._likelihood.layout import Layout, Params
from moestat._likelihood.products import Kronecker
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The solver's are whitened, against class 0; the user's are against ``reference``.

    Vectors lie along the last axis.
    """

    layout: Layout
    reference: int

    def _apply(self, values: Array, gate: Kronecker, expert: Kronecker) -> Array:
        layout, lead, cut = self.layout, values.shape[:-1], self.layout.gate.size
        experts = expert(values[..., cut:].reshape(*lead, layout.n_experts, layout.expert.size))
        flat = experts.reshape(*lead, values.shape[-1] - cut)
        return np.concatenate([gate(values[..., :cut]), flat], axis=-1)

    def _forward(self) -> tuple[Kronecker, Kronecker]:
        return self.layout.gate.to_user(0), self.layout.expert.to_user(self.reference)

    def _backward(self) -> tuple[Kronecker, Kronecker]:
        return self.layout.gate.from_user(0), self.layout.expert.from_user(self.reference)

    def to_user(self, theta: Array) -> Array:
        return self._apply(theta, *self._forward())

    def from_user(self, coefficients: Array) -> Array:
        return self._apply(coefficients, *self._backward())

    def gradient_to_user(self, gradient: Array) -> Array:
        return self._apply(gradient, *(matrix.T for matrix in self._backward()))

    def gradient_from_user(self, gradient: Array) -> Array:
        return self._apply(gradient, *(matrix.T for matrix in self._forward()))


def to_atoms(params: Params, standardised: bool = False) -> tuple[Array, Array]:
    """The gate (K, p_gate) and the experts, on the user's or standardised columns."""
    layout, (gate, experts) = params.layout, params.split()
    return (
        layout.gate.to_atoms(gate[None], standardised)[0],
        layout.expert.to_atoms(experts, standardised),
    )


def from_atoms(layout: Layout, gate: Array, experts: Array, standardised: bool = False) -> Params:
    """The inverse of `to_atoms`, for any number of experts."""
    basis = layout.gate_basis
    whitened = gate @ (basis.root if standardised else basis.from_user).T
    return layout.pack(whitened, layout.expert.from_atoms(experts, standardised))
