"""Rows to predict for, read by the rules that the fitting rows were."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from moestat._design import columns as cols
from moestat._design.factor import Factor
from moestat._design.gaps import missing_rows
from moestat._design.groups import Grouping, read_groups
from moestat._design.matching import check_given_columns
from moestat._design.missing import lost_in_new_rows
from moestat._design.request import (
    ArrayColumns,
    array_columns,
    has_names,
    label_texts,
    other_labels,
)
from moestat._design.spec import Rows, Spec, build
from moestat._design.table import Table, aligned, check_not_shuffled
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


def _by_label(
    array: Any, names: tuple[str | None, ...], labels: tuple[str, ...], what: str
) -> pd.DataFrame | None:
    """A frame or a row whose labels are not text, or None if it is to go by position."""
    if isinstance(array, patsy.DesignMatrix) and (found := other_labels(array)):
        array = pd.DataFrame(np.asarray(array), columns=list(found))
    if isinstance(array, pd.Series) and len(names) > 1:
        array = array.to_frame().T
    if not isinstance(array, pd.DataFrame):
        return None
    given = Table(array.set_axis(label_texts(array.columns), axis=1))
    pairs = {name: label for name, label in zip(names, labels, strict=True) if name is not None}
    absent = [label for label in pairs.values() if label not in given]
    # Default labels may only mean that an array was put in a frame.
    unlabelled = array.columns.equals(pd.RangeIndex(len(names)))
    if (unlabelled and set(labels) != set(given.frame.columns)) or (absent and has_names(array)):
        return None
    if absent:
        raise InputError(
            f"{what} lacks the column {absent[0]}, which the model was fitted with. Relabel "
            "its columns, or pass .to_numpy() to match by position."
        )
    columns = {name: given[label].array for name, label in pairs.items()}
    return pd.DataFrame(columns, index=array.index)


def _array_table(arrays: ArrayColumns, exog: Any, exog_gate: Any, wanted: list[str]) -> Table:
    def read(array: Any, names: tuple[str | None, ...], what: str) -> pd.DataFrame:
        own = [name for name in names if name is not None]
        labels = arrays.labels if what == "exog" else arrays.gate_labels
        if labels is not None and (found := _by_label(array, names, labels, what)) is not None:
            return found
        labelled = has_names(array) or (
            isinstance(array, pd.Series) and has_names(array.to_frame().T)
        )
        if labelled:
            frame = Table(array, own).frame.rename(columns=str)
            if arrays.named or all(name in frame for name in own):
                return frame
            if len(frame.columns) == len(names):
                pairs = zip(frame.columns, names, strict=True)
                check_given_columns(own, [label for label, name in pairs if name], what)
        return _by_position(array, names, what)

    if exog is None and arrays.exog_gate is not None:
        return Table(read(exog_gate, arrays.exog_gate, "exog_gate"))
    frame = pd.DataFrame() if exog is None else read(exog, arrays.exog, "exog")
    if exog_gate is not None:
        if arrays.exog_gate is None:
            raise InputError("This model was fitted without exog_gate, so it takes none.")
        check_not_shuffled(exog, exog_gate)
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


def _needed(spec: Spec, only: str | None) -> dict[str, Factor]:
    """The factors of the ``"gate"`` or of the ``"experts"``; of both for None."""
    names = spec.factors if only is None else getattr(spec, only).factors
    return {name: spec.factors[name] for name in names}


def _variables(factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.expression.variables))


def read_table(spec: Spec, exog: Any, exog_gate: Any = None, only: str | None = None) -> Table:
    wanted = _variables(_needed(spec, only).values())
    if spec.arrays is not None:
        return _array_table(spec.arrays, exog, exog_gate, wanted)
    if exog_gate is not None:
        raise InputError("A formula model takes the gate's variables from the same frame.")
    return Table(exog, wanted)


def _complete_rows(
    table: Table, factors: Iterable[Factor], columns: dict[str, pd.Series], *others: Any
) -> tuple[Array, dict[str, pd.Series]]:
    columns = {name: cols.plain(column) for name, column in columns.items()}
    complete = np.ones(len(table), dtype=bool)
    lost = lost_in_new_rows([factor.expression for factor in factors], columns)
    for rows in (*lost.values(), *map(missing_rows, others)):
        complete &= ~rows
    columns = cols.kept(columns, complete)
    cols.check_no_infinity(columns)
    return complete, columns


def _empty(spec: Spec, table: Table, complete: Array) -> NewRows:
    z, x = (np.zeros((len(design.names), 0)) for design in (spec.gate, spec.experts))
    return NewRows(table.index, complete, z, x)


def read_rows(spec: Spec, table: Table, only: str | None = None) -> NewRows:
    """With ``only`` the ``"gate"`` or the ``"experts"``, the other's design is left as zeros."""
    factors = _needed(spec, only)
    for factor in factors.values():
        factor.check_rowwise()
    given = {name: table[name] for name in _variables(factors.values())}
    complete, columns = _complete_rows(table, factors.values(), given)
    n = int(complete.sum())
    if not n:
        return _empty(spec, table, complete)
    values = {name: factor.values(columns) for name, factor in factors.items()}
    if only is None:
        return NewRows(table.index, complete, *spec.whitened(values, n))
    halves = {"gate": (spec.gate, spec.gate_basis), "experts": (spec.experts, spec.expert_basis)}
    z, x = (
        basis.whiten(build(design, values, n)) if half == only else np.zeros((len(design.names), n))
        for half, (design, basis) in halves.items()
    )
    return NewRows(table.index, complete, z, x)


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
        if groups is None and isinstance(spec.groups_name, tuple):
            groups = pd.concat([table[name] for name in spec.groups_name], axis=1)
            groups = groups.set_axis(table.index)
        groups = spec.groups_name if groups is None else groups
        if groups is None:
            raise InputError("which='posterior' needs each new row's group: pass groups=.")
        extras.append(read_groups(groups, table))
    weighted = spec.n_groups is not None and spec.weights_name in table
    if weighted:
        extras.append(cols.plain(table[spec.weights_name]).astype(float))

    factors = [spec.response, *spec.factors.values()]
    complete, columns = _complete_rows(table, factors, columns, *extras)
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
