"""The user's data (a frame, a dict, one row or a matrix), read by column and never changed.

patsy only ever asks for ``data[name]``, so by itself it could not list the columns in a
message, or check that an array from outside the data has the same rows.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from moestat._data import columns as cols
from moestat._utils.errors import InputError, listing, suggestion
from moestat._utils.limits import check_size
from moestat._utils.typing import Array


def _is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def _copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


def as_series(values: Any, what: str) -> pd.Series:
    """A list, an array, or a pandas or Polars column as a pandas Series."""
    if _is_polars(values) and hasattr(values, "columns") and len(values.columns) == 1:
        values = values.to_series()
    if _is_polars(values) and not hasattr(values, "columns"):
        column = values.to_numpy()
        if hasattr(values.dtype, "categories") and type(values.dtype).__name__ == "Enum":
            column = pd.Categorical(column, values.dtype.categories.to_list(), ordered=True)
        elif values.dtype.is_integer() and values.null_count():
            column = pd.array(values.to_list())
        return pd.Series(column, name=values.name or None)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()  # masked entries become None
    shape = np.shape(values)
    if len(shape) == 2 and shape[1] == 1:
        values = np.asarray(values)[:, 0]
    elif len(shape) != 1:
        raise InputError(f"{what} must be one column, with a value per row; got shape {shape}.")
    return values if isinstance(values, pd.Series) else pd.Series(values)


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {
        name: values if np.ndim(values) == 0 else as_series(values, f"Column {name!r}")
        for name, values in data.items()
    }
    series = {name: c for name, c in columns.items() if isinstance(c, pd.Series)}
    if len({len(c) for c in series.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(c)}" for name, c in series.items())
        raise InputError(f"The columns differ in length: {lengths}.")
    indexes = [c.index for c in data.values() if isinstance(c, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise InputError("The columns have different indexes. Put them in one DataFrame first.")
    length = len(next(iter(series.values()))) if series else 1
    index = indexes[0] if indexes else pd.RangeIndex(length)
    return pd.DataFrame(columns | {name: c.array for name, c in series.items()}, index=index)


def _as_frame(data: Any, wanted: Collection[str]) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, pd.Series):
        if list(wanted) == [data.name] and data.name not in data.index:
            return data.to_frame()
        label = 0 if data.name is None else data.name
        return pd.DataFrame([data.to_list()], index=[label], columns=data.index)
    if _is_polars(data) and hasattr(data, "collect"):
        data = data.collect()
    if _is_polars(data) and hasattr(data, "columns"):
        return _from_mapping({name: data[name] for name in data.columns})
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if hasattr(data, "to_pandas"):
        return _as_frame(data.to_pandas(), wanted)
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or (isinstance(data, np.ndarray) and data.dtype.names):
        return pd.DataFrame(data)
    raise InputError(
        "A formula needs named columns: a pandas or Polars DataFrame, or a dict of "
        f"columns. Got {type(data).__name__}."
    )


class DataTable:
    """The data as a frame. A Series is one row, unless its name is the one ``wanted`` variable.

    A ``borrowed`` frame shares memory with the user's arrays, where copy-on-write cannot help.
    """

    def __init__(self, data: Any, wanted: Collection[str] = (), borrowed: bool = False) -> None:
        self._borrowed = borrowed
        self.frame = _as_frame(data, wanted)
        self.index = self.frame.index

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Any) -> bool:
        return name in self.frame.columns

    def __getitem__(self, name: Any) -> pd.Series:
        if name not in self:
            raise self.no_column(name)
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise InputError(f"More than one column is called {name!r}. Rename or drop one.")
        return column.reset_index(drop=True)

    def protects(self, name: Any) -> bool:
        """Whether this column is safe from the user's later edits, while this table exists."""
        return name in self and _copies_on_write() and not self._borrowed

    def snapshot(self, owned: Mapping[str, pd.Series]) -> "DataTable":
        """A table that later edits of the user's data cannot reach.

        Any column may be named later, so all are kept. Nothing is copied if pandas copies
        on write, and otherwise only what is not among the model's ``owned`` copies.
        """
        if _copies_on_write() and not self._borrowed:
            return self
        arrays = {}
        for position, (name, column) in enumerate(self.frame.items()):
            own = owned.get(name)
            if own is not None and len(own) == len(column) and own.dtype == column.dtype:
                arrays[position] = own.array
            else:
                arrays[position] = column.array.copy()
        frame = pd.DataFrame(arrays, index=self.index, copy=False)
        frame.columns = self.frame.columns
        return DataTable(frame)

    def no_column(self, name: Any) -> InputError:
        names = list(self.frame.columns)
        hint = suggestion(name, names)
        texts = [text for text in names if isinstance(text, str)]
        separators = [s for s in ";\t|," if any(s in t and str(name) in t for t in texts)]
        if any(text != text.strip() and text.strip() == name for text in texts):
            hint += " Strip the spaces with data.columns = data.columns.str.strip()."
        elif separators:
            hint = (
                " The file was not split into columns: read it with "
                f"sep={separators[0]!r}, and decimal=',' if it has decimal commas."
            )
        elif any(text.startswith(("\ufeff", "ï»¿")) for text in texts):
            hint += " The file has a byte-order mark: read it with encoding='utf-8-sig'."
        elif name in self.index.names:
            hint = " It is in the index: use data.reset_index()."
        elif any(text.startswith("Unnamed: 1") for text in texts):
            hint += " If the file has a title above its header, read it with skiprows=."
        elif any(str(name) in text and not text.isidentifier() for text in texts):
            hint += ' In a formula, write a name with spaces or symbols as Q("name").'
        return InputError(
            f"The data have no column {name!r}.{hint} The columns are {listing(names)}."
        )

    def has_key(self, name: Any) -> bool:
        return name is not None and (name in self or name in self.index.names)

    def key(self, name: Any) -> pd.Series:
        """A column, or else a level of the index."""
        if name in self or name not in self.index.names:
            return self[name]
        return pd.Series(self.index.get_level_values(name))

    def keys_for(self, values: Any) -> pd.Index | None:
        """Each row's label in the index of ``values``, if that is named after columns here."""
        if not isinstance(values, pd.Series | pd.DataFrame):
            return None
        index = values.index
        if not all(map(self.has_key, index.names)) or not index.is_unique:
            return None
        if index.names == self.index.names and index.equals(self.index):
            return None
        return self._keys(index.names)

    def _keys(self, names: Iterable[Any]) -> pd.Index:
        keys = [self.key(name) for name in names]
        return pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])

    def per_row(self, values: Any, what: str) -> pd.Series:
        """From a value for each row, or from a Series indexed by columns, such as the case."""
        keys = self.keys_for(values)
        if keys is not None:
            return by_label(as_series(values, what), keys, what)
        if (count := len(as_series(values, what))) != len(self):
            raise InputError(
                f"{what} has {count} values, but the data have {len(self)} rows. For a value "
                "per case or group, pass a Series whose index is named after that column."
            )
        return aligned(values, self.index, what)

    def by_name_or_position(self, values: Any, what: str) -> pd.Series:
        """A column given by its name, or by its values as `per_row` takes them."""
        return self[values] if isinstance(values, str) else self.per_row(values, what)

    def subset(self, subset: Any) -> Array:
        """Which rows a mask, or a list of index labels, selects."""
        if isinstance(subset, slice):
            chosen = pd.Series(np.arange(len(self)), self.index).loc[subset]
            return np.isin(np.arange(len(self)), chosen)
        if np.ndim(subset) == 0:
            raise InputError(
                "subset must be a mask such as data['age'] > 30, or a list of index "
                f"labels; got {subset!r}."
            )
        labels = subset if isinstance(subset, pd.Index) else as_series(subset, "subset")
        if pd.api.types.infer_dtype(labels) == "boolean":
            mask = self.per_row(subset, "subset")
            return mask.astype("boolean").to_numpy(dtype=bool, na_value=False)
        labels, index = pd.Index(labels), self.index
        if isinstance(subset, pd.Index) and subset.names != index.names:
            labels = subset
            index = self._keys(subset.names) if all(map(self.has_key, subset.names)) else index
        unknown = labels[~labels.isin(index)]
        if len(unknown):
            raise InputError(f"subset has labels that the index lacks: {listing(unknown, 5)}.")
        if labels.has_duplicates and index.is_unique:
            raise InputError(
                "subset repeats index labels. For a mask of 0s and 1s use .astype(bool); "
                "to repeat rows use freq_weights."
            )
        return np.asarray(index.isin(labels))


