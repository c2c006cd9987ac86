"""Experts for an ordered response: adjacent-category logits.

Class m has a *place* in the order. An *ordinal* column's coefficient in class m is that place
times one slope, and any other column is *free*, with a coefficient for each class. So the
expert is a multinomial logit whose coefficients lie in a subspace.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from moestat._likelihood.basis import Basis
from moestat._likelihood.conditional import ChoiceColumns
from moestat._likelihood.experts import ExpertKind
from moestat._likelihood.prior_columns import PriorColumns
from moestat._likelihood.products import Kronecker
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class AdjacentCategories(ExpertKind):
    """Coefficients: coordinates along orthonormal axes of the subspace of ``nominal``'s.

    The user's are the ordinal columns' slopes, then the free columns' (M-1, free), row-major.
    An intercept must be free, as it takes up the centring of the other columns. The penalties and
    the atoms are those of ``nominal``, at the same logits.
    """

    nominal: ExpertKind  # a `Multinomial` or a `MaskedMultinomial` on ``basis``
    basis: Basis
    places: Array  # (M,)
    is_ordinal: Array  # (p,)

    def __post_init__(self) -> None:
        assert self.basis.intercept is None or not self.is_ordinal[self.basis.intercept]
        object.__setattr__(self, "n_classes", len(self.places))

    def _pattern(self, reference: int) -> Array:
        """The matrix from the user's coefficients to ``nominal``'s. Its columns are orthogonal."""
        steps = np.delete(self.places - self.places[reference], reference)
        columns = np.eye(len(self.is_ordinal))
        ordinal = np.kron(steps[:, None], columns[:, self.is_ordinal])
        return np.hstack([ordinal, np.kron(np.eye(len(steps)), columns[:, ~self.is_ordinal])])

    @cached_property
    def _axes(self) -> Array:
        """Orthonormal axes of the subspace, in whitened coefficients: (``nominal.size``, size)."""
        whiten = Kronecker(np.eye(self.n_classes - 1), self.basis.root)
        return np.linalg.qr(whiten(self._pattern(0).T).T)[0]

    @cached_property
    def _single_axes(self) -> Array:
        return self._axes.astype(np.float32)

    def _axes_for(self, values: Array) -> Array:
        """The axes in the precision of ``values``, so that a single-precision pass stays so."""
        return self._single_axes if values.dtype == np.float32 else self._axes

    def _lift(self, coefficients: Array) -> Array:
        return coefficients @ self._axes_for(coefficients).T

    def _reduce(self, matrices: Array) -> Array:
        return self._axes.T @ matrices @ self._axes

    @cached_property
    def size(self) -> int:
        return self._axes.shape[1]

    @cached_property
    def ridge(self) -> Array:
        return self._reduce(self.nominal.ridge)

    @cached_property
    def prior(self) -> PriorColumns:
        return PriorColumns(self.nominal.prior.matrix @ self._axes, self.nominal.prior.terms)

    def available(self, x: Array) -> Array | None:
        return self.nominal.available(x)

    def stack(self, x: Array) -> ChoiceColumns:
        """The columns of a conditional logit that can give the same logits, and no others."""
        order, n_free = np.argsort(self.is_ordinal, kind="stable"), (~self.is_ordinal).sum()
        columns = np.linalg.qr(self.basis.root[:, order])[0].T @ x[: len(order)]
        generic = (self.places[1:] - self.places[0])[:, None, None] * columns[n_free:]
        available, shape = self.available(x), (self.n_classes, x.shape[1])
        offered = np.ones(shape) if available is None else available
        return ChoiceColumns(columns[:n_free], generic, np.zeros((shape[0], 0, shape[1])), offered)

    def logits(self, coefficients: Array, x: Array) -> Array:
        return self.nominal.logits(self._lift(coefficients), x)

    def largest_norm(self, coefficients: Array) -> float:
        return self.nominal.largest_norm(self._lift(coefficients))

    def scores(self, residuals: Array, x: Array) -> Array:
        scores = self.nominal.scores(residuals, x)
        return scores @ self._axes_for(scores)

    def row_scores(self, residuals: Array, x: Array) -> Array:
        scores = self.nominal.row_scores(residuals, x)
        return self._axes_for(scores).T @ scores

    def information(self, probabilities: Array, weights: Array | None, x: Array) -> Array:
        return self._reduce(self.nominal.information(probabilities, weights, x))

    def grams(self, weights: Array, x: Array) -> Array:
        return self.nominal.grams(weights, x)

    def bound(self, grams: Array, reference: int | None) -> Array:
        return self._reduce(self.nominal.bound(grams, reference))

    def noise(self, x: Array, count: int, rng: np.random.Generator) -> Array:
        """``nominal``'s noise, projected on the subspace and rescaled to its former variance."""
        projected = self.nominal.noise(x, count, rng) @ self._axes
        return projected * np.sqrt(self.nominal.size / self.size)

    def to_user(self, reference: int) -> Kronecker:
        pattern = self._pattern(reference)
        inverse = pattern / (pattern * pattern).sum(axis=0)
        return Kronecker(np.eye(1), (self.nominal.to_user(reference)(self._axes.T) @ inverse).T)

    def from_user(self, reference: int) -> Kronecker:
        whitened = self.nominal.from_user(reference)(self._pattern(reference).T)
        return Kronecker(np.eye(1), (whitened @ self._axes).T)

    @property
    def atoms_to_user(self) -> Array:
        return self.nominal.atoms_to_user

    def to_atoms(self, coefficients: Array, standardised: bool) -> Array:
        return self.nominal.to_atoms(self._lift(coefficients), standardised)

    def from_atoms(self, atoms: Array, standardised: bool) -> Array:
        """Atoms whose slopes do not follow the order are projected on those that do."""
        return self.nominal.from_atoms(atoms, standardised) @ self._axes
