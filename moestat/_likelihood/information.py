"""Second derivatives of the log-likelihood.

By Louis' identity the observed information is the complete-data information less the
posterior variance of the complete-data score.
"""

from functools import cache, cached_property

import numpy as np

from moestat._likelihood.layout import Layout
from moestat._likelihood.passes import row_products
from moestat._likelihood.posterior import EStep, Posterior
from moestat._likelihood.sample import Block, Sample, weigh
from moestat._utils.typing import Array


@cache
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """The pairs i <= j, and each (i, j)'s position among them."""
    first, second = np.triu_indices(size)
    position = np.empty((size, size), dtype=np.intp)
    position[first, second] = position[second, first] = np.arange(len(first))
    return first, second, position


def _pair_products(rows: Array, other: Array | None = None) -> Array:
    """``rows[..., i, :] * other[..., j, :]`` for i <= j; ``other`` defaults to ``rows``."""
    other = rows if other is None else other
    *lead, size, n = rows.shape
    out = np.empty((*lead, size * (size + 1) // 2, n))
    for i, start in enumerate(_pairs(size)[2].diagonal()):
        target = out[..., start : start + size - i, :]
        np.multiply(rows[..., i : i + 1, :], other[..., i:, :], out=target)
    return out


class Grams:
    """Weighted Gram matrices ``x @ diag(w) @ x.T`` of one block of a design."""

    def __init__(self, x: Array) -> None:
        self.x = x

    @cached_property
    def _products(self) -> Array:
        return _pair_products(self.x)

    def __call__(self, weights: Array) -> Array:
        """One matrix for each row of ``weights``: (r, p, p)."""
        p = len(self.x)
        if 2 * len(weights) <= p and "_products" not in self.__dict__:
            return (row_products(weights, self.x) @ self.x.T).reshape(-1, p, p)
        return (weights @ self._products.T)[:, _pairs(p)[2]]

    @staticmethod
    def width(count: int, p: int) -> int:
        """The numbers per row that ``count`` matrices need on the way."""
        return count + p * min(count, (p + 1) // 2)

    def kronecker(self, pair_weights: Array, size: int) -> Array:
        """Sums over rows of ``W (x) xx'``, for c symmetric W given as (c, pairs, n)."""
        count, p = len(pair_weights), len(self.x)
        grams = self(pair_weights.reshape(-1, self.x.shape[1]))
        blocks = grams.reshape(count, -1, p, p)[:, _pairs(size)[2]]
        return blocks.transpose(0, 1, 3, 2, 4).reshape(count, size * p, size * p)


def _softmax_curvature(probabilities: Array) -> Array:
    """``diag(p) - pp'`` by pairs, for probabilities (..., q, n)."""
    pairs = _pair_products(probabilities, -probabilities)
    for i, place in enumerate(_pairs(probabilities.shape[-2])[2].diagonal()):
        pairs[..., place, :] += probabilities[..., i, :]
    return pairs


def softmax_information(probabilities: Array, weights: Array | None, x: Array) -> Array:
    """The information of c multinomial logits: probabilities (c, q, n), weights (c, n)."""
    pairs = _softmax_curvature(probabilities)
    if weights is not None:
        pairs *= weights[..., None, :]
    return Grams(x).kronecker(pairs, probabilities.shape[1])


def complete_information(block: Block, posterior: Posterior, layout: Layout) -> Array:
    """One block's information, were each unit's expert known. It is block diagonal."""
    gate = np.zeros((0, 0))
    if layout.n_experts > 1:
        gate = softmax_information(posterior.gate[None], block.unit_weights, block.z)[0]
    weights = weigh(block.to_rows(posterior.responsibilities), block.weights)
    experts = softmax_information(posterior.experts, weights, block.x)
    return layout.block_diagonal(gate, experts)


def _observed_by_logits(block: Block, posterior: Posterior, layout: Layout) -> Array:
    """Without groups, a row adds ``W (x) xx'``, W being its information on the logits.

    Both factors are symmetric, which saves most of the work unless logits are many.
    """
    n_experts, free = layout.n_experts, layout.n_classes - 1
    tau, weights = posterior.responsibilities, block.weights
    errors = block.onehot[1:] - posterior.experts
    mean = (errors * tau[:, None]).reshape(n_experts * free, -1)
    own = _softmax_curvature(posterior.experts)
    own -= _pair_products(errors)
    own *= tau[:, None]
    among_experts = _pair_products(mean)
    among_experts[_own_pairs(n_experts, free)] += own
    in_gate = _softmax_curvature(posterior.gate) - _softmax_curvature(tau[1:])
    across = tau[1:, None] * mean
    for k in range(1, n_experts):
        across[k - 1, k * free : (k + 1) * free] -= mean[k * free : (k + 1) * free]
    across = weigh(across.reshape(-1, tau.shape[1]), weights)

    matrix = np.empty((layout.size, layout.size))
    gate, experts = slice(layout.gate_size), slice(layout.gate_size, None)
    x_grams = Grams(block.x)
    matrix[experts, experts] = x_grams.kronecker(
        weigh(among_experts, weights)[None], n_experts * free
    )[0]
    if block.z is block.x:
        z_grams, cross = x_grams, x_grams(across)
    else:
        z_grams, cross = Grams(block.z), across @ row_products(block.z, block.x).T
    matrix[gate, gate] = z_grams.kronecker(weigh(in_gate, weights)[None], n_experts - 1)[0]
    cross = cross.reshape(n_experts - 1, -1, layout.p_gate, layout.p).swapaxes(1, 2)
    matrix[gate, experts] = cross.reshape(layout.gate_size, -1)
    matrix[experts, gate] = matrix[gate, experts].T
    return matrix


@cache
def _own_pairs(n_experts: int, free: int) -> Array:
    """Among the pairs of all experts' logits, those within one expert: (K, pairs)."""
    first, second, _ = _pairs(free)
    offset = np.arange(n_experts)[:, None] * free
    return _pairs(n_experts * free)[2][offset + first, offset + second]


def _observed_by_scores(block: Block, posterior: Posterior, layout: Layout) -> Array:
    """The general way, which takes the variance of each unit's whole score."""
    matrix = complete_information(block, posterior, layout)
    errors = block.onehot[1:] - posterior.experts
    mean = np.empty((layout.size, block.z.shape[1]))
    # Given expert k, the complete-data score is z in gate row k and the expert's own
    # score, up to a term that is the same for every k and so has no variance.
    for k, tau in enumerate(posterior.responsibilities):
        score = block.to_units(row_products(errors[k], block.x))
        score = np.vstack([block.z, score]) if k else score
        places = np.r_[layout.gate_slice(k), layout.expert_slice(k)]
        mean[places] = part = score * tau
        matrix[np.ix_(places, places)] -= weigh(part, block.unit_weights) @ score.T
    if block.unit_weights is not None:
        mean *= np.sqrt(block.unit_weights)
    matrix += mean @ mean.T
    return matrix


def information(sample: Sample, theta: Array) -> Array:
    """The observed information: minus the Hessian of the log-likelihood."""
    step = EStep(sample, theta)
    layout = step.layout
    pairs = layout.n_logits * layout.n_classes // 2
    if layout.n_experts == 1:
        part = complete_information
    elif sample.offsets is not None or layout.n_logits > 5 * layout.p:
        part, pairs = _observed_by_scores, pairs + layout.size
    else:
        part, pairs = _observed_by_logits, layout.n_logits * (layout.n_logits + 1) // 2
    # Matrix products do most of the work here, and they gain from longer blocks.
    width = Grams.width(pairs, layout.p) // 4 + 1
    return sample.total(lambda block: part(block, step(block), layout), width)
