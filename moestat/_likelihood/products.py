"""Arithmetic on blocks of rows: the softmax, and products that sum to scores and information."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from moestat._utils.typing import Array


def weigh(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights


def softmax_in_place(
    logits: Array, axis: int = 0, lowest: float | None = None, weights: Array | float = 1
) -> tuple[Array, Array]:
    """Turn logits into probabilities times ``weights``. SciPy's softmax spends most time copying.

    Returns the largest logits and the totals, so that the log-sum-exp is ``top + log(total)``.
    No logit counts as further below the largest than ``lowest``.
    """
    top = logits.max(axis=axis, keepdims=True)
    logits -= top
    if lowest is not None:
        logits.clip(lowest, 0.0, out=logits)
    total = np.exp(logits, out=logits).sum(axis=axis, keepdims=True)
    logits *= weights / total
    return top.squeeze(axis), total.squeeze(axis)


def row_products(left: Array, right: Array) -> Array:
    """The Kronecker product for each of n rows: (..., a, n) and (b, n) to (..., a*b, n)."""
    *lead, a, n = left.shape
    return (left[..., None, :] * right).reshape(*lead, a * len(right), n)


@cache
def pair_index(size: int) -> tuple[Array, Array, Array]:
    """The pairs i <= j, and each (i, j)'s position among them."""
    first, second = np.triu_indices(size)
    position = np.empty((size, size), dtype=np.intp)
    position[first, second] = position[second, first] = np.arange(len(first))
    return first, second, position


def pair_products(rows: Array, other: Array | None = None) -> Array:
    """``rows[..., i, :] * other[..., j, :]`` for i <= j; ``other`` defaults to ``rows``."""
    other = rows if other is None else other
    *lead, size, n = rows.shape
    out = np.empty((*lead, size * (size + 1) // 2, n))
    for i, start in enumerate(pair_index(size)[2].diagonal()):
        target = out[..., start : start + size - i, :]
        np.multiply(rows[..., i : i + 1, :], other[..., i:, :], out=target)
    return out


class Grams:
    """Weighted Gram matrices ``x @ diag(w) @ x.T`` of one block of a design."""

    def __init__(self, x: Array) -> None:
        self.x = x

    @cached_property
    def _products(self) -> Array:
        return pair_products(self.x)

    def __call__(self, weights: Array) -> Array:
        """One matrix for each row of ``weights``: (r, p, p)."""
        p = len(self.x)
        if 2 * len(weights) <= p and "_products" not in self.__dict__:
            return (row_products(weights, self.x) @ self.x.T).reshape(-1, p, p)
        return (weights @ self._products.T)[:, pair_index(p)[2]]

    @staticmethod
    def width(count: int, p: int) -> int:
        """The working memory, in numbers per row, of computing ``count`` matrices."""
        return count + p * min(count, (p + 1) // 2)

    def kronecker(self, pair_weights: Array, size: int) -> Array:
        """Sums over rows of ``W (x) xx'``, for c symmetric W given as (c, pairs, n)."""
        count, p = len(pair_weights), len(self.x)
        grams = self(pair_weights.reshape(-1, self.x.shape[1]))
        blocks = grams.reshape(count, -1, p, p)[:, pair_index(size)[2]]
        return blocks.transpose(0, 1, 3, 2, 4).reshape(count, size * p, size * p)


def softmax_curvature(probabilities: Array) -> Array:
    """The upper triangle of ``diag(p) - pp'``: probabilities (..., q, n) to (..., pairs, n)."""
    pairs = pair_products(probabilities, -probabilities)
    for i, place in enumerate(pair_index(probabilities.shape[-2])[2].diagonal()):
        pairs[..., place, :] += probabilities[..., i, :]
    return pairs


class Kronecker(NamedTuple):
    """The Kronecker product ``left (x) right``, applied without forming the matrix."""

    left: Array
    right: Array

    @property
    def T(self) -> "Kronecker":
        return Kronecker(self.left.T, self.right.T)

    @property
    def matrix(self) -> Array:
        return np.kron(self.left, self.right)

    def __call__(self, vectors: Array) -> Array:
        """Multiply vectors that lie along the last axis."""
        tables = vectors.reshape(*vectors.shape[:-1], len(self.left), len(self.right))
        return (self.left @ tables @ self.right.T).reshape(vectors.shape)
