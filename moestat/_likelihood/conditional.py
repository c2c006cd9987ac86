"""Experts that choose among the alternatives on offer: conditional logits.

A row of the sample is one case, and its M *slots* hold its alternatives. Slot j's utility is

    generic_j @ beta + own @ B[j] + specific_j @ G[j],

where ``own`` (p columns) describes the case, and B[0] is zero. The alternative's attributes are
``generic`` (a columns, one coefficient for all slots) or ``specific`` (s columns, one for each).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from moestat._likelihood.basis import Basis
from moestat._likelihood.experts import ExpertKind, Multinomial, reference_change
from moestat._likelihood.heavy_tails import as_shares, whitened_discounts
from moestat._likelihood.prior_columns import ColumnTerm, PriorColumns, across_designs, side_by_side
from moestat._likelihood.products import Kronecker, weigh
from moestat._likelihood.row_blocks import slices
from moestat._utils.typing import Array

_CASES_FOR_NOISE = 200


class ChoiceColumns(NamedTuple):
    """Views of the four parts of ``x``, in their order. An empty slot is all zeros."""

    own: Array  # (p, n)
    generic: Array  # (M-1, a, n), as differences from the case's first alternative
    specific: Array  # (M, s, n)
    available: Array  # (M, n), 1 or 0


@dataclass(frozen=True, eq=False)
class ConditionalLogit(ExpertKind):
    """Coefficients: beta (a,), then B (M-1, p) and G (M, s), row-major.

    Each specific column is held as ``(value - centres[j]) / scales``. With generic columns
    alone the slots have no identity, and ``x`` may have any number of them. The specific
    columns are zero in the slot of an ``opt_out``, and G has no row for it.
    """

    n_classes: int
    reference: int
    own: Basis
    generic: Basis
    centres: Array  # (M, s); zero unless `own` has an intercept
    scales: Array  # (s,)
    specific_terms: tuple[ColumnTerm, ...] = ()
    gram: Array | None = None  # `within_cases` of the fitting rows
    opt_out: int | None = None

    @cached_property
    def specific_slots(self) -> Array:
        """The slots that have a row of G."""
        return np.array([j for j in range(self.n_classes) if j != self.opt_out])

    @cached_property
    def _widths(self) -> tuple[int, int, int]:
        return len(self.own.root), len(self.generic.root), len(self.scales)

    @cached_property
    def _by_case(self) -> Multinomial:
        return Multinomial(self.n_classes, self.own)

    @property
    def is_labelled(self) -> bool:
        p, _, s = self._widths
        return bool(p or s)

    @cached_property
    def size(self) -> int:
        _, a, s = self._widths
        return a + self._by_case.size + len(self.specific_slots) * s

    def height(self, n_slots: int) -> int:
        """The number of rows of ``x``."""
        p, a, s = self._widths
        return p + (n_slots - 1) * a + n_slots * (s + 1)

    def n_slots(self, x: Array) -> int:
        a = self._widths[1]
        return self.n_classes if self.is_labelled else (len(x) + a) // (a + 1)

    def stack(self, x: Array) -> ChoiceColumns:
        (p, a, s), slots, n = self._widths, self.n_slots(x), x.shape[1]
        middle = p + (slots - 1) * a
        last = middle + slots * s
        return ChoiceColumns(
            x[:p],
            x[p:middle].reshape(slots - 1, a, n),
            x[middle:last].reshape(slots, s, n),
            x[last:],
        )

    def available(self, x: Array) -> Array:
        return x[-self.n_slots(x) :]

    def logits(self, coefficients: Array, x: Array) -> Array:
        (p, a, s), (own, generic, specific, _) = self._widths, self.stack(x)
        cut = a + self._by_case.size
        logits = np.empty((len(coefficients), len(generic), x.shape[1]), x.dtype)
        if a:
            np.matmul(coefficients[:, :a], generic, out=logits.swapaxes(0, 1))
        else:
            logits[:] = 0
        if p:
            logits += self._by_case.logits(coefficients[:, a:cut], own)
        if s:
            by_slot = coefficients[:, cut:].reshape(len(logits), -1, s).swapaxes(0, 1)
            if self.opt_out is not None:
                by_slot = np.insert(by_slot, self.opt_out, 0, axis=0)
            parts = by_slot @ specific
            logits += (parts[1:] - parts[0]).swapaxes(0, 1)
        return logits

    def largest_norm(self, coefficients: Array) -> float:
        return float((coefficients * coefficients).sum(axis=1).max(initial=0) ** 0.5)

    def scores(self, residuals: Array, x: Array) -> Array:
        (p, a, s), (own, generic, specific, _) = self._widths, self.stack(x)
        flat, parts = residuals.reshape(-1, *residuals.shape[-2:]), []
        if a:
            parts.append((flat.swapaxes(0, 1) @ generic.swapaxes(1, 2)).sum(axis=0))
        if p:
            parts.append(self._by_case.scores(flat, own))
        if s:
            sums = _with_first(flat).swapaxes(0, 1) @ specific.swapaxes(1, 2)
            parts.append(sums[self.specific_slots].swapaxes(0, 1).reshape(len(flat), -1))
        return np.hstack(parts).reshape(*residuals.shape[:-2], self.size)

    def row_scores(self, residuals: Array, x: Array) -> Array:
        (p, a, s), (own, generic, specific, _) = self._widths, self.stack(x)
        parts = []
        if a:
            parts.append(np.einsum("...jn,jan->...an", residuals, generic))
        if p:
            parts.append(self._by_case.row_scores(residuals, own))
        if s:
            products = _with_first(residuals)[..., None, :] * specific
            if self.opt_out is not None:
                products = np.delete(products, self.opt_out, axis=-3)
            parts.append(products.reshape(*residuals.shape[:-2], -1, x.shape[1]))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-2)

    @cached_property
    def _places(self) -> Array:
        """The indices of the coefficients in each slot's logit: (M-1, a + p + 2s)."""
        (p, a, s), free = self._widths, self.n_classes - 1
        generic, own, specific = np.split(np.arange(self.size), [a, a + free * p])
        specific = specific.reshape(len(self.specific_slots), s)
        if self.opt_out is not None:  # its columns are zero, so any place will do
            specific = np.insert(specific, self.opt_out, 0, axis=0)
        shared = np.tile(generic, (free, 1)), np.tile(specific[0], (free, 1))
        return np.hstack([shared[0], own.reshape(free, p), specific[1:], shared[1]])

    def _slopes(self, x: Array) -> Array:
        """The derivatives of each slot's logit by those coefficients: (M-1, a + p + 2s, n)."""
        own, generic, specific, _ = self.stack(x)
        if not self.is_labelled:
            return generic
        every = (np.broadcast_to(rows, (len(generic), *rows.shape)) for rows in (own, -specific[0]))
        return np.concatenate([generic, next(every), specific[1:], next(every)], axis=1)

    def information(self, probabilities: Array, weights: Array | None, x: Array) -> Array:
        """The covariance over slots of the logits' derivatives, at a cost linear in M."""
        slopes, matrices = self._slopes(x), np.empty((len(probabilities), self.size, self.size))
        for k, own in enumerate(probabilities):
            weight = None if weights is None else weights[k]
            squares = (slopes * weigh(own, weight)[:, None]) @ slopes.swapaxes(1, 2)
            mean = self.row_scores(own, x)
            matrices[k] = self._gathered(squares) - weigh(mean, weight) @ mean.T
        return matrices

    def _gathered(self, squares: Array) -> Array:
        if not self.is_labelled:
            return squares.sum(axis=0)
        cells = self._places[:, :, None] * self.size + self._places[:, None, :]
        return np.bincount(cells.ravel(), squares.ravel(), self.size**2).reshape(self.size, -1)

    def grams(self, weights: Array, x: Array) -> Array:
        """Boehning's ``(I - 11'/J) / 2`` is J/2 times the information at equal probabilities."""
        available = self.available(x)
        counts = available.sum(axis=0)
        equal = np.broadcast_to(available[1:] / counts, (len(weights), *available[1:].shape))
        return self.information(equal, weights * (counts / 2), x)

    def bound(self, grams: Array, reference: int | None) -> Array:
        """Boehning's bound. The paper's bound would need a reference that every case offers."""
        return grams.copy()

    def noise(self, x: Array, count: int, rng: np.random.Generator) -> Array:
        """Random combinations of the data, so invariant to an attribute's units and sign."""
        some = x[:, rng.integers(x.shape[1], size=_CASES_FOR_NOISE)]
        available = self.available(some)
        counts = available.sum(axis=0)
        pulls = rng.normal(size=(count, *available.shape)) * available
        pulls -= available * (pulls.sum(axis=1, keepdims=True) / counts)
        coefficients = self.scores(pulls[:, 1:], some)
        logits = self.logits(coefficients, some) * available[1:]
        squares = (logits**2).sum(axis=1) - logits.sum(axis=1) ** 2 / counts
        spread = np.sqrt(np.maximum(squares.sum(axis=1), 0) / max((counts - 1).sum(), 1))
        return coefficients / np.where(spread > 0, spread, 1)[:, None]

    def _blocks(self, generic: Array, own: Array, specific: Array) -> Array:
        return block_diag(generic, own, np.diag(np.tile(specific, len(self.specific_slots))))

    @cached_property
    def ridge(self) -> Array:
        return self._blocks(self.generic.ridge, self._by_case.ridge, np.ones_like(self.scales))

    @cached_property
    def prior(self) -> PriorColumns:
        terms = self.specific_terms * len(self.specific_slots)
        specific = PriorColumns(np.eye(len(terms)), terms)
        prior = side_by_side(self.generic.prior, self._by_case.prior, specific)
        if self.gram is None:
            return prior
        first, slots = self.size - len(terms), len(self.specific_slots)
        gapped = 0 if self.opt_out is None else self._widths[1]
        return across_designs(prior, self.gram, first, self.n_classes, slots, gapped)

    def within_cases(self, x: Array, weights: Array | None) -> Array | None:
        """The columns' covariance within cases, for `prior`. None if that does not need it."""
        if not len(self.scales) and self.opt_out is None:
            return None
        shares = weigh(as_shares(weights, x.shape[1]), whitened_discounts(x, weights))
        shares *= 2 / shares.sum() / self.available(x).sum(axis=0)
        blocks = slices(x.shape[1], len(x) + self.size)
        return np.sum([self.grams(shares[None, rows], x[:, rows])[0] for rows in blocks], axis=0)

    @cached_property
    def _to_standard(self) -> Array:
        own = np.kron(np.eye(self.n_classes - 1), self.own.to_standard)
        return self._blocks(self.generic.to_standard, own, np.ones_like(self.scales))

    @cached_property
    def _standard_to_user(self) -> Array:
        (p, a, s), slots = self._widths, self.n_classes
        change = reference_change(slots, self.reference) if p else np.zeros((0, 0))
        own = np.kron(change, self.own.standard_to_user)
        matrix = self._blocks(self.generic.standard_to_user, own, 1 / self.scales)
        if self.own.intercept is not None:
            # The constants take up what centring took from each slot's specific columns.
            shifts = block_diag(*(self.centres / self.scales)[:, None])
            shifts = shifts.reshape(slots, slots, s)[:, self.specific_slots].reshape(slots, -1)
            constants = a + p * np.arange(slots - 1) + self.own.intercept
            matrix[constants, a + self._by_case.size :] = -change @ (shifts[1:] - shifts[0])
        return matrix

    @cached_property
    def _to_user(self) -> Array:
        return self._standard_to_user @ self._to_standard

    @cached_property
    def _from_user(self) -> Array:
        lengths = np.linalg.norm(self._to_user, axis=1)
        return np.linalg.inv(self._to_user / lengths[:, None]) / lengths

    def to_user(self, reference: int) -> Kronecker:
        assert reference == self.reference
        return Kronecker(np.eye(1), self._to_user)

    def from_user(self, reference: int) -> Kronecker:
        assert reference == self.reference
        return Kronecker(np.eye(1), self._from_user)

    @property
    def atoms_to_user(self) -> Array:
        return self._standard_to_user

    def to_atoms(self, coefficients: Array, standardised: bool) -> Array:
        """An atom is the vector of coefficients itself."""
        return coefficients @ (self._to_standard if standardised else self._to_user).T

    def from_atoms(self, atoms: Array, standardised: bool) -> Array:
        if standardised:
            return np.linalg.solve(self._to_standard, atoms.T).T
        return atoms @ self._from_user.T


def _with_first(residuals: Array) -> Array:
    """Derivatives by the free logits (..., M-1, n) as those by all M utilities."""
    return np.concatenate([-residuals.sum(axis=-2, keepdims=True), residuals], axis=-2)


class MaskedMultinomial(ConditionalLogit):
    """A multinomial logit in which some classes are unavailable. Its atoms are still (M, p)."""

    @classmethod
    def of(cls, n_classes: int, reference: int, basis: Basis) -> "MaskedMultinomial":
        none = Basis.identity(0), np.zeros((n_classes, 0)), np.zeros(0)
        return cls(n_classes, reference, basis, *none)

    @property
    def atoms_to_user(self) -> Array:
        return self._by_case.atoms_to_user

    def to_atoms(self, coefficients: Array, standardised: bool) -> Array:
        return self._by_case.to_atoms(coefficients, standardised)

    def from_atoms(self, atoms: Array, standardised: bool) -> Array:
        return self._by_case.from_atoms(atoms, standardised)
