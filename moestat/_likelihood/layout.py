"""The free parameters, a flat vector ``theta``, and its maps to the coefficients that users see."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from moestat._likelihood.basis import Basis
from moestat._likelihood.experts import ExpertKind, Multinomial
from moestat._likelihood.products import Kronecker
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Ties:
    """Restrictions on the user's coefficients, which are against the class ``reference``.

    ``shared`` and ``common`` index one expert's coefficients, and hold for any number of experts.
    ``fixed`` indexes the full vector (see `Layout`), and so holds at ``n_experts`` alone.
    """

    reference: int
    shared: tuple[int, ...] = ()
    common: Mapping[int, float] = field(default_factory=dict)  # shared, and fixed too
    fixed: Mapping[int, float] = field(default_factory=dict)
    n_experts: int | None = None


class AffineSubspace(NamedTuple):
    """The vectors ``axes @ theta + origin``, with axes orthonormal and orthogonal to origin."""

    axes: Array
    origin: Array

    @classmethod
    def solving(cls, rows: Array, values: Array) -> "AffineSubspace":
        """The solutions of ``rows @ vector = values``, for independent rows."""
        count = len(rows)
        lengths = np.linalg.norm(rows, axis=1)
        q, r = qr(rows.T / lengths)
        along = solve_triangular(r[:count], values / lengths, trans="T")
        return cls(np.ascontiguousarray(q[:, count:]), q[:, :count] @ along)


@dataclass(frozen=True, eq=False)
class Layout:
    """The full vector: gate (K-1, p_gate), then experts (K, expert.size), both row-major.

    The first expert's gate row is pinned at zero. Without ``ties`` the free parameters are
    the full vector. With them it is ``R @ theta + c``, where R has orthonormal columns.
    """

    n_experts: int
    gate_basis: Basis
    expert: ExpertKind
    ties: Ties | None = None

    @cached_property
    def gate(self) -> Multinomial:
        return Multinomial(self.n_experts, self.gate_basis)

    @property
    def n_classes(self) -> int:
        return self.expert.n_classes

    @cached_property
    def full_size(self) -> int:
        return self.gate.size + self.n_experts * self.expert.size

    @cached_property
    def representatives(self) -> Array:
        """For each index of the full vector, the first index that is tied to the same value."""
        indices = np.arange(self.full_size)
        if self.ties is not None:
            experts, shared = self.split(indices)[1], list(self.ties.shared)
            experts[:, shared] = experts[0, shared]
        return indices

    @cached_property
    def fixed(self) -> dict[int, float]:
        """The fixed values, in the user's units, keyed by their `representatives`."""
        if self.ties is None:
            return {}
        fixed = self.ties.fixed if self.n_experts == self.ties.n_experts else {}
        return {**fixed, **{self.gate.size + j: value for j, value in self.ties.common.items()}}

    @cached_property
    def size(self) -> int:
        """The number of free parameters."""
        if self.ties is None:
            return self.full_size
        return self.full_size - (self.n_experts - 1) * len(self.ties.shared) - len(self.fixed)

    @property
    def exchangeable(self) -> bool:
        """Can experts be reordered, added and merged? Not if a value is fixed in one of them."""
        return self.ties is None or not self.ties.fixed

    @cached_property
    def _subspace(self) -> AffineSubspace | None:
        if self.ties is None or self.size == self.full_size:
            return None
        to_user = self.block_diagonal(
            self.gate.to_user(0).matrix, self.expert.to_user(self.ties.reference).matrix
        )
        representatives, values = self.representatives, self.fixed
        copies = np.flatnonzero(representatives != np.arange(self.full_size))
        return AffineSubspace.solving(
            np.vstack([to_user[copies] - to_user[representatives[copies]], to_user[list(values)]]),
            np.concatenate([np.zeros(len(copies)), list(values.values())]),
        )

    def expand(self, theta: Array) -> Array:
        """Free parameters, along the last axis, to full vectors."""
        return theta if self._subspace is None else self.lift(theta) + self._subspace.origin

    def lift(self, change: Array) -> Array:
        """As `expand`, for changes in the free parameters."""
        return change if self._subspace is None else change @ self._subspace.axes.T

    def project(self, full: Array) -> Array:
        """Full vectors or gradients, along the last axis, projected on the free parameters."""
        return full if self._subspace is None else full @ self._subspace.axes

    def reduce(self, matrix: Array) -> Array:
        """A quadratic form on the full vector as one on the free parameters."""
        subspace = self._subspace
        return matrix if subspace is None else subspace.axes.T @ matrix @ subspace.axes

    @property
    def n_logits(self) -> int:
        return self.n_experts * self.n_classes - 1

    def with_experts(self, n_experts: int) -> "Layout":
        if n_experts == self.n_experts:
            return self
        if n_experts not in self._others:
            self._others[n_experts] = replace(self, n_experts=n_experts)
        return self._others[n_experts]

    @cached_property
    def _others(self) -> dict[int, "Layout"]:
        """A cache for `with_experts`, so that each layout solves its constraints once."""
        return {}

    def gate_slice(self, k: int) -> slice:
        """Where expert ``k``'s gate row sits; empty for the first expert."""
        return slice(max(k - 1, 0) * self.gate.p, k * self.gate.p)

    def expert_slice(self, k: int) -> slice:
        start = self.gate.size + k * self.expert.size
        return slice(start, start + self.expert.size)

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Views of a full vector: (K-1, p_gate) and (K, expert.size)."""
        return (
            vector[: self.gate.size].reshape(self.n_experts - 1, self.gate.p),
            vector[self.gate.size :].reshape(self.n_experts, self.expert.size),
        )

    def pack(self, gate: Array, experts: Array) -> "Params":
        """The parameters nearest to a gate (K, p_gate), pinned or not, and experts, for any K."""
        layout = self.with_experts(len(gate))
        full = np.concatenate([(gate[1:] - gate[0]).ravel(), experts.ravel()])
        return Params(layout, layout.project(full))

    def block_diagonal(self, gate: Array, experts: Array) -> Array:
        """The full matrix with one block for the gate and one for each expert (or one for all)."""
        matrix = np.zeros((self.full_size, self.full_size))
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
        return self.layout.split(self.layout.expand(self.theta))

    def unpack(self) -> tuple[Array, Array]:
        """Copies of the coefficients, with the gate's pinned row: (K, p_gate) and as `split`."""
        gate, experts = self.split()
        return np.vstack([np.zeros(gate.shape[1]), gate]), experts.copy()

    def reordered(self, order: Array) -> "Params":
        """The same model with its experts in ``order``; unchanged if they are not exchangeable."""
        if not self.layout.exchangeable:
            return self
        gate, experts = self.unpack()
        return self.layout.pack(gate[order], experts[order])


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Maps whitened parameters against class 0 to the user's, against class ``reference``.

    Vectors lie along the last axis. The user's vector has each shared coefficient once, at the
    end. It also has entries for fixed coefficients, which are ignored on input.
    """

    layout: Layout
    reference: int

    @cached_property
    def listed(self) -> Array:
        """Where in the full vector each of the user's parameters is first found."""
        layout = self.layout
        shared = layout.gate.size + np.array(layout.ties.shared if layout.ties else (), dtype=int)
        return np.concatenate([np.setdiff1d(layout.representatives, shared), shared])

    @cached_property
    def places(self) -> Array:
        """For each place in the full vector, which of the user's parameters it holds."""
        places = np.empty(self.layout.full_size, dtype=int)
        places[self.listed] = np.arange(len(self.listed))
        return places[self.layout.representatives]

    @cached_property
    def _values(self) -> Array:
        values = np.full(len(self.listed), np.nan)
        values[self.places[list(self.layout.fixed)]] = list(self.layout.fixed.values())
        return values

    @cached_property
    def is_fixed(self) -> Array:
        """Whether each of the user's parameters is fixed."""
        return ~np.isnan(self._values)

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
        full = self._apply(self.layout.expand(theta), *self._forward())
        return np.where(self.is_fixed, self._values, full[..., self.listed])

    def from_user(self, coefficients: Array) -> Array:
        full = np.where(self.is_fixed, self._values, coefficients)[..., self.places]
        return self.layout.project(self._apply(full, *self._backward()))

    def gradient_to_user(self, gradient: Array) -> Array:
        full = self._apply(self.layout.lift(gradient), *(part.T for part in self._backward()))
        if self.layout.ties is None:
            return full
        return full @ ((self.places[:, None] == np.arange(len(self.listed))) & ~self.is_fixed)

    def gradient_from_user(self, gradient: Array) -> Array:
        full = gradient
        if self.layout.ties is not None:
            full = np.zeros((*gradient.shape[:-1], self.layout.full_size))
            full[..., self.listed] = np.where(self.is_fixed, 0.0, gradient)
        return self.layout.project(self._apply(full, *(part.T for part in self._forward())))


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
