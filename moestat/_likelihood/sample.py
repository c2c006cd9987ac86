"""The data in the form that the likelihood needs, and their division into blocks of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from moestat._likelihood import row_blocks
from moestat._likelihood.basis import Basis
from moestat._likelihood.experts import ExpertKind
from moestat._likelihood.heavy_tails import whitened_discounts
from moestat._likelihood.layout import Layout, Ties
from moestat._likelihood.patterns import Patterns, patterns_if_cheaper
from moestat._likelihood.products import weigh
from moestat._utils.typing import Array

# Up to this many rows the blocks are cached, as a small sample is read thousands of times.
_KEPT_ROWS = 50_000
# A row is unusual above this multiple of the mean leverage (2 in a million normal values are).
_UNUSUAL = 12


@dataclass(frozen=True, eq=False)
class Block:
    """A slice of a sample that splits no group: n rows in u units."""

    units: slice
    x: Array  # (p, n)
    z: Array  # (p_gate, u); the same object as x where the designs agree
    onehot: Array  # (M, n)
    weights: Array | None  # (n,)
    sizes: Array | None  # (u,) rows in each group
    repeats: Array | None  # (n,) how often each row counts in its group
    unit_weights: Array | None  # (u,)
    available: Array | None  # (M, n), unless every row offers every class

    @cached_property
    def _firsts(self) -> Array | None:
        return None if self.sizes is None else np.cumsum(self.sizes) - self.sizes

    def to_units(self, values: Array) -> Array:
        """Row values (..., n) summed within groups, with frequency weights, to (..., u)."""
        if self._firsts is None:
            return values
        return np.add.reduceat(weigh(values, self.repeats), self._firsts, axis=-1)

    def to_rows(self, values: Array) -> Array:
        """Unit values (..., u) repeated for each of the unit's rows, to (..., n)."""
        return values if self.sizes is None else np.repeat(values, self.sizes, axis=-1)