def aligned(values: Any, index: pd.Index, what: str) -> pd.Series:
    """One value per row of ``index``, by position. A different index is an error."""
    column = as_series(values, what)
    if len(column) != len(index):
        raise InputError(f"{what} has {len(column)} values, but the data have {len(index)} rows.")
    check_same_index(values, index, what)
    return column.reset_index(drop=True)


def by_label(column: pd.Series, labels: pd.Index, what: str) -> pd.Series:
    """The column's value at each of the labels. It is missing where the label is."""
    places = column.index.get_indexer(labels)
    absent = (places < 0) & labels.to_frame().notna().all(axis=1).to_numpy()
    if absent.any():
        raise InputError(
            f"{what} is matched by {listing(labels.names)}, and has no value for "
            f"{listing(labels[absent].unique(), 5)}. Add them to its index."
        )
    return column.reset_index(drop=True).reindex(places).reset_index(drop=True)


def check_same_index(values: Any, index: pd.Index, what: str) -> None:
    if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(index):
        raise InputError(
            f"{what} has a different index from the data, so its rows may not match. "
            "Reindex it, or pass .to_numpy() to match by position."
        )


def check_same_rows(exog: Any, exog_gate: Any, n_rows: int, n_gate_rows: int) -> None:
    """The two indexes may differ, but may not hold the same labels in different orders."""
    if n_gate_rows != n_rows:
        raise InputError(f"exog_gate has {n_gate_rows} rows, but exog has {n_rows}.")
    labelled = isinstance(exog, pd.DataFrame) and isinstance(exog_gate, pd.Series | pd.DataFrame)
    if labelled and len(exog) == len(exog_gate) and set(exog.index) == set(exog_gate.index):
        check_same_index(exog_gate, exog.index, "exog_gate")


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
