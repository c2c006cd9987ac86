"""Passes, or single readings of all rows: the log-likelihood, scores and responsibilities."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from moestat._likelihood.layout import Layout, Params
from moestat._likelihood.pattern_passes import PatternStep
from moestat._likelihood.posterior import EStep, Posterior, loglikes_by_expert
from moestat._likelihood.products import Grams, row_products, weigh
from moestat._likelihood.sample import Block, Sample
from moestat._utils.typing import Array


def loglike(sample: Sample, params: Params) -> float:
    if sample.patterns is not None:
        return loglike_and_score(sample, params)[0] + sample.constant
    step = EStep(sample, params)

    def block_total(block: Block) -> Array:
        return weigh(step(block).loglike, block.unit_weights).sum()

    return float(sample.total(block_total, step.width)) + sample.constant


def loglike_and_score(sample: Sample, params: Params) -> tuple[float, Array]:
    """The log-likelihood, without `Sample.constant`, and its gradient: what optimisers need."""
    if sample.patterns is not None:
        values, scores, _ = PatternStep.at(sample.patterns, params).totals()
        return float(values[0]), params.layout.project(scores[0])
    step = EStep(sample, params)
    total = sample.total(lambda block: block_score(block, step(block), step.layout), step.width)
    return float(total[0]), step.layout.project(total[1:])


def residuals(block: Block, posterior: Posterior) -> tuple[Array, Array]:
    """The derivatives of the log-likelihood by the free logits, not weighted.

    They overwrite the probabilities in ``posterior``.
    """
    _, responsibilities, gate, experts, _ = posterior
    np.subtract(responsibilities[1:], gate, out=gate)
    np.subtract(block.onehot[1:], experts, out=experts)
    if len(gate):
        experts *= block.to_rows(responsibilities)[:, None]
    return gate, experts


def block_score(block: Block, posterior: Posterior, layout: Layout) -> Array:
    """One block's log-likelihood followed by its full score. Overwrites ``posterior``."""
    gate, experts = residuals(block, posterior)
    value = weigh(posterior.loglike, block.unit_weights).sum(keepdims=True)
    if posterior.stacked is not None:
        score = weigh(posterior.stacked, block.weights) @ block.x.T
        return np.concatenate([value, score.ravel()])
    return np.concatenate(
        [
            value,
            (weigh(gate, block.unit_weights) @ block.z.T).ravel(),
            layout.expert.scores(weigh(experts, block.weights), block.x).ravel(),
        ]
    )


def unit_scores(sample: Sample, params: Params) -> Iterator[tuple[Block, Array]]:
    """Each block with the (parameters, u) scores of its units, not weighted."""
    step = EStep(sample, params)
    for block in sample.blocks(step.layout.full_size):
        gate, experts = residuals(block, step(block))
        by_expert = block.to_units(step.layout.expert.row_scores(experts, block.x))
        full = np.vstack([row_products(gate, block.z), *by_expert])
        yield block, step.layout.project(full.T).T


def unit_posteriors(sample: Sample, params: Params) -> tuple[Array, Array]:
    """Every unit's log-likelihood (not weighted) and responsibilities (K, units)."""
    constants = 0.0 if sample.constants is None else sample.constants
    if (patterns := sample.patterns) is not None:
        values, responsibilities = PatternStep.at(patterns, params).unit_posteriors()
        values = values[patterns.unit_index] + constants
        return values, responsibilities.take(patterns.unit_index, axis=1)
    step = EStep(sample, params)
    values = np.empty(sample.n_units)
    responsibilities = np.empty((step.layout.n_experts, sample.n_units))
    for block in sample.blocks(step.width):
        values[block.units], responsibilities[:, block.units], *_ = step(block)
    return values + constants, responsibilities


def expert_loglikes(sample: Sample, params: Params) -> Array:
    """Every unit's log-likelihood if it were known to be in each expert: (K, units)."""
    step, values = EStep(sample, params), np.empty((params.n_experts, sample.n_units))
    for block in sample.blocks(step.width):
        values[:, block.units] = loglikes_by_expert(block, step.logits(block)[1])
    return values if sample.constants is None else values + sample.constants