@dataclass(frozen=True, eq=False)
class Sample:
    """Whitened designs, class codes and weights. With groups, rows are sorted by group.

    Weights count repeats of their rows, unless the sample is ``sampled``. They are then
    sampling weights, equal within a group, and multiply their unit's log-likelihood.
    The stages of cases (see `outcomes`) can need both at once: a row then repeats ``counts``
    times in its unit, and its weight is that count times the unit's weight.
    """

    x: Array  # (p, N)
    z: Array  # (p_gate, units); the same object as x where the designs agree
    codes: Array  # (N,)
    expert: ExpertKind
    gate_basis: Basis
    weights: Array | None = None  # (N,)
    offsets: Array | None = None  # (groups + 1,) first row of each group
    ties: Ties | None = None
    sampled: bool = False
    counts: Array | None = None  # (N,)
    constants: Array | None = None  # (units,) terms of the log-likelihood that have no parameters
    _kept: dict[int, list[Block]] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in self.__dict__.items() if name != "patterns"} | {"_kept": {}}

    @property
    def n_classes(self) -> int:
        return self.expert.n_slots(self.x)

    @property
    def n_rows(self) -> int:
        return self.x.shape[1]

    @property
    def n_units(self) -> int:
        return self.z.shape[1]

    @cached_property
    def unit_weights(self) -> Array | None:
        """With groups, frequency weights repeat rows and leave the units unweighted."""
        if self.weights is None or self.offsets is None:
            return self.weights
        firsts = self.offsets[:-1]
        if self.counts is None:
            return self.weights[firsts] if self.sampled else None
        weights = self.weights[firsts] / self.counts[firsts]
        return None if (weights == 1).all() else weights

    @property
    def repeats(self) -> Array | None:
        """How often each row was observed."""
        if self.counts is not None:
            return self.counts
        return None if self.sampled else self.weights

    @cached_property
    def constant(self) -> float:
        """The part of the log-likelihood that has no parameters, which the optimisers leave out.

        They judge rounding error by the size of the rest, and with large counts the two cancel.
        """
        constants = self.constants
        return 0.0 if constants is None else float(weigh(constants, self.unit_weights).sum())

    @cached_property
    def row_total(self) -> float:
        """The number of observations, counting weights."""
        return float(self.n_rows if self.weights is None else self.weights.sum())

    @cached_property
    def unit_total(self) -> float:
        """The number of independent observations: the N of the criteria."""
        return float(self.n_units if self.unit_weights is None else self.unit_weights.sum())

    @cached_property
    def class_totals(self) -> Array:
        return np.bincount(self.codes, self.weights, self.n_classes).astype(float)

    @cached_property
    def patterns(self) -> Patterns | None:
        """The distinct rows and each unit's counts of them, if passes over those are cheaper."""
        weights = self.repeats, self.unit_weights
        return patterns_if_cheaper(self.expert, self.x, self.z, self.codes, self.offsets, *weights)

    @property
    def _designs(self) -> list[Array]:
        return [self.x] if self.z is self.x else [self.x, self.z]

    @cached_property
    def radius(self) -> float:
        """The largest Euclidean norm of a row of either design."""
        squares = (np.einsum("pn,pn->n", a, a).max(initial=0) for a in self._designs)
        return float(np.sqrt(max(squares)))

    @cached_property
    def unusual_rows(self) -> Array:
        """Rows that lie far out in a design, or have a rare class, the most unusual first."""
        counts = np.bincount(self.codes)
        leverage = (counts[counts > 0].mean() / np.maximum(counts, 1))[self.codes]
        on_gate, on_experts = self._discounts
        for design in self._designs if self.offsets is None else [self.x]:
            squares = np.einsum("pn,pn->n", design, design)
            usual = weigh(squares, on_experts if design is self.x else on_gate).mean()
            np.maximum(leverage, squares / (usual or 1.0), out=leverage)
        rows = np.flatnonzero(leverage > _UNUSUAL)
        return rows[np.argsort(-leverage[rows], kind="stable")]

    @cached_property
    def gate_gram(self) -> Array:
        return weigh(self.z, self.unit_weights) @ self.z.T

    @cached_property
    def expert_grams(self) -> Array:
        """`ExpertKind.grams` with every responsibility equal to 1."""
        if self.z is self.x:
            return self.gate_gram[None]

        def block_total(block: Block) -> Array:
            return self.expert.grams(weigh(np.ones((1, block.x.shape[1])), block.weights), block.x)

        return self.total(block_total, 2 * len(self.x))

    @cached_property
    def _discounts(self) -> tuple[Array | None, Array | None]:
        """The factors on the weights of outlying rows, in the gate's design and the experts'."""
        on_gate = whitened_discounts(self.z, self.unit_weights)
        return on_gate, on_gate if self.z is self.x else whitened_discounts(self.x, self.weights)

    @property
    def has_outlying_rows(self) -> bool:
        """Are some rows so far out that the whitened columns are nowhere near orthonormal?"""
        return any(discounts is not None for discounts in self._discounts)

    @cached_property
    def robust_grams(self) -> tuple[Array, Array]:
        """`gate_gram` and `expert_grams`, with outlying rows discounted."""
        on_gate, on_experts = self._discounts
        gate = self if on_gate is None else replace(self, z=self.z * np.sqrt(on_gate))
        weights = None if on_experts is None else weigh(on_experts, self.weights)
        experts = self if weights is None else replace(self, weights=weights)
        return gate.gate_gram, experts.expert_grams

    def layout(self, n_experts: int) -> Layout:
        return Layout(n_experts, self.gate_basis, self.expert, self.ties)

    def to_rows(self, values: Array) -> Array:
        """Unit values repeated for each of the unit's rows."""
        if self.offsets is None:
            return values
        return np.repeat(values, np.diff(self.offsets), axis=-1)

    def take(self, units: Array) -> "Sample":
        """The sample of the given units, which may repeat."""
        rows, offsets = units, None
        if self.offsets is not None:
            sizes = np.diff(self.offsets)[units]
            offsets = np.concatenate([[0], np.cumsum(sizes)])
            shift = np.repeat(self.offsets[units] - offsets[:-1], sizes)
            rows = np.arange(offsets[-1]) + shift
        x = self.x.take(rows, axis=1)
        return replace(
            self,
            x=x,
            z=x if self.z is self.x else self.z.take(units, axis=1),
            codes=self.codes[rows],
            weights=None if self.weights is None else self.weights[rows],
            offsets=offsets,
            counts=None if self.counts is None else self.counts[rows],
            constants=None if self.constants is None else self.constants[units],
        )

    def scaled(self, factors: Array) -> "Sample":
        """The sample with each unit's weight multiplied by its factor."""
        if (factors == 1).all():
            return self
        return replace(self, weights=weigh(self.to_rows(factors), self.weights))

    def blocks(self, width: int) -> Iterator[Block]:
        """The sample in blocks sized for arrays of ``width`` numbers per row."""
        return map(self._block, row_blocks.slices(self.n_rows, width, self.offsets))

    def total(self, function: Callable[[Block], Array], width: int) -> Array:
        """The sum of ``function`` over all blocks."""
        if self.n_rows > _KEPT_ROWS:
            units = row_blocks.slices(self.n_rows, width, self.offsets)
            return row_blocks.threaded_total(lambda part: function(self._block(part)), units)
        count = row_blocks.block_count(self.n_rows, width)
        if count not in self._kept:
            self._kept[count] = list(self.blocks(width))
        return row_blocks.add(map(function, self._kept[count]))

    def _block(self, units: slice) -> Block:
        rows, first, last = units, units.start, units.stop
        sizes = None
        if self.offsets is not None:
            rows = slice(self.offsets[first], self.offsets[last])
            sizes = np.diff(self.offsets[first : last + 1])
        x = self.x[:, rows]
        classes = np.arange(self.n_classes, dtype=self.codes.dtype)
        available = self.expert.available(x)
        return Block(
            units=units,
            x=x,
            z=x if self.z is self.x else self.z[:, units],
            onehot=(self.codes[rows] == classes[:, None]).astype(x.dtype),
            weights=None if self.weights is None else self.weights[rows],
            sizes=sizes,
            repeats=None if self.repeats is None else self.repeats[rows],
            unit_weights=None if self.unit_weights is None else self.unit_weights[units],
            available=None if available is None or available.all() else available,
        )
