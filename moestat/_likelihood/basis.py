"""The three coordinate systems of a design: the user's, standardised and whitened.

The ridge and the dendrogram are defined on standardised columns. The solver works on
whitened ones (uncorrelated, mean square 1), where a coefficient's length is the root
mean square of its logit however collinear the user's columns are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, solve_triangular

from moestat._likelihood.heavy_tails import as_shares, robust_weights
from moestat._likelihood.prior_columns import ColumnTerm, PriorColumns, within_design
from moestat._likelihood.row_blocks import slices
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Basis:
    """``standardised = (x - mean) / scale = root.T @ whitened``.

    ``terms`` gives each column's term, where they are known.
    """

    mean: Array
    scale: Array
    root: Array
    intercept: int | None
    terms: tuple[ColumnTerm, ...] = ()

    @classmethod
    def identity(cls, p: int) -> "Basis":
        """For coefficients that are applied to the user's columns as they stand."""
        return cls(np.zeros(p), np.ones(p), np.eye(p), None)

    @cached_property
    def to_standard(self) -> Array:
        """Whitened coefficients to standardised ones."""
        return solve_triangular(self.root, np.eye(len(self.root))) if self.root.size else self.root

    @cached_property
    def standard_to_user(self) -> Array:
        matrix = np.diag(1 / self.scale)
        if self.intercept is not None:
            matrix[self.intercept] -= self.mean / self.scale
        return matrix

    @cached_property
    def to_user(self) -> Array:
        return self.standard_to_user @ self.to_standard

    @cached_property
    def from_user(self) -> Array:
        matrix = np.diag(self.scale)
        if self.intercept is not None:
            matrix[self.intercept] += self.mean
        return self.root @ matrix

    @cached_property
    def ridge(self) -> Array:
        """R such that ``b @ R @ b``, for whitened b, sums the squared standardised coefficients."""
        return self.to_standard.T @ self.to_standard

    @cached_property
    def prior(self) -> PriorColumns:
        """The columns of the learnt prior, which needs ``terms``."""
        assert len(self.terms) == len(self.root)
        return within_design(self.root, self.terms)

    def whiten(self, x: Array) -> Array:
        """Whiten the (p, N) columns ``x`` in place."""
        for rows in slices(x.shape[1], 3 * len(x)):
            block = x[:, rows]
            block[:] = self.whiten_change(block - self.mean[:, None])
        return x

    def whiten_change(self, change: Array) -> Array:
        """Whiten differences or derivatives of columns, so without subtracting the mean."""
        return (self.to_standard.T / self.scale) @ change


# Keeps QR blocks long, as each is factorised together with the triangle from earlier ones.
_QR_WIDTH = 32


# A standardised column is dependent if its residual on the earlier ones is smaller than this.
_RANK_TOLERANCE = 1e-7


class DependentColumns(Exception):
    """Column ``column`` is a linear combination of the columns ``others``.

    ``redundant`` has it and every later column that depends on those before it.
    """

    def __init__(self, column: int, others: list[int], redundant: list[int]) -> None:
        super().__init__(column, others, redundant)
        self.column, self.others, self.redundant = column, others, redundant


def _completed(root: Array) -> tuple[Array, list[int]]:
    """The triangle with a unit row added for each dependent column, and those columns."""
    redundant: list[int] = []
    for j in range(len(root)):
        if not abs(root[j, j]) > _RANK_TOLERANCE:
            redundant.append(j)
            rows = np.vstack([root[j:, j:], np.eye(1, len(root) - j)])
            root = root.copy()
            root[j:, j:] = qr(rows, mode="raw", check_finite=False)[1]
    return root, redundant


def find_basis(
    x: Array, weights: Array | None, intercept: int | None, allow_dependent: bool = False
) -> Basis:
    """The basis of the (p, N) columns ``x``; raises `DependentColumns` if there is none.

    With ``allow_dependent`` the basis is still invertible, and the whitened columns are dependent.
    The caller must then hold enough coefficients fixed to determine the rest.
    """
    p, n = x.shape
    share = as_shares(weights, n)
    mean, scale = np.zeros(p), np.ones(p)
    for j, column in enumerate(x):
        if j == intercept:
            continue
        # Scaled by the largest value first, so that squares neither overflow nor vanish.
        size = max(column.max(), -column.min())
        if size == 0:
            continue
        unit = column / size
        if intercept is not None:
            centre = unit @ share
            mean[j] = centre * size
            unit -= centre
            if np.ptp(unit) < 1e-14:
                scale[j] = size
                continue
        unit *= unit
        scale[j] = size * np.sqrt(unit @ share)

    root = np.zeros((p, p))
    for rows in slices(n, min(3 * p, _QR_WIDTH)):
        block = (x[:, rows] - mean[:, None]) / scale[:, None] * np.sqrt(share[rows])
        root = qr(np.hstack([root.T, block]).T, overwrite_a=True, mode="raw", check_finite=False)[1]

    full, redundant = _completed(root)
    if redundant and not allow_dependent:
        j = redundant[0]
        recipe = solve_triangular(root[:j, :j], root[:j, j]) if j else np.zeros(0)
        raise DependentColumns(j, np.flatnonzero(np.abs(recipe) > 1e-6).tolist(), redundant)
    return Basis(mean, scale, full * np.sign(full.diagonal())[:, None], intercept)


def find_robust_basis(
    x: Array, weights: Array | None, intercept: int | None, allow_dependent: bool = False
) -> Basis:
    """As `find_basis`, with the outlying rows of heavy-tailed columns discounted.

    The rank is also checked without the discounts, as the likelihood has none.
    """
    basis, robust = find_basis(x, weights, intercept, allow_dependent), robust_weights(x, weights)
    return basis if robust is weights else find_basis(x, robust, intercept, allow_dependent)
