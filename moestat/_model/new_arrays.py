"""New rows for a model made from arrays, matched to the columns that it was fitted with."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from moestat._data import columns as cols
from moestat._data.arrays import (
    ArrayColumns,
    array_columns,
    has_names,
    label_texts,
    recorded_labels,
)
from moestat._data.table import DataTable, check_same_rows
from moestat._model.matching import match_data_columns, without
from moestat._utils.errors import InputError


def _by_position(
    array: Any, names: tuple[str | None, ...], labels: list[str], what: str
) -> pd.DataFrame:
    """``labels`` are those that the array has, if any. They are checked against ``names``."""
    if np.ndim(array) == 1:
        array = np.asarray(array).reshape((1, -1) if len(names) > 1 else (-1, 1))
    columns = [column for _, column in array_columns(array, what)]
    constant = names.index(None) if None in names else None
    known = without(names, constant)
    given = without(labels, constant) if len(labels) == len(names) else known
    matched = match_data_columns(known, given, columns, constant, what)
    index = array.index if isinstance(array, pd.DataFrame) else columns[0].index
    return pd.DataFrame({n: c.array for n, c in zip(known, matched, strict=True)}, index=index)


def _by_label(
    array: Any, names: tuple[str | None, ...], labels: tuple[str, ...], what: str
) -> pd.DataFrame | None:
    """Match to a fitted frame whose ``labels`` were not all text. None if labels cannot tell."""
    if isinstance(array, patsy.DesignMatrix) and (found := recorded_labels(array)):
        array = pd.DataFrame(np.asarray(array), columns=list(found))
    if isinstance(array, pd.Series) and len(names) > 1:
        array = array.to_frame().T
    if not isinstance(array, pd.DataFrame):
        return None
    given = DataTable(array.set_axis(label_texts(array.columns), axis=1))
    pairs = {name: label for name, label in zip(names, labels, strict=True) if name is not None}
    absent = [label for label in pairs.values() if label not in given]
    # The labels 0, 1, 2, ... may only mean that an array was put in a frame.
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


def array_table(arrays: ArrayColumns, exog: Any, exog_gate: Any, wanted: list[str]) -> DataTable:
    """``exog`` and ``exog_gate`` as one table, which must have the ``wanted`` variables."""

    def read(array: Any, names: tuple[str | None, ...], what: str) -> pd.DataFrame:
        own = [name for name in names if name is not None]
        labels = arrays.labels if what == "exog" else arrays.gate_labels
        if labels is not None and (found := _by_label(array, names, labels, what)) is not None:
            return found
        is_named_row = isinstance(array, pd.Series) and has_names(array.to_frame().T)
        if not (has_names(array) or is_named_row):
            return _by_position(array, names, [], what)
        frame = DataTable(array, own).frame.rename(columns=str)
        if arrays.named or all(name in frame for name in own):
            return frame
        return _by_position(array, names, list(frame.columns), what)

    if exog is None and arrays.exog_gate is not None:
        return DataTable(read(exog_gate, arrays.exog_gate, "exog_gate"))
    frame = pd.DataFrame() if exog is None else read(exog, arrays.exog, "exog")
    if exog_gate is not None:
        if arrays.exog_gate is None:
            raise InputError("This model was fitted without exog_gate, so it takes none.")
        gate = read(exog_gate, arrays.exog_gate, "exog_gate")
        check_same_rows(exog, exog_gate, len(frame), len(gate))
        for name in filter(None, arrays.exog_gate):
            column = cols.plain(DataTable(gate)[name])
            if name in frame and not cols.plain(DataTable(frame)[name]).equals(column):
                raise InputError(
                    f"{name!r} is one variable in the fitted model, but exog and exog_gate "
                    "give it different values."
                )
            frame[name] = column.array
    elif any(name not in frame and name not in arrays.exog for name in wanted):
        raise InputError("This model's gate has columns of its own: pass exog_gate= too.")
    return DataTable(frame)
