"""The log-likelihood and score at S parameter vectors in one pass, in single precision.

Seven digits are enough to compare starts, and take half the time. The S vectors share the
overhead of each NumPy call. No reported value is computed here.

A row's *rivals* are its q = M - 1 other classes, and a *contrast* is a rival's logit less the
observed class's. Rival j is class j + 1, but class 0 takes the observed class's place. The
subtraction is folded into the coefficients or the data where that is cheap.

A row's *odds* are the exponentials of its contrasts, and its *total* is one plus their sum: one
over the probability of its class. Arrays of them are (q, K * S, n) and (K * S, n). Exponentials
and logarithms take most of the time, so as few are taken as can be.
"""

from abc import ABC, abstractmethod
from functools import cache, lru_cache
from itertools import pairwise
from math import ceil

import numpy as np
from scipy.sparse import csr_array

from moestat._likelihood import row_blocks
from moestat._likelihood.experts import ExpertKind, Multinomial
from moestat._likelihood.layout import Layout
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Block, Sample
from moestat._utils.typing import Array

# A design of contrasts is stored if it has at most this many numbers for each one in the data.
_LARGEST_GROWTH = 3


def single(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.float32)


@cache
def rivals(n_classes: int) -> Array:
    """The rivals of each class: (M, q)."""
    others = np.arange(1, n_classes)
    return np.where(others == np.arange(n_classes)[:, None], 0, others)


def _runs(codes: Array) -> list[tuple[int, slice]]:
    """Each class that occurs in the sorted ``codes``, with its rows."""
    edges = np.searchsorted(codes, np.arange(codes[-1] + 2)).tolist()
    return [(m, slice(a, b)) for m, (a, b) in enumerate(pairwise(edges)) if b > a]


def _against_observed(logits: Array, runs: list[tuple[int, slice]]) -> None:
    """Turn logits against class 0, (q, c, n), into contrasts."""
    for observed, rows in runs:
        if observed:
            own = logits[observed - 1, :, rows].copy()
            logits[observed - 1, :, rows] = 0
            logits[:, :, rows] -= own


class Contrasts(ABC):
    """The linear map from c experts' coefficients to contrasts, on n rows sorted by class."""

    def __init__(self, expert: ExpertKind, x: Array, codes: Array) -> None:
        self._expert, self._x, self._codes = expert, single(x), codes
        self._runs = _runs(codes)

    def of_rows(self, coefficients: Array, rows: Array) -> Array:
        """The contrasts (q, c, len(rows)) of some rows, given in order."""
        logits = self._expert.logits(coefficients, self._x[:, rows]).swapaxes(0, 1)
        _against_observed(logits, _runs(self._codes[rows]))
        return logits

    @abstractmethod
    def fill(self, coefficients: Array, out: Array) -> None:
        """Write the contrasts of coefficients (c, size) in ``out``, (q, c, n)."""

    @abstractmethod
    def scores(self, residuals: Array) -> Array:
        """Derivatives by the contrasts, which may be overwritten, to the score: (c, size)."""


class _Subtracted(Contrasts):
    """For any kind of expert: the observed logit is subtracted in each pass."""

    def fill(self, coefficients: Array, out: Array) -> None:
        out[:] = self._expert.logits(coefficients, self._x).swapaxes(0, 1)
        _against_observed(out, self._runs)

    def scores(self, residuals: Array) -> Array:
        for observed, rows in self._runs:
            if observed:
                residuals[observed - 1, :, rows] = -residuals[:, :, rows].sum(axis=0)
        return self._expert.scores(residuals.swapaxes(0, 1), self._x)


class _InData(Contrasts):
    """Each rival has its own design, of differences from the observed class."""

    def __init__(self, expert: ExpertKind, x: Array, codes: Array) -> None:
        super().__init__(expert, x, codes)
        designs = expert.logits(np.eye(expert.size), x).swapaxes(0, 1)
        _against_observed(designs, self._runs)
        self._x = single(designs)  # (q, size, n)

    def of_rows(self, coefficients: Array, rows: Array) -> Array:
        return coefficients @ self._x[..., rows]

    def fill(self, coefficients: Array, out: Array) -> None:
        np.matmul(coefficients, self._x, out=out)

    def scores(self, residuals: Array) -> Array:
        return (residuals @ self._x.swapaxes(1, 2)).sum(axis=0)


@cache
def _class_changes(n_classes: int) -> Array:
    """The matrix (M * q, q) from logits against class 0 to the contrasts of every class."""
    identity = np.eye(n_classes)[:, 1:]
    return single(identity[rivals(n_classes)] - identity[:, None]).reshape(-1, n_classes - 1)


