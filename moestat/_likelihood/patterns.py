"""A sample whose rows repeat, reduced to its *patterns*: distinct rows, with each unit's counts.

An expert's logits are linear in its coefficients b. So a unit's log-likelihood under it is

    statistics @ b - counts @ normalisers(b).

The unit's sufficient ``statistics`` sum the derivatives of its observed classes' logits, and its
``counts`` say how often it has each distinct row. The ``normalisers`` are the logarithms of the
softmax's denominators, which are needed on the distinct rows alone.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from moestat._likelihood import row_blocks
from moestat._likelihood.experts import ExpertKind
from moestat._utils.typing import Array

# Work is counted in logits. A dense matrix product does this many entries for the work of one.
_DENSE_ENTRIES = 25
# A sparse product costs as much as this many dense entries, for each unit and each nonzero count.
_SPARSE_UNIT, _SPARSE_COUNT = 32, 10
# The work of the further NumPy calls on patterns, for each expert.
_CALL_WORK = 500
# Patterns must make a pass this many times cheaper, to repay finding and storing them.
_LEAST_GAIN = 2
# The distinct rows are one block, so their derivatives by an expert's coefficients may hold no
# more numbers than this. The units' statistics may hold as many, or twice as many as the design.
_MOST_NUMBERS = 2**20
# Fewer blocks than this are done sooner than they are handed to threads.
_BLOCKS_FOR_THREADS = 4


class Features(NamedTuple):
    """The f numbers that describe each of u weighted units. The last of them may be sparse."""

    dense: Array  # (f or fewer, u)
    sparse: csr_array | None  # (u, the rest)
    weights: Array  # (u,)

    def times(self, coefficients: Array, first: int = 0) -> Array:
        """Coefficients (c, f - first) on the features from ``first`` on, to values (c, u)."""
        cut = len(self.dense) - first
        values = coefficients[:, :cut] @ self.dense[first:]
        if self.sparse is not None:
            values += (self.sparse @ coefficients[:, cut:].T).T
        return values

    def sums(self, values: Array) -> Array:
        """The transpose of `times`: (c, u) to (c, f)."""
        sums = values @ self.dense.T
        return sums if self.sparse is None else np.hstack([sums, values @ self.sparse])


@dataclass(frozen=True, eq=False)
class FeatureBlocks:
    """Features, divided on demand into blocks that fit the processor's cache."""

    whole: Features
    _kept: dict[tuple[int, np.dtype], list[Features]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.whole.weights)

    def blocks(self, width: int, dtype: np.dtype) -> list[Features]:
        key = row_blocks.block_count(len(self), width), dtype
        if key not in self._kept:
            dense, sparse, weights = self.whole
            self._kept[key] = [
                Features(
                    dense[:, units].astype(dtype, copy=False),
                    None if sparse is None else sparse[units].astype(dtype, copy=False),
                    weights[units].astype(dtype, copy=False),
                )
                for units in row_blocks.slices(len(self), width)
            ]
        return self._kept[key]

    def total(self, function: Callable[[Features], Array], width: int, dtype: np.dtype) -> Array:
        """The sum of ``function`` over blocks sized for ``width`` numbers per unit."""
        blocks = self.blocks(width, dtype)
        if len(blocks) < _BLOCKS_FOR_THREADS:
            return row_blocks.add(map(function, blocks))
        return row_blocks.threaded_total(function, blocks)


class Patterns(NamedTuple):
    """The distinct rows. Units that agree in gate row and responses are merged."""

    x: Array  # (p, D), the experts' distinct rows
    available: Array | None  # (M, D), unless every row offers every class
    gate: FeatureBlocks  # the gate's distinct rows
    units: FeatureBlocks  # each merged unit's gate row, then its statistics, then its counts
    unit_index: Array  # each of the sample's units among the merged ones
    gate_index: Array  # each merged unit's row among the gate's distinct ones
    work: float  # of a pass, for each expert


def _distinct_units(gate_index: Array, responses: csr_array) -> tuple[Array, Array]:
    """`distinct_rows` for units, given their gate rows and their counts of each response."""
    keys = responses @ np.random.default_rng(0).random(responses.shape[1])
    copies, index = distinct_rows(np.vstack([gate_index, keys]))
    if (responses[copies[index]] != responses).nnz:
        return np.arange(len(index)), np.arange(len(index))
    return copies, index


