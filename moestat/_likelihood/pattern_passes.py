"""Passes over `Patterns`, at S parameter vectors at once and in either precision.

The log-likelihood is a sum of log-sum-exps over the experts: that of each unit's gate logit plus
its log-likelihood, less that of the gate logit alone. Both are linear in some `Features`.
"""

from collections.abc import Iterator

import numpy as np

from moestat._likelihood.layout import Layout, Params
from moestat._likelihood.patterns import FeatureBlocks, Features, Patterns
from moestat._likelihood.posterior import pinned_softmax
from moestat._likelihood.products import softmax_in_place
from moestat._utils.typing import Array

_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)
# Lower exponents change no sum, and their subnormal results slow all arithmetic down.
_LOWEST_EXPONENT = {_DOUBLE: -150.0, _SINGLE: -40.0}


def _softmax(block: Features, coefficients: Array, weighted: bool) -> tuple[Array, Array]:
    """For coefficients (K, S, f): the log-sum-exps (S, u), and the softmax (K, S, u)."""
    n_experts, count, size = coefficients.shape
    values = block.times(coefficients.reshape(n_experts * count, size))
    values = values.reshape(n_experts, count, -1)
    weights = block.weights if weighted else 1
    top, total = softmax_in_place(values, 0, _LOWEST_EXPONENT[values.dtype], weights)
    top += np.log(total, out=total)
    return top, values


def _width(count: int, dtype: np.dtype) -> int:
    """The working memory for each unit, in double-precision numbers, of ``count`` logits."""
    return count * dtype.itemsize // 8


def _softmax_totals(features: FeatureBlocks, coefficients: Array) -> tuple[Array, Array]:
    """The weighted sum of the log-sum-exps (S,), and its derivatives by the coefficients."""
    n_experts, count, _ = coefficients.shape

    def block_total(block: Features) -> Array:
        values, shares = _softmax(block, coefficients, weighted=True)
        sums = block.sums(shares.reshape(n_experts * count, -1))
        return np.concatenate([values.astype(float) @ block.weights, sums.ravel()])

    dtype = coefficients.dtype
    total = features.total(block_total, _width(n_experts * count, dtype), dtype)
    return total[:count], total[count:].reshape(coefficients.shape)


class PatternStep:
    """The E-step at ``thetas`` (S, size). Axes of length K * S run over the experts first."""

    def __init__(self, patterns: Patterns, layout: Layout, thetas: Array) -> None:
        self._tally, self._layout = patterns, layout
        full, count, n_experts = layout.expand(thetas), len(thetas), layout.n_experts
        p, cut = layout.gate.p, layout.gate.size
        self._first_count = first = p + layout.expert.size
        table = np.zeros((n_experts, count, first + patterns.x.shape[1]), patterns.x.dtype)
        table[1:, :, :p] = full[:, :cut].reshape(count, n_experts - 1, p).swapaxes(0, 1)
        table[:, :, p:first] = full[:, cut:].reshape(count, n_experts, -1).swapaxes(0, 1)
        flat = table.reshape(n_experts * count, -1)
        # (K * S, M-1, D)
        self.probabilities = layout.expert.logits(flat[:, p:first], patterns.x)
        flat[:, first:] = -pinned_softmax(self.probabilities, patterns.available)
        self._joint, self._gate = table, np.ascontiguousarray(table[:, :, :p])

    @classmethod
    def at(cls, patterns: Patterns, params: Params) -> "PatternStep":
        return cls(patterns, params.layout, params.theta[None])

    def totals(self) -> tuple[Array, Array, Array]:
        """The log-likelihoods (S,), the full scores, and each expert's weight on each row."""
        patterns, expert, p = self._tally, self._layout.expert, self._layout.gate.p
        values, sums = _softmax_totals(patterns.units, self._joint)
        normalisers, expected = _softmax_totals(patterns.gate, self._gate)
        row_weights = sums[..., self._first_count :].reshape(len(self.probabilities), -1)
        fitted = self.probabilities * row_weights.astype(patterns.x.dtype)[:, None]
        by_gate = sums[1:, :, :p] - expected[1:]
        by_experts = sums[..., p : self._first_count]
        by_experts -= expert.scores(fitted, patterns.x).reshape(by_experts.shape)
        scores = [part.swapaxes(0, 1).reshape(len(values), -1) for part in (by_gate, by_experts)]
        return values - normalisers, np.hstack(scores), row_weights

    def gate(self) -> tuple[Array, Array]:
        """At the first vector: the gate's normalisers and probabilities on its distinct rows."""
        values, shares = _softmax(self._tally.gate.whole, self._gate, weighted=False)
        return values[0], shares[:, 0]

    def responsibilities(self, block: Features) -> Array:
        """At the first vector: (K, u)."""
        return _softmax(block, self._joint, weighted=False)[1][:, 0]

    def unit_posteriors(self) -> tuple[Array, Array]:
        """At the first vector: the merged units' log-likelihoods and responsibilities."""
        values, shares = _softmax(self._tally.units.whole, self._joint, weighted=False)
        return values[0] - self.gate()[0][self._tally.gate_index], shares[:, 0]

    def expert_scores(self, block: Features, means: Array) -> Iterator[Array]:
        """Each expert's scores (size, u), given ``means``: the `row_scores` of `probabilities`."""
        statistics = block.dense[self._layout.gate.p : self._first_count]
        return (statistics - block.times(mean, self._first_count) for mean in means)


class SinglePrecisionPatterns:
    """As `SinglePrecisionSample`, for a sample with patterns and ``count`` vectors at once."""

    def __init__(self, patterns: Patterns, layout: Layout, count: int) -> None:
        self._tally = patterns._replace(x=patterns.x.astype(_SINGLE))
        self.n_blocks = len(
            patterns.units.blocks(_width(layout.n_experts * count, _SINGLE), _SINGLE)
        )

    def loglikes_and_scores(self, layout: Layout, thetas: Array) -> tuple[Array, Array]:
        """(S, size) to (S,) and (S, size)."""
        values, scores, _ = PatternStep(self._tally, layout, thetas).totals()
        return values, layout.project(scores)