def _merged(tables: Array, by_row: Array) -> tuple[Array, Array]:
    """Views with rivals and experts on one axis, where memory allows: one product, not q."""
    if not by_row.flags.c_contiguous:
        return tables, by_row
    count = len(by_row) * by_row.shape[1]
    return tables.reshape(len(tables), count, -1), by_row.reshape(count, -1)


class _InCoefficients(Contrasts):
    """For multinomial experts: each class's rows meet coefficients against that class."""

    def fill(self, coefficients: Array, out: Array) -> None:
        q, count, _ = out.shape
        by_logit = coefficients.reshape(count, q, -1).swapaxes(0, 1).reshape(q, -1)
        tables = (_class_changes(q + 1) @ by_logit).reshape(q + 1, q, count, -1)
        tables, out = _merged(tables, out)
        for observed, rows in self._runs:
            np.matmul(tables[observed], self._x[:, rows], out=out[..., rows])

    def scores(self, residuals: Array) -> Array:
        q, count, _ = residuals.shape
        tables = np.zeros((q + 1, q, count, len(self._x)), np.float32)
        tables, residuals = _merged(tables, residuals)
        for observed, rows in self._runs:
            np.matmul(residuals[..., rows], self._x[:, rows].T, out=tables[observed])
        by_logit = _class_changes(q + 1).T @ tables.reshape((q + 1) * q, -1)
        return by_logit.reshape(q, count, -1).swapaxes(0, 1).reshape(count, -1)


def contrasts_of(expert: ExpertKind, x: Array, codes: Array) -> Contrasts:
    """The fastest form for rows ``x`` whose classes ``codes`` are in order."""
    q = expert.n_slots(x) - 1
    if isinstance(expert, Multinomial) and q > 1:
        # The coefficients of every class must cost less than the rows do.
        kind = _InCoefficients if q * q <= len(codes) else _Subtracted
        return kind(expert, x, codes)
    small = q * expert.size <= _LARGEST_GROWTH * len(x)
    return (_InData if small else _Subtracted)(expert, x, codes)


# Logits are clipped here, so that a product of three exponentials cannot underflow.
_CLIP = np.float32(25)
# Gate logits up to this need no shift before their exponential.
_LARGEST_GATE = np.float32(50)
# Clipping adds about exp(-25) to a likelihood, so one below this is found again from logarithms.
_UNLIKELY = 1e-7
# This many numbers are multiplied before one logarithm is taken.
_FACTORS = 4
# A product of that many numbers below exp(this) does not overflow.
_LOG_LARGEST_FACTOR = 22
# Added to the logit of a class that is not on offer.
_UNAVAILABLE = -1e30


def _exponentiate(values: Array, top: np.float32 = _CLIP) -> Array:
    """In place, after clipping."""
    return np.exp(values.clip(-_CLIP, top, out=values), out=values)


def _softmax(values: Array) -> Array:
    """Turn logits into probabilities along the first axis, and return their log-sum-exp."""
    top = values.max(axis=0)
    values -= top
    total = _exponentiate(values).sum(axis=0)
    values /= total
    return top + np.log(total)


def _totals(odds: Array, out: Array) -> Array:
    np.add(odds[0], 1, out=out)
    for rival in odds[1:]:
        out += rival
    return out


def _sum_of_logs(values: Array, weights: Array | None) -> Array:
    """Along the rows of (S, n) values between `_UNLIKELY` and 1."""
    if weights is not None:
        return (np.log(values) * weights).sum(axis=1, dtype=float)
    cut = values.shape[1] // _FACTORS * _FACTORS
    products = values[:, :cut].reshape(len(values), _FACTORS, -1).prod(axis=1)
    return np.log(np.concatenate([products, values[:, cut:]], axis=1)).sum(axis=1, dtype=float)


