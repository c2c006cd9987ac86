"""The columns on which the learnt prior is independent, and the term that each belongs to.

A term's columns are residualised on its marginal terms (``a`` and ``b`` for ``a:b``, and ``a`` for
its square) and then whitened. So the prior ignores origins, units and the coding of factors.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from moestat._utils.typing import Array

# A term that keeps less of its variance than this, once residualised, is left at that scale.
_LEAST_VARIANCE = 1e-14


class ColumnTerm(NamedTuple):
    """The term of a column. One term is marginal to another if its ``factors`` are a subset.

    A factor is a variable with a count, so that a square holds its variable's first and second.
    """

    name: str
    factors: frozenset[tuple[str, int]]

    @classmethod
    def of(cls, name: str, variables: Iterable[str]) -> "ColumnTerm":
        """The term that is the product of ``variables``, which may repeat."""
        powers = Counter(variables).items()
        return cls(
            name, frozenset((variable, i) for variable, power in powers for i in range(power))
        )


@dataclass(frozen=True, eq=False)
class PriorColumns:
    """``matrix`` takes whitened coefficients to those of the prior's columns.

    ``terms`` has the term of each row of ``matrix``. A term with no factors is an intercept.
    """

    matrix: Array
    terms: tuple[ColumnTerm, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(term.name for term in self.terms))

    @cached_property
    def intercepts(self) -> frozenset[str]:
        return frozenset(term.name for term in self.terms if not term.factors)

    @cached_property
    def membership(self) -> Array:
        """(rows, names), with 1 where a row of ``matrix`` belongs to a name."""
        place = {name: j for j, name in enumerate(self.names)}
        return np.eye(len(place))[[place[term.name] for term in self.terms]]

    def form(self, precisions: Array) -> Array:
        """The matrix of the sum of squares, with a precision for each of `names`."""
        return (self.matrix.T * (self.membership @ precisions)) @ self.matrix

    def squares(self, coefficients: Array) -> Array:
        """Whitened coefficients (n, c, size) to each name's sum of squares over c: (n, names)."""
        n, count, size = coefficients.shape
        own = (coefficients.reshape(n * count, size) @ self.matrix.T) ** 2
        return own.reshape(n, count, len(self.matrix)).sum(axis=1) @ self.membership

    def pulls(self, coefficients: Array) -> Array:
        """Half the gradient of `squares` at coefficients (c, size): (names, c * size)."""
        own = self.membership.T[:, None] * (coefficients @ self.matrix.T)
        return (own @ self.matrix).reshape(len(self.names), coefficients.size)

    def for_logits(self, form: Array) -> "PriorColumns":
        """These columns in each of several logits, whose sum of squares has the matrix ``form``."""
        root = np.linalg.cholesky(form).T if form.size else form
        return PriorColumns(np.kron(root, self.matrix), self.terms * len(form))


def _places(terms: Sequence[ColumnTerm], term: ColumnTerm) -> tuple[list[int], list[int]]:
    """The columns of a term, and those of its marginal terms."""
    own = [j for j, other in enumerate(terms) if other == term]
    return own, [j for j, other in enumerate(terms) if other.factors < term.factors]


def within_design(root: Array, terms: tuple[ColumnTerm, ...]) -> PriorColumns:
    """The prior's columns for one design, from its `Basis.root`.

    For a lone numeric column this is standardising it.
    """
    columns = np.empty_like(root)
    for term in dict.fromkeys(terms):
        own, marginal = _places(terms, term)
        columns[:, own] = np.linalg.qr(root[:, marginal + own])[0][:, len(marginal) :]
    return PriorColumns(np.linalg.inv(columns), terms)


def side_by_side(*parts: PriorColumns) -> PriorColumns:
    terms = tuple(term for part in parts for term in part.terms)
    return PriorColumns(block_diag(*(part.matrix for part in parts)), terms)


def across_designs(
    prior: PriorColumns, gram: Array, first: int, n_slots: int, n_specific: int, n_gapped: int
) -> PriorColumns:
    """Residualise and whiten the terms of a choice model that `within_design` cannot.

    These involve the specific columns, which begin at ``first`` and are so far only standardised.
    ``gram`` is the covariance within cases of the whitened columns. A specific term is whitened
    alike in the ``n_specific`` of the ``n_slots`` that have it, so that its alternatives'
    coefficients have the same prior.

    The first ``n_gapped`` columns are attributes that an opt-out lacks. They are residualised on
    the constants too, or their gap from its 0 would count as spread.
    """
    given = np.linalg.inv(prior.matrix)
    columns, terms = given.copy(), prior.terms
    for term in dict.fromkeys(terms):
        own, marginal = _places(terms, term)
        is_specific = own[0] >= first
        is_lone = len(own) == n_specific and not any(terms[j].factors for j in marginal)
        is_done = max(marginal, default=-1) < (n_gapped if own[0] < n_gapped else first)
        if is_lone if is_specific else is_done:
            continue
        block, lower = given[:, own], given[:, marginal]
        if marginal:
            overlap = lower.T @ gram
            block = block - lower @ np.linalg.lstsq(overlap @ lower, overlap @ block, rcond=None)[0]
        by_slot = block.reshape(len(block), n_specific if is_specific else 1, -1).swapaxes(0, 1)
        spread = (by_slot.swapaxes(1, 2) @ gram @ by_slot).sum(axis=0)
        # A standardised column in every slot has this total variance within cases.
        values, vectors = np.linalg.eigh(spread / (1 - 1 / n_slots if is_specific else 1))
        whitened = by_slot @ (vectors / np.sqrt(np.maximum(values, _LEAST_VARIANCE)))
        columns[:, own] = np.hstack(list(whitened))
    return PriorColumns(np.linalg.inv(columns), terms)
