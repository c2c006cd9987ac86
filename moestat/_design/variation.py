"""How the designs respond when one variable of the user's frame changes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from moestat._design import columns as cols
from moestat._design.columns import Columns
from moestat._design.design import Values
from moestat._design.factor import Factor
from moestat._design.spec import Spec
from moestat._utils.arguments import listing, suggestion
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


def check_variable(spec: Spec, name: Any) -> str:
    if not isinstance(name, str) or name not in spec.variables:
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
        result[name] = single.repeat(len(old)).reset_index(drop=True)
    return result


class Variable:
    """One variable, with what the fitting rows show of its range or its levels."""

    def __init__(self, spec: Spec, columns: Columns, name: str) -> None:
        self.name, self._column = name, columns[name]
        self.factors = [f for f in spec.factors.values() if name in f.expression.variables]
        self._numeric = [factor for factor in self.factors if factor.levels is None]
        self.continuous = cols.is_number(self._column) and bool(self._numeric)
        if self.continuous:
            self.low, self.high = self._column.min(), self._column.max()
            self._spread = self.high - self.low

    @property
    def is_dummy(self) -> bool:
        return self.continuous and bool(self._column.isin([0.0, 1.0]).all())

    def settings(self) -> list[tuple[Any, Any]]:
        """Labels and values for each setting that the model tells apart, base level first.

        A number that enters only through bins, as in ``I(x > 0)``, gets one value for
        each bin.
        """
        codes, values = cols.factorize(self._column)
        own = [factor for factor in self.factors if factor.expression.variables == (self.name,)]
        distinct = self._column.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
        if self.continuous or len(own) < len(self.factors) or self._numeric:
            if len(values) > 50:
                raise InputError(
                    f"{self.name!r} has neither a slope nor a few levels in "
                    f"{listing(f.name for f in self.factors)}. Compute that term as a column "
                    "of its own, or list the other variables in variables=."
                )
            return list(zip(values, distinct, strict=True))
        levels = np.array([factor.values({self.name: distinct}) for factor in own])
        firsts = np.unique(levels, axis=1, return_index=True)[1]
        if len(firsts) == len(values):
            return [(values[i], distinct[i]) for i in firsts]
        labels = [
            ", ".join(
                f"{factor.name} = {(factor.levels or ())[code]}"
                for factor, code in zip(own, levels[:, i], strict=True)
            )
            for i in firsts
        ]
        return list(zip(labels, distinct[firsts], strict=True))

    def set_to(self, value: Any, columns: Columns, values: Values) -> dict[str, Array]:
        """The factors' values with this variable at ``value`` in every row."""
        changed = with_values(columns, {self.name: value})
        return {**values, **{factor.name: factor.values(changed) for factor in self.factors}}

    def slopes(self, columns: Columns) -> dict[str, Array]:
        """The derivatives of the numeric factors by this variable."""
        return {factor.name: self._slope(factor, columns) for factor in self._numeric}

    def _slope(self, factor: Factor, columns: Columns) -> Array:
        at = columns[self.name].to_numpy()
        if factor.expression.is_bare:
            return np.ones((1, len(at)))
        # Small against the value too, for logs; and inside the data's range, for splines.
        size = np.where(at == 0, self._spread, np.abs(at))
        step = np.maximum(1e-6 * np.clip(size, 1e-5 * self._spread, self._spread), 1e-14 * size)
        inside = (self.low <= at) & (at <= self.high)

        def quotient(step: Array) -> Array:
            low = np.where(inside, np.maximum(at - step, self.low), at - step)
            high = np.where(inside, np.minimum(at + step, self.high), at + step)
            ends = [factor.values({**columns, self.name: pd.Series(end)}) for end in (low, high)]
            return (ends[1] - ends[0]) / (high - low)

        # Across a jump the quotient doubles as the step halves. A jump has no slope.
        near, far = quotient(step), quotient(2 * step)
        return np.where(np.abs(near) > 1.9 * np.abs(far), 0.0, near)
