"""Warnings for what is valid, but seldom what was meant."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.columns import Columns
from moestat._formula.factor import Factor
from moestat._formula.patsy_internals import Coding, Term, binary_operations
from moestat._utils.errors import FormulaWarning, LabelWarning, WeightWarning, listing, warn
from moestat._utils.typing import Array


def _arithmetic_mistake(
    operator: str, left: list[Term], right: Any, columns: Columns
) -> str | None:
    """Advice if one of the `binary_operations` on terms was probably meant as arithmetic."""

    def is_measured(name: str) -> bool:
        column = columns.get(name)
        return column is not None and column.dtype.kind in "fiu" and not cols.is_binary(column)

    if operator == "**":
        if len(left) != 1:
            return None
        term = ":".join(left[0])
        return (
            f"{term}**{right} is just {term}. For a power, write I({_product(left[0])}**{right})."
        )
    if operator == "-":
        present = set(map(frozenset, left))
        if not left or not right or present & set(map(frozenset, right)):
            return None
        term = ":".join(right[0])
        return (
            f"'- {term}' does nothing, as there is no such term before it to remove. For a "
            f"difference, write I({_product(left[-1])} - {_product(right[0])})."
        )
    for one, other in ((left, right), (right, left)):
        if len(one) == 1 and (shared := [n for n in one[0] if any(n in t for t in other)]):
            name = shared[0]
            return f"{name}{operator}{name} is just {name}. For a square, write I({name}**2)."
    if operator == "/" and len(left) == len(right) == 1:
        a, b = ":".join(left[0]), ":".join(right[0])
        if is_measured(a) and is_measured(b):
            return f"{a}/{b} stands for {a} + {a}:{b}. For a ratio, write I({a} / {b})."
    return None


def _product(term: Term) -> str:
    return term[0] if len(term) == 1 else f"({' * '.join(term)})"


def warn_of_arithmetic(formulas: Iterable[str], columns: Columns) -> None:
    operations = (operation for formula in formulas for operation in binary_operations(formula))
    mistakes = dict.fromkeys(_arithmetic_mistake(*operation, columns) for operation in operations)
    for mistake in filter(None, mistakes):
        warn(f"In a formula, {mistake}", FormulaWarning)


def _absent_base(
    levels: tuple[Any, ...], coding: Coding, given: pd.Series
) -> tuple[Any, Any] | None:
    """The base level that was asked for and is not used, and the one that is."""
    asked = coding.base
    listed = None if coding.levels is None else list(coding.levels)
    if asked is None:
        is_default = coding.contrast is None and listed is not None and listed[0] not in levels
        return (listed[0], levels[0]) if listed and is_default else None
    if asked in levels or not isinstance(asked, int) or not -len(levels) <= asked < len(levels):
        return None  # the level is present, or patsy refuses it
    # patsy takes an integer that is no level for a position. Warn if it was meant as a level.
    if (asked >= 0 and all(map(cols.looks_numeric, levels))) or given.isin([asked]).any():
        return asked, levels[asked]
    if listed is not None and listed[asked] != levels[asked]:
        return listed[asked], levels[asked]
    return None


def warn_of_coding(factor: Factor, coding: Coding | None, given: Columns) -> None:
    """Warn of a lost base level, or of numbers as levels. ``given`` includes the dropped rows."""
    levels = factor.levels
    if levels is None:
        return
    if coding is not None:
        if base := _absent_base(levels, coding, given[factor.expression.variables[0]]):
            warn(
                f"The base level {base[0]!r} of {factor.name} is not in the rows used, so "
                f"{base[1]!r} takes its place. Name one of {listing(levels)}.",
                FormulaWarning,
            )
    elif factor.expression.is_bare and (reason := cols.numbers_as_levels(levels)):
        warn(
            f"Column {factor.name!r} is taken as a factor with {len(levels):,} levels, but "
            f"{reason}. To keep it as a factor, write C({factor.name}).",
            FormulaWarning,
        )


def warn_of_labels(factors: list[Factor], groups: pd.Index | None) -> None:
    labels = [(listing(factor.expression.variables), factor.levels or ()) for factor in factors]
    found = {
        f"{listing(same)} in {what}": None for what, own in labels for same in cols.lookalikes(own)
    }
    if found:
        warn(
            "These labels differ only in case, outer spaces or Unicode form, and are kept "
            f"apart: {'; '.join(found)}. If they mean the same, clean them with "
            ".str.normalize('NFKC').str.strip().str.lower().",
            LabelWarning,
        )
    # Group IDs are checked only for blanks, as IDs that look alike are often different people.
    if groups is not None:
        labels += [(repr(name), groups.unique(j)) for j, name in enumerate(groups.names)]
    if blank := {what: None for what, own in labels if any(map(cols.is_blank, own))}:
        warn(
            f"Blank text is taken as a label in {', '.join(blank)}. If it means missing, "
            r"replace it: data.replace(r'^\s*$', np.nan, regex=True). Otherwise give it a name.",
            LabelWarning,
        )


def warn_of_weights(weights: Array) -> None:
    """Warn of fractional frequency weights, unless their mean (0.5 to 10) suggests split counts."""
    total, n = weights.sum(), len(weights)
    if (
        not np.allclose(weights, weights.round(), rtol=1e-9, atol=0)
        and not n / 2 <= total <= 10 * n
    ):
        warn(
            f"freq_weights count observations, but these are fractions that add up to {total:,.6g} "
            f"in {n:,} rows. That total is taken as N, so errors, tests and criteria mean little. "
            "Rescale them to counts. For sampling weights, use sampling_weights=.",
            WeightWarning,
        )
