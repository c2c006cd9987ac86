"""Which rows are dropped for a missing value. Fitting rows and new rows follow one rule."""

from collections.abc import Callable, Iterable

import numpy as np

from moestat._data import columns as cols
from moestat._data.columns import Columns
from moestat._formula.expression import Expression
from moestat._utils.typing import Array


def _lost(
    expressions: Iterable[Expression], columns: Columns, batches: Callable[[Array], list[Array]]
) -> dict[str, Array]:
    """``batches`` maps a (variables, n) mask of missing values to the rows to evaluate together."""
    missing = {name: column.isna().to_numpy() for name, column in columns.items()}
    lost: dict[str, Array] = {}
    for expression in expressions:
        masks = np.array([missing[name] for name in expression.variables])
        no_value = np.asarray(masks.any(axis=0))
        if no_value.any() and not expression.is_bare:
            own = {name: columns[name] for name in expression.variables}
            for rows in batches(masks):
                no_value[rows] = expression.rows_without_value(cols.take(own, rows))
        for name in expression.variables:
            lost[name] = lost.get(name, False) | (no_value & missing[name])
    return missing | lost


def lost_in_fitting(
    expressions: Iterable[Expression], columns: Columns, chosen: Array
) -> dict[str, Array]:
    """For each column, the rows dropped because it is missing. Only ``chosen`` are evaluated."""
    return _lost(expressions, columns, lambda _: [np.flatnonzero(chosen)] if chosen.any() else [])


def lost_in_new_rows(expressions: Iterable[Expression], columns: Columns) -> dict[str, Array]:
    """As `lost_in_fitting`, but rows are evaluated in sets that miss the same variables.

    If no fitting row missed x, nothing showed that ``x.fillna(x.mean())`` reads other rows.
    Within such a set it finds no x to average, so the row gets no prediction.
    """

    def by_pattern(masks: Array) -> list[Array]:
        rows = np.flatnonzero(masks.any(axis=0))
        patterns = np.unique(masks[:, rows], axis=1, return_inverse=True)[1].ravel()
        return [rows[patterns == pattern] for pattern in range(patterns.max() + 1)]

    return _lost(expressions, columns, by_pattern)
