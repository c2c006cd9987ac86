"""The levels of a variable for discrete changes: the values that the model tells apart."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.columns import Columns
from moestat._formula.factor import Factor
from moestat._formula.patsy_internals import split_coding
from moestat._utils.errors import InputError, listing
from moestat._utils.limits import MANY_VALUES
from moestat._utils.typing import Array

# A term of several variables is tried at this many values of one, in this many rows.
_TRIED_VALUES, _TRIED_ROWS = 1000, 200


class Level(NamedTuple):
    """``value`` is a column of one row, so that it keeps its type and can be missing."""

    label: Any
    value: pd.Series


def repeated(value: pd.Series, n: int) -> pd.Series:
    return value.repeat(n).reset_index(drop=True)


def distinct_values(column: pd.Series) -> pd.Series:
    """The distinct values in the order of their levels, then a missing value if there is one."""
    if cols.is_number(column):
        return pd.Series(np.unique(column.to_numpy()))
    codes, labels = cols.factorize(column)
    firsts = np.unique(np.where(codes < 0, len(labels), codes), return_index=True)[1]
    return column.iloc[firsts].reset_index(drop=True)


def _label(value: Any) -> Any:
    return "missing" if value is None or pd.isna(value) is True else cols.factorize([value])[1][0]


def as_levels(values: pd.Series, order: Sequence[int] | Array) -> list[Level]:
    return [Level(_label(values.iloc[i]), values.iloc[[i]]) for i in order]


def _named_base(factor: Factor, columns: Columns) -> int | None:
    """The code of the base level that ``C(...)`` chooses, if it chooses one."""
    if factor.levels is None or factor.expression.is_bare:
        return None
    coding = split_coding(factor.expression.evaluate(columns))[1]
    if coding is None:
        return None
    if coding.contrast is not None:
        matrix = coding.matrix(factor.levels)
        zero = np.flatnonzero(~matrix.any(axis=1))
        if len(zero) == 1 and np.isin(matrix, [0, 1]).all():
            return int(zero[0])
    return None if coding.levels is None else 0


def _single_variable_keys(factors: list[Factor], name: str, values: pd.Series) -> list[Array]:
    """Sort keys from terms of this variable alone. A base that the formula names sorts first."""
    named, others = [], []
    for factor in factors:
        keys = np.atleast_2d(factor.values({name: values}))
        base = _named_base(factor, {name: values})
        if base is None:
            others += list(keys)
        else:
            named.append(np.where(keys[0] == base, -1, keys[0]))
    return named + others


def _joint_key(factor: Factor, name: str, values: pd.Series, columns: Columns) -> Array:
    """A sort key from a term of several variables. Values tie if it is equal in sampled rows."""
    n, rng = len(columns[name]), np.random.default_rng(0)
    rows = rng.choice(n, min(n, _TRIED_ROWS), replace=False)
    own = {other: columns[other] for other in factor.expression.variables}
    tried = cols.take(own, np.tile(rows, len(values))) | {name: repeated(values, len(rows))}
    found = np.atleast_2d(factor.values(tried)).reshape(-1, len(values), len(rows))
    by_value = found.swapaxes(0, 1).reshape(len(values), -1)
    patterns, codes = np.unique(by_value, axis=0, return_inverse=True)
    return np.argsort(np.argsort(np.abs(patterns).sum(axis=1), kind="stable"))[codes.ravel()]


def _bins(keys: list[Array]) -> list[Array]:
    """Groups of positions with equal keys, in the order of the keys."""
    order = np.lexsort(keys[::-1])
    changed = np.logical_or.reduce([np.diff(key[order]) != 0 for key in keys])
    return np.split(order, np.flatnonzero(changed) + 1)


def _bin_label(factors: list[Factor], name: str, values: pd.Series, members: Array) -> str:
    first = values.iloc[members[:1]].reset_index(drop=True)
    if all(f.expression.variables == (name,) and f.width == 1 for f in factors):
        found = [(f, f.values({name: first}).item()) for f in factors]
        return ", ".join(
            f"{f.name} = {f'{value + 0.0:.12g}' if f.levels is None else f.levels[value]}"
            for f, value in found
        )
    low, high = (_label(values.iloc[i]) for i in members[[0, -1]])
    if len(members) == 1:
        return str(low)
    low, high = (f"{end:.6g}" if isinstance(end, float) else end for end in (low, high))
    return f"{low} to {high}" if (np.diff(members) == 1).all() else f"like {low}"


def find_levels(factors: list[Factor], name: str, columns: Columns) -> list[Level]:
    """The levels, base first. A number that enters only through steps has a level per step."""
    values, n = distinct_values(columns[name]), len(columns[name])
    own = [factor for factor in factors if factor.expression.variables == (name,)]
    joint = [factor for factor in factors if factor not in own]
    numeric = any(factor.levels is None for factor in factors)
    too_many = InputError(
        f"{name!r} has neither a slope nor a few levels in {listing(f.name for f in factors)}. "
        "Compute that term as a column of its own, or use the variable without its steps."
    )
    # A few labels in a numeric or joint term each keep a level. Otherwise values that give the
    # same terms are pooled.
    stepped = numeric and cols.is_number(values)
    if (joint or numeric) and not stepped and len(values) <= MANY_VALUES:
        keys = _single_variable_keys([f for f in own if f.levels is not None], name, values)
        return as_levels(values, np.lexsort([np.arange(len(values)), *keys[::-1]]))

    if joint and len(values) > _TRIED_VALUES:
        values = values.iloc[np.linspace(0, len(values) - 1, _TRIED_VALUES).astype(int)]
        values = values.reset_index(drop=True)
    keys = _single_variable_keys(own, name, values)
    keys += [_joint_key(f, name, values, columns) for f in joint]
    bins = _bins(keys)
    most = max([MANY_VALUES, *(len(factor.levels or ()) for factor in own)])
    if (joint or numeric) and len(bins) > most:
        raise too_many
    for members in bins if joint else ():
        ends = [{**columns, name: repeated(values.iloc[[i]], n)} for i in members[[0, -1]]]
        if not all(np.array_equal(f.values(ends[0]), f.values(ends[1])) for f in joint):
            if len(values) > MANY_VALUES:
                raise too_many
            return as_levels(values, range(len(values)))
    if len(bins) == len(values):
        return as_levels(values, [members[0] for members in bins])
    return [Level(_bin_label(factors, name, values, m), values.iloc[m[:1]]) for m in bins]
