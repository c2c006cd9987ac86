"""Second derivatives of the log-likelihood.

By Louis' identity the observed information is the complete-data information less the
posterior variance of the complete-data score.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from moestat._likelihood.experts import Multinomial
from moestat._likelihood.layout import Layout, Params
from moestat._likelihood.pattern_passes import PatternStep
from moestat._likelihood.patterns import Features, Patterns
from moestat._likelihood.posterior import EStep, Posterior
from moestat._likelihood.products import (
    Grams,
    pair_index,
    pair_products,
    row_products,
    softmax_curvature,
    weigh,
)
from moestat._likelihood.sample import Block, Sample
from moestat._utils.typing import Array


def complete_information(block: Block, posterior: Posterior, layout: Layout) -> Array:
    """One block's complete-data information: as if each unit's expert were known."""
    gate = np.zeros((0, 0))
    if layout.n_experts > 1:
        gate = layout.gate.information(posterior.gate[None], block.unit_weights, block.z)[0]
    weights = weigh(block.to_rows(posterior.responsibilities), block.weights)
    experts = layout.expert.information(posterior.experts, weights, block.x)
    return layout.block_diagonal(gate, experts)


def _observed_by_logits(block: Block, posterior: Posterior, layout: Layout) -> Array:
    """One block's observed information, for multinomial experts without groups.

    A row adds ``W (x) xx'``, with W its logits' information. Symmetry saves most of the work.
    """
    n_experts, free = layout.n_experts, layout.n_classes - 1
    tau, weights = posterior.responsibilities, block.weights
    errors = block.onehot[1:] - posterior.experts
    mean = (errors * tau[:, None]).reshape(n_experts * free, -1)
    own = softmax_curvature(posterior.experts)
    own -= pair_products(errors)
    own *= tau[:, None]
    among_experts = pair_products(mean)
    among_experts[_own_pairs(n_experts, free)] += own
    in_gate = softmax_curvature(posterior.gate) - softmax_curvature(tau[1:])
    across = tau[1:, None] * mean
    for k in range(1, n_experts):
        across[k - 1, k * free : (k + 1) * free] -= mean[k * free : (k + 1) * free]
    across = weigh(across.reshape(-1, tau.shape[1]), weights)

    matrix = np.empty((layout.full_size, layout.full_size))
    gate, experts = slice(layout.gate.size), slice(layout.gate.size, None)
    x_grams = Grams(block.x)
    matrix[experts, experts] = x_grams.kronecker(
        weigh(among_experts, weights)[None], n_experts * free
    )[0]
    if block.z is block.x:
        z_grams, cross = x_grams, x_grams(across)
    else:
        z_grams, cross = Grams(block.z), across @ row_products(block.z, block.x).T
    matrix[gate, gate] = z_grams.kronecker(weigh(in_gate, weights)[None], n_experts - 1)[0]
    cross = cross.reshape(n_experts - 1, -1, len(block.z), len(block.x)).swapaxes(1, 2)
    matrix[gate, experts] = cross.reshape(layout.gate.size, -1)
    matrix[experts, gate] = matrix[gate, experts].T
    return matrix


@cache
def _own_pairs(n_experts: int, free: int) -> Array:
    """Among the pairs of all experts' logits, those within one expert: (K, pairs)."""
    first, second, _ = pair_index(free)
    offset = np.arange(n_experts)[:, None] * free
    return pair_index(n_experts * free)[2][offset + first, offset + second]


def _score_variance(
    layout: Layout,
    z: Array,
    responsibilities: Array,
    weights: Array | None,
    scores: Iterable[Array],
) -> Array:
    """The posterior variance of the complete-data score, summed over u weighted units.

    ``scores`` yields each expert's own score in each unit, (size, u).
    """
    matrix = np.zeros((layout.full_size, layout.full_size))
    mean = np.empty((layout.full_size, z.shape[1]))
    # Given expert k, the complete-data score is z in gate row k and the expert's own
    # score, up to a term that is the same for every k and so has no variance.
    for k, (tau, own) in enumerate(zip(responsibilities, scores, strict=True)):
        score = np.vstack([z, own]) if k else own
        places = np.r_[layout.gate_slice(k), layout.expert_slice(k)]
        mean[places] = part = score * tau
        matrix[np.ix_(places, places)] = weigh(part, weights) @ score.T
    if weights is not None:
        mean *= np.sqrt(weights)
    matrix -= mean @ mean.T
    return matrix


def _observed_by_scores(block: Block, posterior: Posterior, layout: Layout) -> Array:
    """One block's observed information for any model, from the variance of each unit's score."""
    matrix = complete_information(block, posterior, layout)
    errors = block.onehot[1:] - posterior.experts
    scores = (block.to_units(layout.expert.row_scores(own, block.x)) for own in errors)
    tau = posterior.responsibilities
    matrix -= _score_variance(layout, block.z, tau, block.unit_weights, scores)
    return matrix


def _observed_by_patterns(patterns: Patterns, params: Params) -> Array:
    """The observed information of a whole sample, from its distinct rows."""
    layout, step = params.layout, PatternStep.at(patterns, params)
    experts = layout.expert.information(step.probabilities, step.totals()[2], patterns.x)
    if layout.n_experts == 1:
        return experts[0]
    z, _, weights = patterns.gate.whole
    gate = layout.gate.information(step.gate()[1][None, 1:], weights, z)[0]
    means = layout.expert.row_scores(step.probabilities, patterns.x)

    def block_total(block: Features) -> Array:
        tau, scores = step.responsibilities(block), step.expert_scores(block, means)
        return _score_variance(layout, block.dense[: len(z)], tau, block.weights, scores)

    variance = patterns.units.total(block_total, layout.full_size // 4 + 1, patterns.x.dtype)
    return layout.block_diagonal(gate, experts) - variance


def information(sample: Sample, params: Params) -> Array:
    """The observed information: minus the Hessian of the log-likelihood."""
    if sample.patterns is not None:
        return params.layout.reduce(_observed_by_patterns(sample.patterns, params))
    step = EStep(sample, params)
    layout = step.layout
    pairs = layout.n_logits * layout.n_classes // 2
    has_grams = isinstance(layout.expert, Multinomial)
    by_logits = has_grams and sample.offsets is None and layout.n_logits <= 5 * len(sample.x)
    if layout.n_experts == 1:
        part = complete_information
    elif not by_logits:
        part, pairs = (
            _observed_by_scores,
            pairs + layout.full_size * sample.n_units // sample.n_rows,
        )
    else:
        part, pairs = _observed_by_logits, layout.n_logits * (layout.n_logits + 1) // 2
    numbers = Grams.width(pairs, len(sample.x)) if has_grams else pairs + 2 * len(sample.x)
    # Matrix products do most of the work here, and they gain from longer blocks.
    width = numbers // 4 + 1
    return layout.reduce(sample.total(lambda block: part(block, step(block), layout), width))
