"""How the designs respond when one variable of the user's frame changes."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.columns import Columns, Values
from moestat._inference.effects.derivatives import Slopes, slopes
from moestat._inference.effects.factor_levels import Level, as_levels, find_levels, repeated
from moestat._inference.effects.term_function import TermFunction, sample_rows
from moestat._model.spec import Spec
from moestat._utils.arguments import listing, suggestion
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


def check_not_of_opt_out(spec: Spec, name: Any) -> None:
    if spec.opt_out is not None and name in (f"{spec.opt_out}.{v}" for v in spec.variables):
        raise InputError(
            f"There is no {name!r}, as the opt-out has no attributes. Name another alternative's, "
            "or the variable alone."
        )


def check_variable(spec: Spec, name: Any) -> str:
    if not isinstance(name, str) or name not in spec.variables:
        check_not_of_opt_out(spec, str(name))
        raise InputError(
            f"{name!r} is not a variable of the model.{suggestion(name, spec.variables)} "
            f"Its variables are {listing(spec.variables)}."
        )
    return name


def with_values(columns: Columns, changes: Mapping[str, Any]) -> dict[str, pd.Series]:
    """The columns, with each changed variable at one value in every row."""
    result = dict(columns)
    for name, value in changes.items():
        old = columns[name]
        if np.ndim(value) or pd.isna(value):
            raise InputError(f"{name!r} must be set to one value; got {value!r}.")
        if isinstance(old.dtype, pd.CategoricalDtype) and value in old.cat.categories:
            single = pd.Series([value], dtype=old.dtype)
        else:
            single = cols.plain(pd.Series([value]))
        result[name] = repeated(single, len(old))
    return result


class Variable:
    """One variable, with what the fitting rows show of its range or its levels."""

    def __init__(self, spec: Spec, columns: Columns, name: str) -> None:
        self.name, self._columns, self._column = name, columns, columns[name]
        self.factors = [f for f in spec.factors.values() if name in f.expression.variables]
        self._bare = any(factor.expression.is_bare for factor in self.factors)
        self._is_number = (
            cols.is_number(self._column)
            and any(factor.levels is None for factor in self.factors)
            and bool(self._column.notna().any())
        )

    @cached_property
    def _terms(self) -> list[TermFunction]:
        terms = [factor for factor in self.factors if not factor.expression.is_bare]
        if not terms:
            return []
        sample = sample_rows(self._column)
        return [TermFunction(factor, self.name, self._columns, sample) for factor in terms]

    @cached_property
    def has_range(self) -> bool:
        """Is it a number for which the model can take any value between the rows' own?"""
        return self._is_number and all(term.exists_between for term in self._terms)

    @cached_property
    def has_slope(self) -> bool:
        """Does the design change continuously with it, and not only in steps?"""
        return self.has_range and (self._bare or not all(term.is_flat for term in self._terms))

    @property
    def is_dummy(self) -> bool:
        return self._is_number and bool(self._column.dropna().isin([0.0, 1.0]).all())

    @property
    def jumping_terms(self) -> list[str]:
        return [term.factor.name for term in self._terms if term.jumps]

    def levels(self) -> list[Level]:
        """Each level that the model tells apart, base level first."""
        if self.is_dummy and self.has_slope:
            return as_levels(pd.Series([0.0, 1.0]), range(2))
        return find_levels(self.factors, self.name, self._columns)

    def set_to(self, value: pd.Series, columns: Columns, values: Values) -> dict[str, Array]:
        """The factors' values with this variable at one `Level`'s value in every row."""
        changed = {**columns, self.name: repeated(value, len(columns[self.name]))}
        return {**values, **{factor.name: factor.values(changed) for factor in self.factors}}

    def slopes(self, columns: Columns, values: Values) -> dict[str, Slopes]:
        """The derivatives of the numeric factors by this variable."""
        found = {
            term.factor.name: slopes(term, columns, values[term.factor.name])
            for term in self._terms
            if term.factor.levels is None
        }
        if self._bare:
            n = len(columns[self.name])
            none = np.zeros(n, dtype=bool)
            found[self.name] = Slopes(np.broadcast_to(1.0, (1, n)), none, none, none)
        return found
