"""Every use of patsy that goes beyond its documented interface.

tests/test_library_assumptions.py checks each assumption against the installed patsy.
"""

import copyreg
import importlib
import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula
from patsy.util import no_pickling

from moestat._utils.typing import Array

Term: TypeAlias = tuple[str, ...]  # factor names; the intercept has none


def pickle_recipe(value: Any) -> Any:
    """How to rebuild one of patsy's objects, which refuse to be pickled. None for others."""
    if getattr(type(value), "__getstate__", None) is not no_pickling:
        return None
    return copyreg.__newobj__, (type(value),), vars(value)  # type: ignore[attr-defined]


class Coding(NamedTuple):
    """The arguments of ``C(x, contrast, levels)``. Each is None if it was not given."""

    contrast: Any
    levels: Any

    @property
    def base(self) -> Any:
        """The base level named in ``Treatment(base)`` or ``Sum(base)``, or else None."""
        return getattr(self.contrast, "reference", getattr(self.contrast, "omit", None))

    def matrix(self, levels: Sequence[Any]) -> Any:
        """The contrast matrix beside an intercept, with a row for each level."""
        return code_contrast_matrix(False, list(levels), self.contrast, patsy.Treatment).matrix


def split_coding(value: Any) -> tuple[Any, Coding | None]:
    """The data and the coding in the result of ``C(...)``. Other values have no coding."""
    is_table = isinstance(value, pd.Series | pd.DataFrame)  # its columns are attributes too
    if is_table or not all(hasattr(value, name) for name in ("data", "contrast", "levels")):
        return value, None
    return value.data, Coding(value.contrast, value.levels)


def binary_operations(formula: str) -> Iterator[tuple[str, list[Term], Any]]:
    """Each ``** * : / -`` in a formula, with the terms on its two sides, or the exponent."""

    def terms(node: Any) -> list[Term]:
        return [tuple(f.code for f in term.factors) for term in Evaluator().eval(node).terms]

    waiting = [parse_formula(formula)]
    while waiting:
        node = waiting.pop()
        waiting += node.args
        if len(node.args) == 2 and node.type in ("**", "*", ":", "/", "-"):
            left, right = node.args
            yield node.type, terms(left), right.token.extra if node.type == "**" else terms(right)


@dataclass(eq=False)
class StandInFactor:
    """Tells patsy a factor's ``levels``, or its ``width`` if numeric, without the data."""

    code: str
    width: int
    levels: Any
    contrast: Any
    origin = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.levels is None:
            return np.zeros((1, self.width))
        return patsy.builtins.C([], self.contrast, self.levels)


def code_columns(
    terms: Sequence[Term], factors: Mapping[str, StandInFactor]
) -> tuple[list[tuple[str, Term, tuple[Array | None, ...], int]], list[str]]:
    """Each block of columns as (term, factors, contrast matrices, width), and the column names."""
    termlist = [patsy.Term([factors[name] for name in term]) for term in terms]
    no_variables = patsy.EvalEnvironment([])
    (info,) = patsy.design_matrix_builders([termlist], lambda: iter([{}]), no_variables)
    blocks = []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            coded = [subterm.contrast_matrices.get(factor) for factor in subterm.factors]
            matrices = tuple(None if c is None else np.array(c.matrix, dtype=float) for c in coded)
            names = tuple(factor.name() for factor in subterm.factors)
            blocks.append((term.name(), names, matrices, subterm.num_columns))
    return blocks, info.column_names


def transform_class(function: Any) -> Any:
    """The class behind a stateful transform such as ``center``. None for other functions."""
    return getattr(function, "__patsy_stateful_transform__", None)


def is_patsy_transform(kind: type) -> bool:
    """Is it one of patsy's own transforms? Their state is a few plain values, and no rows."""
    return kind.__module__.startswith("patsy.") and hasattr(kind, "memorize_finish")


def learn_transform(kind: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    transform = kind()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    # Extended precision differs between machines, so it could not be saved.
    for name, value in vars(transform).items():
        if getattr(value, "dtype", None) == np.longdouble:
            setattr(transform, name, value.astype(float))
    return transform


def transform_state(transform: Any) -> tuple[str, str, dict[str, Any]]:
    """The arguments of `restore_transform`, for one of patsy's own transforms."""
    return type(transform).__module__, type(transform).__name__, dict(vars(transform))


def restore_transform(module: str, name: str, state: dict[str, Any]) -> Any:
    transform = object.__new__(getattr(importlib.import_module(module), name))
    vars(transform).update(state)
    return transform


def spline_width(kind: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> int:
    """About how many columns a spline's arguments ask for. It is 0 for other transforms."""
    if not is_patsy_transform(kind):
        return 0
    given = inspect.signature(kind.memorize_chunk).bind(None, *args, **kwargs).arguments
    sizes = [given.get("df"), given.get("degree"), np.size(given.get("knots", ()))]
    if "args" in given:  # te() takes every product of its arguments' columns
        sizes.append(math.prod(math.prod(np.shape(basis)[1:]) for basis in args))
    return int(max(size or 0 for size in sizes))
