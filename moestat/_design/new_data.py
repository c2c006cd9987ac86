"""Rows to predict for, read by the rules that the fitting rows were."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from moestat._design import columns as cols
from moestat._design.groups import Grouping
from moestat._design.request import ArrayColumns, array_columns, has_names
from moestat._design.spec import Rows, Spec
from moestat._design.table import Table, aligned
from moestat._likelihood.sample import Sample
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class NewRows:
    """The whitened designs of the ``complete`` rows among those of ``index``."""

    index: pd.Index
    complete: Array
    z: Array
    x: Array

    @classmethod
    def of_fit(cls, rows: Rows) -> "NewRows":
        sample = rows.sample
        z = rows.in_user_order(sample.to_rows(sample.z))
        return cls(rows.index, np.ones(sample.n_rows, bool), z, rows.in_user_order(sample.x))

    def spread(self, values: Array) -> Array:
        """Results (..., complete rows) as (all rows, ...), NaN for the incomplete."""
        values = np.moveaxis(values, -1, 0)
        if self.complete.all():
            return values
        result = np.full((len(self.index), *values.shape[1:]), np.nan)
        result[self.complete] = values
        return result


def _by_position(array: Any, names: tuple[str | None, ...], what: str) -> pd.DataFrame:
    index = array.index if isinstance(array, pd.DataFrame) else None
    if np.ndim(array) == 1:
        array = np.asarray(array).reshape((1, -1) if len(names) > 1 else (-1, 1))
    given = [column for _, column in array_columns(array, what)]
    if len(given) != len(names):
        raise InputError(
            f"{what} has {len(given)} columns, but the model was fitted with {len(names)}"
            f"{', its constant included' if None in names else ''}."
        )
    columns = {}
    for position, (name, column) in enumerate(zip(names, given, strict=True)):
        if name is not None:
            columns[name] = column.array
        elif (column.dropna() != 1).any():
            raise InputError(f"Column {position} of {what} must be the constant, 1.")
    return pd.DataFrame(columns, index=given[0].index if index is None else index)


def _array_table(arrays: ArrayColumns, exog: Any, exog_gate: Any, wanted: list[str]) -> Table:
    def read(array: Any, names: tuple[str | None, ...], what: str) -> pd.DataFrame:
        own = [name for name in names if name is not None]
        labelled = has_names(array) or (
            isinstance(array, pd.Series) and has_names(array.to_frame().T)
        )
        if labelled:
            frame = Table(array, own).frame.rename(columns=str)
            if arrays.named or all(name in frame for name in own):
                return frame
        return _by_position(array, names, what)

    frame = read(exog, arrays.exog, "exog")
    if exog_gate is not None:
        if arrays.exog_gate is None:
            raise InputError("This model was fitted without exog_gate, so it takes none.")
        gate = read(exog_gate, arrays.exog_gate, "exog_gate")
        if len(gate) != len(frame):
            raise InputError(f"exog_gate has {len(gate)} rows, but exog has {len(frame)}.")
        for name in filter(None, arrays.exog_gate):
            column = cols.plain(Table(gate)[name])
            if name in frame and not cols.plain(Table(frame)[name]).equals(column):
                raise InputError(
                    f"{name!r} is one variable in the fitted model, but exog and exog_gate "
                    "give it different values."
                )
            frame[name] = column.array
    elif any(name not in frame and name not in arrays.exog for name in wanted):
        raise InputError("This model's gate has columns of its own: pass exog_gate= too.")
    return Table(frame)


def read_table(spec: Spec, exog: Any, exog_gate: Any = None) -> Table:
    if spec.arrays is not None:
        return _array_table(spec.arrays, exog, exog_gate, spec.variables)
    if exog_gate is not None:
        raise InputError("A formula model takes the gate's variables from the same frame.")
    return Table(exog, spec.variables)


def _complete_rows(
    table: Table, columns: dict[str, pd.Series], *others: pd.Series
) -> tuple[Array, dict[str, pd.Series]]:
    columns = {name: cols.plain(column) for name, column in columns.items()}
    complete = np.ones(len(table), dtype=bool)
    for column in (*columns.values(), *others):
        complete &= column.notna().to_numpy()
    columns = cols.kept(columns, complete)
    cols.check_no_infinity(columns)
    return complete, columns


def _empty(spec: Spec, table: Table, complete: Array) -> NewRows:
    z, x = (np.zeros((len(design.names), 0)) for design in (spec.gate, spec.experts))
    return NewRows(table.index, complete, z, x)


def read_rows(spec: Spec, table: Table) -> NewRows:
    spec.check_rowwise()
    complete, columns = _complete_rows(table, {name: table[name] for name in spec.variables})
    if not complete.any():
        return _empty(spec, table, complete)
    return NewRows(table.index, complete, *spec.whitened(spec.values(columns), complete.sum()))


def read_sample(
    spec: Spec, table: Table, endog: Any, groups: Any
) -> tuple[NewRows, Sample | None, Array | None]:
    """New rows with their responses: also a sample, and the order that sorts it."""
    spec.check_rowwise()
    spec.response.check_rowwise()
    columns = {name: table[name] for name in spec.variables}
    needed = spec.response.expression.variables
    if endog is not None and len(needed) == 1:
        columns[needed[0]] = aligned(endog, table.index, "endog")
    elif all(name in table for name in needed):
        columns |= {name: table[name] for name in needed}
    else:
        raise InputError(
            f"which='posterior' needs the response: add the column {needed[0]!r}, or pass "
            "endog=. Without it, use which='gate'."
        )
    extras = []
    if spec.n_groups is None and groups is not None:
        raise InputError("This model was fitted without groups, so it takes none.")
    if spec.n_groups is not None:
        groups = spec.groups_name if groups is None else groups
        if groups is None:
            raise InputError("which='posterior' needs each new row's group: pass groups=.")
        extras.append(cols.plain(table.by_name_or_position(groups, "groups")))
    weighted = spec.n_groups is not None and spec.weights_name in table
    if weighted:
        extras.append(cols.plain(table[spec.weights_name]).astype(float))

    complete, columns = _complete_rows(table, columns, *extras)
    if not complete.any():
        return _empty(spec, table, complete), None, None
    values = spec.values(columns)
    new = NewRows(table.index, complete, *spec.whitened(values, complete.sum()))
    z, x, codes = new.z, new.x, spec.response.values(columns)
    order = offsets = weights = None
    if extras:
        grouping = Grouping.of(extras[0][complete])
        grouping.check_gate(spec.gate.factors, values)
        order, offsets = grouping.order, grouping.offsets
        z, x, codes = z[:, order[offsets[:-1]]], x[:, order], codes[order]
        weights = extras[1].to_numpy()[complete][order] if weighted else None
    return new, Sample(x, z, codes, spec.expert_kind, spec.gate_basis, weights, offsets), order