def _statistics(expert: ExpertKind, x: Array, responses: csr_array) -> Array:
    """The sufficient statistics (size, u), from counts (u, M * D) of each class in each row."""
    n_distinct, classes = x.shape[1], np.eye(expert.n_slots(x))
    statistics = np.zeros((expert.size, responses.shape[0]))
    for j in range(1, len(classes)):
        slopes = expert.row_scores(np.repeat(classes[1:, j, None], n_distinct, axis=1), x)
        statistics += slopes @ responses[:, j * n_distinct : (j + 1) * n_distinct].T
    return statistics


def patterns_if_cheaper(
    expert: ExpertKind,
    x: Array,
    z: Array,
    codes: Array,
    offsets: Array | None,
    repeats: Array | None,
    unit_weights: Array | None,
) -> Patterns | None:
    """The patterns of a `Sample`'s arrays, or None if passes over all its rows cost little more."""
    n_rows, n_units, n_classes = x.shape[1], z.shape[1], expert.n_slots(x)
    row_work = n_classes + expert.size / 16
    allowed = n_rows * row_work / _LEAST_GAIN

    def work(distinct: int, gate_rows: int, units: int, count_entries: float) -> float:
        entries = gate_rows * len(z) + units * (len(z) + expert.size + count_entries)
        return _CALL_WORK + distinct * row_work + gate_rows + units + entries / _DENSE_ENTRIES

    if allowed <= _CALL_WORK or not may_repeat(x):
        return None
    least = 1 if z is x or may_repeat(z) else n_units
    if work(1, least, least, 1) > allowed:
        return None
    rows, row_index = distinct_rows(x)
    if work(len(rows), least, least, 1) > allowed or len(rows) * expert.size > _MOST_NUMBERS:
        return None

    gate_rows, gate_index = (rows, row_index) if z is x else distinct_rows(z)
    owners = np.arange(n_units) if offsets is None else np.arange(n_units).repeat(np.diff(offsets))
    times = np.ones(n_rows) if offsets is None or repeats is None else repeats.astype(float)
    cells = codes.astype(np.intp) * len(rows) + row_index
    responses = csr_array((times, (owners, cells)), shape=(n_units, n_classes * len(rows)))
    units, unit_index = _distinct_units(gate_index, responses)
    responses = responses[units]
    entries = responses.tocoo()
    counts = csr_array(
        (entries.data, (entries.row, entries.col % len(rows))), shape=(len(units), len(rows))
    )

    if_sparse = _SPARSE_UNIT + _SPARSE_COUNT * counts.nnz / len(units)
    cost = work(len(rows), len(gate_rows), len(units), min(len(rows), if_sparse))
    if cost > allowed or len(units) * expert.size > max(_MOST_NUMBERS, 2 * x.size):
        return None

    x, gate_index = x.take(rows, axis=1).astype(float), gate_index[units]
    dense = [z[:, units], _statistics(expert, x, responses)]
    if is_dense := len(rows) <= if_sparse:
        dense.append(counts.T.toarray())
    weights = np.bincount(unit_index, unit_weights).astype(float)
    features = Features(
        np.ascontiguousarray(np.vstack(dense)), None if is_dense else counts, weights
    )
    gate = Features(z.take(gate_rows, axis=1).astype(float), None, np.bincount(gate_index, weights))
    available = expert.available(x)
    if available is not None and available.all():
        available = None
    return Patterns(
        x, available, FeatureBlocks(gate), FeatureBlocks(features), unit_index, gate_index, cost
    )


_MULTIPLIER, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


def _hashes(columns: Iterable[Array], n_rows: int) -> Array:
    hashes = np.zeros(n_rows, np.uint64)
    for column in columns:
        hashes ^= np.add(column, 0.0, dtype=float).view(np.uint64)  # adding 0 turns -0 into 0
        hashes ^= hashes >> _HALF
        hashes *= _MULTIPLIER
    return hashes


def may_repeat(x: Array) -> bool:
    """False if a small random sample of the rows shows that most of them are distinct.

    Were only half of n rows distinct, 10 sqrt(n) of them would hold 50 repeats or more on average.
    """
    n_rows = x.shape[1]
    size = min(n_rows, int(10 * np.sqrt(n_rows)))
    rows = np.random.default_rng(0).choice(n_rows, size, replace=False, shuffle=False)
    return size - len(np.unique(_hashes(x.take(rows, axis=1), size))) >= min(20, size // 2)


def distinct_rows(x: Array) -> tuple[Array, Array]:
    """The position of one copy of each distinct row, and which of those each row equals."""
    rows = np.arange(x.shape[1])
    hashes, index = np.unique(_hashes(x, len(rows)), return_inverse=True)
    copies = np.empty(len(hashes), np.intp)
    copies[index] = rows
    if all(np.array_equal(column[copies][index], column) for column in x):
        return copies, index
    return rows, rows  # two different rows have one hash, so none is merged
