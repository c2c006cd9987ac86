"""Values to JSON and arrays, and back, with no reliance on pandas' or patsy's pickles.

Anything but a JSON scalar or list is an object ``{"t": tag, "v": parts}``. Arrays are
numbered, so that what was shared is shared again after loading.
"""

import datetime
import importlib
import pickle
import sys
from collections.abc import Callable
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from moestat._design.expression import Unavailable
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

_PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"


def _tagged(tag: str, *parts: Any) -> dict[str, Any]:
    return {"t": tag, "v": list(parts)}


def _zone(value: Any) -> str | None:
    return None if value.tzinfo is None else str(value.tzinfo)


def _values_parts(values: Any) -> tuple[Any, ...]:
    """A Series or an Index as a tag and parts, keeping its dtype."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return (
            "categorical",
            np.asarray(values.array.codes),
            dtype.categories,
            bool(dtype.ordered),
        )
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", np.asarray(values.array.tz_convert(None)), str(dtype.tz)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return "numpy", values.to_numpy()
    objects = values.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(objects, skipna=False) == "string" and not values.hasnans:
        codes, labels = pd.factorize(objects)
        return "objects", list(labels), codes, str(dtype)
    return "objects", list(objects), np.arange(len(objects)), str(dtype)


def _objects(items: list[Any], codes: Array, dtype: str) -> Any:
    values = pd.Series(np.fromiter(items, dtype=object, count=len(items))[codes], dtype=object)
    if dtype == "str":  # pandas' default for text, whichever that is here
        return values.infer_objects()
    try:
        return values.astype(dtype)
    except (TypeError, ImportError):  # a dtype that this installation lacks
        return values


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[Array] = []
        # Each object is kept beside its node, so that its id cannot be reused meanwhile.
        self._seen: dict[int, tuple[Any, dict[str, Any]]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if type(value) is np.ndarray and not value.dtype.hasobject:
            self.arrays.append(value)
            self._seen[id(value)] = value, _tagged("array", len(self.arrays) - 1)
            return self._seen[id(value)][1]
        if type(value) is list:
            return [self.encode(item) for item in value]
        if type(value) is dict and all(type(key) is str for key in value):
            return _tagged("record", {key: self.encode(each) for key, each in value.items()})
        tag, *parts = self._parts(value)
        return _tagged(tag, *map(self.encode, parts))

    def _parts(self, value: Any) -> tuple[Any, ...]:
        if isinstance(value, Unavailable):
            return value.saved
        if type(value) is tuple:
            return "tuple", *value
        if type(value) is dict:
            return "dict", list(value), list(value.values())
        if isinstance(value, pd.DataFrame):
            return ("frame", value.index, value.columns, [_Values(c) for _, c in value.items()])
        if isinstance(value, pd.Series):
            return "series", _Values(value), value.index, value.name
        if isinstance(value, pd.RangeIndex):
            return "range", value.start, value.stop, value.step, value.name
        if isinstance(value, pd.MultiIndex):
            value = value.remove_unused_levels()
            return (
                "multi",
                list(value.levels),
                list(map(np.asarray, value.codes)),
                list(value.names),
            )
        if isinstance(value, pd.Index):
            return "index", _Values(value), value.name
        if isinstance(value, _Values):
            return _values_parts(value.values)
        return _scalar_parts(value) or _code_parts(value)


class _Values:
    def __init__(self, values: Any) -> None:
        self.values = values


def _scalar_parts(value: Any) -> tuple[Any, ...] | None:
    if value is pd.NA or value is pd.NaT:
        return ("na" if value is pd.NA else "nat",)
    if isinstance(value, datetime.datetime):
        return "timestamp", value.isoformat(), _zone(value)
    if isinstance(value, datetime.date):
        return "date", value.isoformat()
    if isinstance(value, datetime.timedelta):
        return "timedelta", pd.Timedelta(value).isoformat()
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freqstr
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    return ("decimal", str(value)) if isinstance(value, Decimal) else None


def _code_parts(value: Any) -> tuple[Any, ...]:
    """What a formula took from its caller, and the state of its transforms."""
    if isinstance(value, ModuleType):
        return "module", value.__name__
    kind = type(value)
    if kind.__module__.startswith("patsy.") and hasattr(kind, "memorize_finish"):
        return "transform", kind.__module__, kind.__name__, dict(vars(value))
    import cloudpickle

    try:
        content = cloudpickle.dumps(value, protocol=4)
    except Exception as error:
        raise InputError(
            f"The model uses {value!r}, which cannot be saved ({error}). Move it to a module "
            "that can be imported, or compute the column beforehand."
        ) from error
    # A function with no importable name is saved as bytecode, for this Python alone.
    python = _PYTHON if b"cloudpickle" in content else None
    return "pickle", np.frombuffer(content, dtype=np.uint8), python


def _transform(module: str, name: str, state: dict[str, Any]) -> Any:
    kind = getattr(importlib.import_module(module), name)
    transform = kind.__new__(kind)
    vars(transform).update(state)
    return transform


def _unpickle(content: Array, python: str | None) -> Any:
    if python not in (None, _PYTHON):
        raise ImportError(f"it was saved as bytecode of {python}, and this is {_PYTHON}")
    return pickle.loads(content.tobytes())


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _frame(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(values)), index=pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "frame": _frame,
    "series": lambda values, index, name: values.set_axis(index).rename(name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(
        values, dtype=values.dtype, name=name, tupleize_cols=False
    ),
    "categorical": lambda *parts: pd.Series(pd.Categorical.from_codes(*parts)),
    "zoned": lambda values, zone: pd.Series(values).dt.tz_localize("UTC").dt.tz_convert(zone),
    "numpy": pd.Series,
    "objects": _objects,
    "na": lambda: pd.NA,
    "nat": lambda: pd.NaT,
    "timestamp": _timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "decimal": Decimal,
    "module": importlib.import_module,
    "transform": _transform,
    "pickle": _unpickle,
}


class Decoder:
    def __init__(self, read_array: Callable[[int], Array]) -> None:
        self._read_array = read_array
        self._arrays: dict[int, Array] = {}

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        tag, parts = node["t"], node["v"]
        if tag == "array":
            if parts[0] not in self._arrays:
                self._arrays[parts[0]] = self._read_array(parts[0])
            return self._arrays[parts[0]]
        if tag == "record":
            return {key: self.decode(each) for key, each in parts[0].items()}
        parts = self.decode(parts)
        if tag not in ("module", "pickle"):
            return _BUILDERS[tag](*parts)
        try:
            return _BUILDERS[tag](*parts)
        except Exception as error:  # only predicting needs it, so the rest still loads
            return Unavailable(str(error), (tag, *parts))
