"""Class probabilities, their slopes, and the derivatives of both by the parameters."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import softmax

from moestat._likelihood.passes import row_products
from moestat._likelihood.sample import weigh
from moestat._utils.typing import Array


def row_blocks(n: int, width: int) -> Iterator[slice]:
    """Slices of ``n`` rows that keep arrays of ``width`` numbers per row in cache."""
    step = max(2**17 // width, 64)
    return (slice(start, start + step) for start in range(0, n, step))


class Probabilities:
    """Coefficients (K, p_gate) and (K, M, p), applied to rows (p_gate, n) and (p, n).

    A derivative by the parameters is held as a pair of derivatives by the free logits:
    (M, K-1, n) for the gate's and (M, K*(M-1), n) for the experts'.
    """

    def __init__(self, gate: Array, experts: Array, z: Array, x: Array) -> None:
        self._coefficients, self.z, self.x = (gate, experts), z, x
        self.gate = softmax(gate @ z, axis=0)  # (K, n)
        self.experts = softmax(experts @ x, axis=1)  # (K, M, n)

    @cached_property
    def joint(self) -> Array:
        return self.gate[:, None] * self.experts

    @cached_property
    def classes(self) -> Array:
        return np.minimum(self.joint.sum(axis=0), 1.0)

    def _by_logits(self, joint: Array) -> tuple[Array, Array]:
        """The derivative of ``joint.sum(0)``, where ``joint`` is a multiple of our own."""
        n_classes, n = joint.shape[1:]
        by_class = joint.swapaxes(0, 1)
        gate = by_class[:, 1:] - self.gate[1:] * joint.sum(axis=0)[:, None]
        experts = by_class[:, :, None] * -self.experts[:, 1:]
        for m in range(1, n_classes):
            experts[m, :, m - 1] += by_class[m]
        return gate, experts.reshape(n_classes, -1, n)

    @cached_property
    def _classes_by_logits(self) -> tuple[Array, Array]:
        return self._by_logits(self.joint)

    def class_jacobians(self) -> Array:
        """Each row's derivative of ``classes``: (M, parameters, n)."""
        gate, experts = self._classes_by_logits
        return np.concatenate([row_products(gate, self.z), row_products(experts, self.x)], 1)

    def class_totals(self, weights: Array | None) -> Array:
        """The weighted sum over rows of ``classes``, then its Jacobian: (M, 1 + parameters)."""
        jacobian = _summed(self._classes_by_logits, self.z, self.x, weights)
        return np.column_stack([weigh(self.classes, weights).sum(axis=1), jacobian])

    def slope_totals(self, dz: Array, dx: Array, weights: Array | None) -> Array:
        """As `class_totals`, for the slope of ``classes`` as the rows move by (dz, dx)."""
        gate, experts = self._coefficients
        in_gate = gate @ dz
        in_gate -= (self.gate * in_gate).sum(axis=0)
        in_experts = experts @ dx
        in_experts -= (self.experts * in_experts).sum(axis=1, keepdims=True)
        slopes = self.joint * (in_gate[:, None] + in_experts)

        # The parameters act through the joint probabilities, the means just taken off,
        # and the logits' own slopes.
        by_gate, by_experts = self._by_logits(slopes)
        by_gate -= self.classes[:, None] * (self.gate * in_gate)[1:]
        moved = (self.experts * in_experts)[:, 1:]
        by_experts -= (self.joint.swapaxes(0, 1)[:, :, None] * moved).reshape(by_experts.shape)
        jacobian = _summed((by_gate, by_experts), self.z, self.x, weights)
        jacobian += _summed(self._classes_by_logits, dz, dx, weights)
        return np.column_stack([weigh(slopes.sum(axis=0), weights).sum(axis=1), jacobian])

    def gate_jacobian_total(self, weights: Array | None) -> Array:
        """The weighted sum over rows of the derivative of ``gate``: (K, gate parameters)."""
        count = len(self.gate)
        by_logits = self.gate[:, None] * (np.eye(count)[:, 1:, None] - self.gate[1:])
        return (by_logits @ weigh(self.z, weights).T).reshape(count, -1)


def _summed(by_logits: tuple[Array, Array], z: Array, x: Array, weights: Array | None) -> Array:
    parts = [
        (part.reshape(-1, rows.shape[1]) @ weigh(rows, weights).T).reshape(len(part), -1)
        for part, rows in zip(by_logits, (z, x), strict=True)
    ]
    return np.hstack(parts)


def predict(gate: Array, experts: Array, z: Array, x: Array, which: str = "classes") -> Array:
    """The named attribute of `Probabilities`, computed block by block."""
    count, n_classes = experts.shape[:2]
    shape = {"classes": (n_classes,), "gate": (count,), "experts": (count, n_classes)}[which]
    result = np.empty((*shape, x.shape[1]))
    for rows in row_blocks(x.shape[1], 2 * count * n_classes):
        result[..., rows] = getattr(Probabilities(gate, experts, z[:, rows], x[:, rows]), which)
    return result
