"""One block's probabilities, responsibilities and log-likelihood: the E-step."""

from typing import NamedTuple

import numpy as np

from moestat._likelihood.layout import Params
from moestat._likelihood.products import softmax_in_place
from moestat._likelihood.sample import Block, Sample
from moestat._utils.typing import Array

# With no logit beyond this, a row's likelihood exceeds exp(-3 * 200) and cannot underflow.
_SAFE_LOGIT, _SAFE_SINGLE_LOGIT = 200.0, 25.0
# Lower exponents change no sum, and their subnormal results slow all arithmetic down.
_LOWEST_EXPONENT = -150.0


class Posterior(NamedTuple):
    """The E-step's result. ``gate`` and ``experts`` are probabilities, without the pinned ones."""

    loglike: Array  # (u,), not weighted
    responsibilities: Array  # (K, u), the paper's tau
    gate: Array  # (K-1, u)
    experts: Array  # (K, M-1, n)
    # Where both formulas share a design: the one array that gate and experts are views of.
    stacked: Array | None = None


class EStep:
    """The E-step at one parameter vector, to be called on each block of a sample."""

    def __init__(self, sample: Sample, params: Params) -> None:
        self.layout = layout = params.layout
        self.width = layout.n_logits + len(sample.x)
        if sample.offsets is not None:
            self.width //= 3  # a block of groups makes more calls, which longer blocks repay
        self._gate, self._experts = params.split()
        if sample.z is sample.x:
            self._stacked = layout.expand(params.theta).reshape(-1, len(sample.x))
            longest = (self._stacked * self._stacked).sum(axis=1).max() ** 0.5
        else:
            in_gate = layout.gate.largest_norm(self._gate[None])
            longest = max(in_gate, layout.expert.largest_norm(self._experts))
        self._bounded = longest * sample.radius < _safe_logit(sample.x)

    def logits(self, block: Block) -> tuple[Array, Array, Array | None]:
        """The free logits: gate (K-1, u), experts (K, M-1, n), and `Posterior.stacked`."""
        layout = self.layout
        if block.z is not block.x:
            return self._gate @ block.z, layout.expert.logits(self._experts, block.x), None
        # Gate and experts are multinomial logits on one design, so one product serves both.
        stacked, count = self._stacked @ block.x, layout.n_experts
        experts = stacked[count - 1 :].reshape(count, layout.n_classes - 1, -1)
        return stacked[: count - 1], experts, stacked

    def __call__(self, block: Block) -> Posterior:
        gate, experts, stacked = self.logits(block)
        moderate = block.sizes is None and (
            self._bounded or (_is_moderate(gate) and _is_moderate(experts))
        )
        compute = _in_odds if moderate else _in_logs
        return Posterior(*compute(block, gate, experts), gate, experts, stacked)


def _safe_logit(values: Array) -> float:
    return _SAFE_SINGLE_LOGIT if values.dtype == np.float32 else _SAFE_LOGIT


def _is_moderate(logits: Array) -> bool:
    limit = _safe_logit(logits)
    return logits.min(initial=0.0) > -limit and logits.max(initial=0.0) < limit


def _observed(values: Array, block: Block) -> Array:
    """From values (K, M-1, n), the one at each row's observed class, or 0 for class 0: (K, n)."""
    if values.shape[1] == 1:
        return values[:, 0] * block.onehot[1]
    return np.einsum("kmn,mn->kn", values, block.onehot[1:])


def _in_odds(block: Block, gate: Array, experts: Array) -> tuple[Array, Array]:
    """Log-likelihoods and responsibilities. The logits become probabilities, in place.

    This fast path takes one exponential per logit, and needs logits too small to overflow.
    """
    np.exp(experts, out=experts)
    joint = _observed(experts, block)
    joint += block.onehot[0]
    scale = _inverse_total(experts, block.available)
    joint *= scale
    experts *= scale[:, None]
    if not len(gate):
        return np.log(joint[0], out=joint[0]), np.ones_like(joint)

    np.exp(gate, out=gate)
    joint[1:] *= gate
    scale = _inverse_total(gate)
    gate *= scale

    total = _add_rows(joint[1:], joint[0])
    joint *= 1 / total
    total *= scale
    return np.log(total, out=total), joint


def _total(odds: Array, available: Array | None) -> Array:
    """The sum of odds (..., q, n) and the pinned class's 1. Unavailable odds are set to zero."""
    if available is None:
        return _add_rows(odds, 1.0)
    odds *= available[1:]
    return _add_rows(odds, available[0])


def _inverse_total(odds: Array, available: Array | None = None) -> Array:
    total = _total(odds, available)
    return np.divide(1.0, total, out=total)


def loglikes_by_expert(block: Block, experts: Array) -> Array:
    """Each unit's log-likelihood in each expert, (K, u). The logits become probabilities."""
    values = _observed(experts, block)
    values -= pinned_softmax(experts, block.available)
    return block.to_units(values)


def _log_joint(block: Block, gate: Array, experts: Array) -> Array:
    """Gate logit plus log-likelihood, (K, u). Turns ``experts`` into probabilities."""
    joint = loglikes_by_expert(block, experts)
    joint[1:] += gate
    return joint


def _in_logs(block: Block, gate: Array, experts: Array) -> tuple[Array, Array]:
    """As `_in_odds` but on the log scale, which is safe for large logits and long groups."""
    joint = _log_joint(block, gate, experts)
    top, total = softmax_in_place(joint, lowest=_LOWEST_EXPONENT)
    return top + np.log(total) - pinned_softmax(gate), joint


def posterior_given(step: EStep, block: Block, responsibilities: Array) -> Posterior:
    """As the E-step, but with given responsibilities: ``loglike`` is then EM's Q."""
    gate, experts, _ = step.logits(block)
    joint = _log_joint(block, gate, experts) - pinned_softmax(gate)
    return Posterior((joint * responsibilities).sum(axis=0), responsibilities, gate, experts)


def pinned_softmax(logits: Array, available: Array | None = None) -> Array:
    """Turn logits (..., q, n) against a pinned zero into probabilities, in place.

    Returns the log of the normalising sum over the ``available`` classes, (..., n).
    """
    if _is_moderate(logits):  # no shift is needed, which halves the time
        total = _total(np.exp(logits, out=logits), available)
        logits *= (1 / total)[..., None, :]
        return np.log(total, out=total)
    if available is None:
        top = logits.max(axis=-2, initial=0.0)
    else:
        log_available = np.where(available, 0.0, -np.inf)
        logits += log_available[1:]
        top = np.maximum(logits.max(axis=-2, initial=-np.inf), log_available[0])
    _exp_below(logits, top[..., None, :])
    pinned = _exp_below(np.zeros_like(top), top)
    if available is not None:
        logits *= available[1:]
        pinned *= available[0]
    total = _add_rows(logits, pinned)
    logits *= (1 / total)[..., None, :]
    top += np.log(total, out=total)
    return top


def _exp_below(values: Array, top: Array) -> Array:
    values -= top
    np.clip(values, _LOWEST_EXPONENT, 0.0, out=values)
    return np.exp(values, out=values)


def _add_rows(values: Array, first: Array | float) -> Array:
    """``first + values.sum(axis=-2)``, about twice as fast as NumPy's reduction."""
    if not values.shape[-2]:
        return first + values.sum(axis=-2)
    total = values[..., 0, :] + first
    for i in range(1, values.shape[-2]):
        total += values[..., i, :]
    return total
