"""A design: which products of factors make its columns. patsy chooses the coding.

The products are formed here, not by ``build_design_matrices``, which takes raw data and an
unpicklable ``DesignInfo``. Starting from the factors' values lets the gate and the experts
share them, and lets a marginal effect put a factor's derivative in its place.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy

from moestat._data.columns import Values, check_finite
from moestat._formula.factor import Factor
from moestat._formula.patsy_internals import StandInFactor, Term, code_columns
from moestat._formula.syntax_tree import multiplied_variables
from moestat._likelihood.basis import Basis
from moestat._likelihood.prior_columns import ColumnTerm
from moestat._likelihood.products import row_products
from moestat._utils.errors import InputError
from moestat._utils.limits import check_size
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Part:
    """Adjacent columns of one term. Numeric factors have None for a contrast matrix."""

    term: str
    factors: tuple[str, ...]
    contrasts: tuple[Array | None, ...]
    width: int

    def build(self, values: Values) -> Array | float:
        product = None
        for name, contrast in zip(self.factors, self.contrasts, strict=True):
            block = values[name] if contrast is None else contrast.T[:, values[name]]
            product = block if product is None else row_products(block, product)
        return 1.0 if product is None else product


@dataclass(frozen=True, eq=False)
class Design:
    """``powers`` lists the (column, exponent) pairs that follow the parts' columns."""

    parts: tuple[Part, ...]
    names: tuple[str, ...]
    powers: tuple[tuple[int, int], ...] = ()

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.factors))

    @property
    def terms(self) -> list[str]:
        """Each column's term."""
        terms = [part.term for part in self.parts for _ in range(part.width)]
        return terms + [terms[column] for column, _ in self.powers]

    def column_terms(self, read_powers: bool = True) -> tuple[ColumnTerm, ...]:
        """Each column's term, with the variables that it is a product of."""
        terms: list[ColumnTerm] = []
        for part in self.parts:
            names = multiplied_variables(part.factors) if read_powers else part.factors
            terms += [ColumnTerm.of(part.term, names)] * part.width
        return (*terms, *(terms[column] for column, _ in self.powers))

    def described(self, basis: Basis) -> Basis:
        """The basis, with a record of the term of each of these columns."""
        return replace(basis, terms=self.column_terms())

    @property
    def intercept(self) -> int | None:
        return next((place.start for part, place in self._slices() if not part.factors), None)

    def _slices(self) -> list[tuple[Part, slice]]:
        ends = np.cumsum([part.width for part in self.parts]).tolist()
        return [(p, slice(end - p.width, end)) for p, end in zip(self.parts, ends, strict=True)]

    def build(self, values: Values, n: int) -> Array:
        """The (p, n) columns."""
        x = np.empty((len(self.names), n))
        with np.errstate(over="ignore", invalid="ignore"):
            for part, place in self._slices():
                x[place] = part.build(values)
            for row, (column, exponent) in enumerate(self.powers, len(x) - len(self.powers)):
                x[row] = x[column] ** exponent
        return x

    def only(self, terms: Iterable[Term]) -> "Design":
        """The design with just the columns of these terms."""
        assert not self.powers
        wanted = {":".join(term) for term in terms}
        kept = [pair for pair in self._slices() if pair[0].term in wanted]
        names = (name for _, place in kept for name in self.names[place])
        return Design(tuple(part for part, _ in kept), tuple(names))

    def with_intercept(self) -> "Design":
        """The design with an intercept as its last column."""
        assert not self.powers
        return Design((*self.parts, Part("Intercept", (), (), 1)), (*self.names, "Intercept"))

    def is_linear_in(self, factor: str) -> bool:
        """Is the numeric factor in no product and no power?"""
        return not self.powers and all(
            len(part.factors) == 1 for part in self.parts if factor in part.factors
        )

    def derivative(self, values: Values, slopes: Values, x: Array) -> Array:
        """The derivative of the columns ``x``, given those of some numeric factors."""
        change = np.zeros_like(x)
        for part, place in self._slices():
            for name in part.factors:
                if name in slopes:
                    change[place] += part.build({**values, name: slopes[name]})
        for row, (column, exponent) in enumerate(self.powers, len(x) - len(self.powers)):
            change[row] = exponent * x[column] ** (exponent - 1) * change[column]
        return change

    def raised(self, degree: int, values: Values) -> "Design":
        """The design with powers of each numeric column added, up to ``degree``.

        A column with d distinct values has no independent power beyond d - 1.
        """
        if degree == 1:
            return self
        highest = {}
        for part, place in self._slices():
            if any(contrast is None for contrast in part.contrasts):
                for column, numbers in enumerate(np.atleast_2d(part.build(values)), place.start):
                    highest[column] = min(degree, len(np.unique(numbers)) - 1)
        check_size(sum(highest.values()), f"degree={degree}")
        powers = [
            (column, exponent)
            for exponent in range(2, max(highest.values(), default=0) + 1)
            for column in highest
            if exponent <= highest[column]
        ]
        names = [
            self.names[c] if ":" not in self.names[c] else f"({self.names[c]})" for c, _ in powers
        ]
        names = [f"{name}^{exponent}" for name, (_, exponent) in zip(names, powers, strict=True)]
        return replace(self, names=(*self.names, *names), powers=tuple(powers))


def code_terms(
    terms: Sequence[Term], factors: Mapping[str, Factor], contrasts: Mapping[str, Any]
) -> Design:
    """The design that patsy would build for these terms."""
    for term in terms:
        sizes = (len(factors[name].levels or ()) - 1 for name in term)
        least = math.prod(max(size, factors[n].width) for size, n in zip(sizes, term, strict=True))
        check_size(least, f"The term {':'.join(term)}")
    stand_ins = {n: StandInFactor(n, f.width, f.levels, contrasts[n]) for n, f in factors.items()}
    try:
        blocks, names = code_columns(terms, stand_ins)
    except (patsy.PatsyError, ValueError) as error:
        levels = [f"{n} has {f.levels}" for n, f in factors.items() if contrasts[n] is not None]
        raise InputError(
            f"A factor could not be coded: {error}. In the rows used, {'; '.join(levels)}."
        ) from error
    return Design(tuple(Part(*block) for block in blocks), tuple(names))


def plain_design(terms: Sequence[Term], constant: str) -> Design:
    """The design of an array. It keeps the order of the columns, which patsy would sort."""
    names = tuple(":".join(term) if term else constant for term in terms)
    pairs = zip(names, terms, strict=True)
    return Design(tuple(Part(name, term, (None,) * len(term), 1) for name, term in pairs), names)


def build(design: Design, values: Values, n: int) -> Array:
    x = design.build(values, n)
    for name, column in zip(design.names, x, strict=True):
        check_finite(column, f"Column {name!r}", "Rescale its variables: it overflows.")
    return x