class _SortedBlock(ABC):
    """A block with its rows sorted by class. Groups keep their order."""

    def __init__(self, block: Block, expert: ExpertKind) -> None:
        codes = block.onehot.argmax(axis=0)
        self._order = order = np.argsort(codes, kind="stable")
        self._contrasts = contrasts_of(expert, block.x[:, order], codes[order])
        self._shape = len(block.onehot) - 1, len(order)
        units = order if block.sizes is None else slice(None)
        self._z = single(block.z[:, units])
        self._weights = None if block.weights is None else single(block.weights[order])
        unit_weights = block.unit_weights
        self._unit_weights = None if unit_weights is None else single(unit_weights[units])
        self._log_available = None
        if block.available is not None:
            offered = block.available[rivals(len(block.onehot))[codes[order]].T, order]
            self._log_available = single(np.where(offered, 0, _UNAVAILABLE))[:, None]
        if block.sizes is not None:
            self._groups = np.repeat(np.arange(len(block.sizes)), block.sizes)[order]

    def _logits(self, experts: Array, out: Array) -> Array:
        """Write the contrasts in ``out``, which is (q, K * S, n) or (q, K, S, n)."""
        logits = out.reshape(len(out), len(experts), -1)
        self._contrasts.fill(experts, logits)
        if self._log_available is not None:
            logits += self._log_available
        return out

    def _gate_logits(self, gate: Array, out: Array) -> Array:
        """Write them in ``out``, (K, S, u). The first expert's are pinned at zero."""
        out[0] = 0
        np.matmul(gate, self._z, out=out[1:].reshape(len(gate), out.shape[2]))
        return out

    def _gate_scores(self, shares: Array, responsibilities: Array) -> Array:
        residuals = shares[1:]
        residuals -= responsibilities[1:]
        return weigh(residuals, self._unit_weights).reshape(-1, shares.shape[2]) @ self._z.T

    @abstractmethod
    def sums(self, gate: Array, experts: Array) -> tuple[Array, Array, Array]:
        """The log-likelihoods (S,), and minus the scores by ``gate`` and by ``experts``.

        Those have a row for each expert and vector. ``gate`` leaves out the first expert.
        """


