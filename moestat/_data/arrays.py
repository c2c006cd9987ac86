"""The columns of a matrix or a frame that is given in place of a formula."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from moestat._data import columns as cols
from moestat._data.table import DataTable
from moestat._utils.errors import InputError
from moestat._utils.limits import check_size


@dataclass(frozen=True)
class ArrayColumns:
    """The variable in each column of ``exog`` and ``exog_gate``; None for the constant.

    ``constant`` is the constant's name, and ``named`` says whether ``exog`` had text labels.
    ``labels`` and ``gate_labels`` are the `recorded_labels` of the two.
    """

    exog: tuple[str | None, ...]
    exog_gate: tuple[str | None, ...] | None
    constant: str
    named: bool
    labels: tuple[str, ...] | None = None
    gate_labels: tuple[str, ...] | None = None


def has_names(array: Any) -> bool:
    names = [array.name] if isinstance(array, pd.Series) else getattr(array, "columns", [])
    names = getattr(array, "column_names", names) if hasattr(array, "to_pandas") else names
    return any(isinstance(name, str) for name in names) or isinstance(array, Mapping)


def label_texts(labels: pd.Index) -> tuple[str, ...]:
    return tuple(str(cols.plain_label(label)) for label in labels)


def label_order(array: Any, width: int) -> list[int]:
    """The order in which columns with no names are numbered: a frame's by sorted label."""
    if isinstance(array, pd.DataFrame) and not has_names(array) and array.columns.is_unique:
        with suppress(TypeError):
            return array.columns.argsort().tolist()
    return list(range(width))


def recorded_labels(array: Any) -> tuple[str, ...] | None:
    """The labels of a patsy matrix, or of a frame if they are distinct and not all text."""
    if isinstance(array, patsy.DesignMatrix) and hasattr(array, "design_info"):
        return tuple(array.design_info.column_names)
    if not isinstance(array, pd.DataFrame) or all(isinstance(n, str) for n in array.columns):
        return None
    return label_texts(array.columns) if array.columns.is_unique else None


def array_columns(array: Any, what: str) -> list[tuple[str, pd.Series]]:
    """The columns of a frame or a matrix, each with its name as text."""
    if isinstance(array, pd.Series):
        frame = array.to_frame()
    elif has_names(array) or isinstance(array, pd.DataFrame):
        frame = DataTable(array).frame
    else:
        try:
            masked = isinstance(array, np.ma.MaskedArray)
            matrix = array.astype(float).filled(np.nan) if masked else np.asarray(array)
        except ValueError as error:
            raise InputError(f"{what} must be a matrix with rows of one length.") from error
        if matrix.ndim not in (1, 2):
            raise InputError(
                f"{what} must be a dense matrix with a row per observation; got "
                f"{type(array).__name__} with shape {matrix.shape}."
            )
        frame = pd.DataFrame(matrix, copy=False)
    check_size(frame.shape[1], what)
    return [(str(name), column.reset_index(drop=True)) for name, column in frame.items()]