def block_expert_scores(block: Block, posterior: Posterior, layout: Layout) -> Array:
    """One block's `expert_scores`."""
    errors = block.onehot[1:] - posterior.experts
    return block.to_units(layout.expert.row_scores(errors, block.x))


def expert_scores(sample: Sample, params: Params) -> Array:
    """The gradients of `expert_loglikes`, each by its expert's coefficients: (K, size, units)."""
    step, expert = EStep(sample, params), params.layout.expert
    scores = np.empty((params.n_experts, expert.size, sample.n_units))
    for block in sample.blocks(step.layout.full_size):
        scores[..., block.units] = block_expert_scores(block, step(block), step.layout)
    return scores


class FitStatistics(NamedTuple):
    llf: float
    entropy: float  # -sum(tau * log(tau))
    shares: Array  # mean responsibilities


def fit_statistics(sample: Sample, params: Params) -> FitStatistics:
    """What the information criteria and the ordering of experts need, in one pass."""

    def sums(values: Array, responsibilities: Array, weights: Array | None) -> Array:
        entropy = entr(np.minimum(responsibilities, 1.0)).sum(axis=0)
        return weigh(np.vstack([values, entropy, responsibilities]), weights).sum(axis=1)

    if (patterns := sample.patterns) is not None:
        total = sums(
            *PatternStep.at(patterns, params).unit_posteriors(), patterns.units.whole.weights
        )
    else:
        step = EStep(sample, params)
        total = sample.total(lambda block: sums(*step(block)[:2], block.unit_weights), step.width)
    llf = float(total[0]) + sample.constant
    return FitStatistics(llf, float(total[1]), total[2:] / sample.unit_total)


def score_and_grams(sample: Sample, params: Params) -> tuple[float, Array, Array]:
    """The log-likelihood, the score, and `ExpertKind.grams` under the responsibilities."""
    layout = params.layout
    if (patterns := sample.patterns) is not None:
        values, scores, weights = PatternStep.at(patterns, params).totals()
        return float(values[0]), layout.project(scores[0]), layout.expert.grams(weights, patterns.x)
    step = EStep(sample, params)

    def block_total(block: Block) -> Array:
        posterior = step(block)
        weights = weigh(block.to_rows(posterior.responsibilities), block.weights)
        grams = layout.expert.grams(weights, block.x)
        return np.concatenate([block_score(block, posterior, layout), grams.ravel()])

    total = sample.total(block_total, step.width + Grams.width(layout.n_experts, len(sample.x)))
    score, grams = total[1 : 1 + layout.full_size], total[1 + layout.full_size :]
    return float(total[0]), layout.project(score), grams.reshape(-1, *sample.expert_grams.shape[1:])


def responsibility_gradients(
    sample: Sample, params: Params, multipliers: Callable[[slice], Array], count: int
) -> Array:
    """The gradients (count, parameters) of ``count`` weighted sums over experts and units.

    ``multipliers`` gives the weights (count, K, u) of the responsibilities in a slice of units.
    """
    step, layout = EStep(sample, params), params.layout
    total = np.zeros((count, layout.full_size))
    for block in sample.blocks(max(layout.full_size, count * layout.n_experts)):
        posterior = step(block)
        # The responsibilities are a softmax of each expert's gate logit plus log-likelihood.
        # These are the sums' derivatives by the arguments of that softmax.
        slopes = multipliers(block.units) * posterior.responsibilities
        slopes -= slopes.sum(axis=1, keepdims=True) * posterior.responsibilities
        for k, scores in enumerate(block_expert_scores(block, posterior, layout)):
            total[:, layout.expert_slice(k)] += slopes[:, k] @ scores.T
            if k:
                total[:, layout.gate_slice(k)] += slopes[:, k] @ block.z.T
    return layout.project(total)