class _Rows(_SortedBlock):
    """Each row draws its expert. Probabilities are mixed as they are, with no logarithms."""

    def sums(self, gate: Array, experts: Array) -> tuple[Array, Array, Array]:
        (q, n), count = self._shape, len(experts) - len(gate)
        # One allocation, as the allocator would give several back to the system after each pass.
        work = np.empty((q + 3, len(experts) // count, count, n), np.float32)
        odds, (totals, shares, responsibilities) = work[:q], work[q:]
        _totals(_exponentiate(self._logits(experts, odds)), totals)

        free = self._gate_logits(gate, shares)[1:]
        if free.max(initial=0) <= _LARGEST_GATE:
            shares[0] = 1
            _exponentiate(free, _LARGEST_GATE)
        else:
            shares -= shares.max(axis=0)
            _exponentiate(shares)
        shares /= shares.sum(axis=0)
        likelihoods = np.divide(shares, totals, out=responsibilities).sum(axis=0)
        responsibilities /= likelihoods

        values = np.zeros(count)
        if likelihoods.min() < _UNLIKELY:
            vectors, rows = np.divmod(np.flatnonzero(likelihoods < _UNLIKELY), n)
            logs, *unclipped = self._from_logarithms(gate, experts, vectors, rows)
            odds[..., vectors, rows], responsibilities[:, vectors, rows] = unclipped
            totals[:, vectors, rows] = likelihoods[vectors, rows] = 1
            values += np.bincount(vectors, logs, count)
        values += _sum_of_logs(likelihoods, self._weights)

        by_gate = self._gate_scores(shares, responsibilities)
        responsibilities /= totals
        odds *= weigh(responsibilities, self._weights)
        return values, by_gate, self._contrasts.scores(odds.reshape(q, -1, n))

    def _from_logarithms(
        self, gate: Array, experts: Array, vectors: Array, rows: Array
    ) -> tuple[Array, Array, Array]:
        """Weighted log-likelihoods, rivals' probabilities and responsibilities of a few rows."""
        q, count = self._shape[0], len(experts) - len(gate)
        some, places = np.unique(rows, return_inverse=True)
        logits = self._contrasts.of_rows(experts, some)
        if self._log_available is not None:
            logits += self._log_available[..., some]
        classes = np.zeros((q + 1, len(experts) // count, len(rows)), np.float32)
        classes[1:] = logits.reshape(q, -1, count, len(some))[..., vectors, places]
        shares = np.zeros_like(classes[0])
        shares[1:] = (gate @ self._z[:, some]).reshape(-1, count, len(some))[:, vectors, places]
        joint = shares - _softmax(classes)
        logs = _softmax(joint) - _softmax(shares)
        return logs if self._weights is None else logs * self._weights[rows], classes[1:], joint


class _Groups(_SortedBlock):
    """Each group draws its expert.

    In memory a row's K * S numbers lie together, so that gathering rows copies whole stretches.
    """

    def __init__(self, block: Block, expert: ExpertKind) -> None:
        super().__init__(block, expert)
        assert block.sizes is not None
        sizes, n = block.sizes, len(self._groups)
        repeats = np.ones(n, np.float32) if block.repeats is None else single(block.repeats)
        repeats = repeats[self._order]
        self._repeats = repeats
        members = csr_array((repeats, (self._groups, np.arange(n))))
        # A *bundle* is a few rows of one group, whose totals are multiplied. Row n pads it.
        usual = n // len(sizes)
        length = ceil(usual / ceil(usual / _FACTORS)) if (repeats == 1).all() else 1
        counts = -(-sizes // length)
        by_group = np.argsort(self._groups, kind="stable")
        padding = counts * length - sizes
        places = np.arange(n) + np.repeat(np.cumsum(padding) - padding, sizes)
        bundles = np.full(counts.sum() * length, n)
        bundles[places] = by_group
        self._bundles = bundles.reshape(-1, length).T.copy()
        self._bundle_members = members[:, self._bundles[0]]
        self._ceiling = np.float32(_LOG_LARGEST_FACTOR - np.log(len(block.onehot)))

    def _scale_down(self, logits: Array) -> tuple[Array, Array]:
        """Lower the contrasts (q, n, K * S) of rows that pass the ceiling: where, and how far.

        The 1 in such a row's total is negligible, so the total falls by the same factor.
        """
        flat = logits.reshape(len(logits), -1)
        places = np.flatnonzero((flat > self._ceiling).any(axis=0))
        high = flat.take(places, axis=1)
        excess = high.max(axis=0) - self._ceiling
        flat[:, places] = high - excess
        return places, excess

    def sums(self, gate: Array, experts: Array) -> tuple[Array, Array, Array]:
        (q, n), width = self._shape, len(experts)
        work = np.empty((q * n + n + 1, width), np.float32)
        odds, totals = work[: q * n].reshape(q, n, width), work[q * n :]
        self._logits(experts, odds.swapaxes(1, 2))
        places, excess = self._scale_down(odds)
        totals[n] = 1
        _totals(_exponentiate(odds), totals[:n])
        products = totals.take(self._bundles, axis=0).prod(axis=0)
        losses = single((self._bundle_members @ np.log(products, out=products)).T)
        if len(places):
            rows, columns = np.divmod(places, width)
            cells = columns * losses.shape[1] + self._groups[rows]
            np.add.at(losses.ravel(), cells, excess * self._repeats[rows])

        responsibilities = losses.reshape(-1, width - len(gate), losses.shape[1])
        shares = self._gate_logits(gate, np.empty_like(responsibilities))
        np.subtract(shares, responsibilities, out=responsibilities)
        values = weigh(_softmax(responsibilities) - _softmax(shares), self._unit_weights)
        by_gate = self._gate_scores(shares, responsibilities)

        by_row = responsibilities.reshape(width, -1).T.take(self._groups, axis=0)
        by_row /= totals[:n]
        odds *= weigh(by_row.T, self._weights).T
        return values.sum(axis=1, dtype=float), by_gate, self._contrasts.scores(odds.swapaxes(1, 2))


class SinglePrecisionSample:
    """A copy of a sample, laid out for passes that make about ``width`` logits in each row."""

    def __init__(self, sample: Sample, width: int) -> None:
        self._blocks: list[_SortedBlock]
        if sample.offsets is None:
            # Rows are copied a block at a time, as a sorted copy of them all would double memory.
            order = np.argsort(sample.codes, kind="stable")
            parts = (sample.take(order[rows]) for rows in row_blocks.slices(sample.n_rows, width))
            self._blocks = [
                _Rows(block, sample.expert) for part in parts for block in part.blocks(width)
            ]
        else:  # a block of groups makes more calls, which longer blocks repay
            self._blocks = [_Groups(block, sample.expert) for block in sample.blocks(width // 2)]
        self.n_blocks = len(self._blocks)

    def loglikes_and_scores(self, layout: Layout, thetas: Array) -> tuple[Array, Array]:
        """(S, size) to (S,) and (S, size)."""
        full, count = layout.expand(thetas), len(thetas)
        order = _by_expert(count, layout.n_experts, layout.gate.p, layout.expert.size)
        flat, cut = single(full.take(order)), count * layout.gate.size
        gate = flat[:cut].reshape(count * (layout.n_experts - 1), layout.gate.p)
        experts = flat[cut:].reshape(count * layout.n_experts, -1)

        def block_total(block: _SortedBlock) -> Array:
            return np.concatenate(block.sums(gate, experts), axis=None, dtype=float)

        total = row_blocks.threaded_total(block_total, self._blocks)
        scores = np.empty(full.size)
        scores[order] = -total[count:]
        return total[:count], layout.project(scores.reshape(full.shape))


@lru_cache(maxsize=64)
def _by_expert(count: int, n_experts: int, gate_size: int, expert_size: int) -> Array:
    """The order that takes S full vectors to gates (K - 1, S, p), then experts (K, S, size)."""
    cut = (n_experts - 1) * gate_size
    places = np.arange(count * (cut + n_experts * expert_size)).reshape(count, -1)
    gate = places[:, :cut].reshape(count, n_experts - 1, gate_size)
    experts = places[:, cut:].reshape(count, n_experts, expert_size)
    return np.concatenate([gate.swapaxes(0, 1), experts.swapaxes(0, 1)], axis=None)
