"""Values to JSON and arrays, and back, with no reliance on pandas' or patsy's pickles.

Anything but a JSON scalar or list is an object ``{"t": tag, "v": parts}``. Arrays are
numbered, so that what was shared is shared again after loading.
"""

import datetime
import enum
import importlib
import pkgutil
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from moestat._formula.patsy_internals import is_patsy_transform, restore_transform, transform_state
from moestat._formula.user_code.pickling import Unavailable
from moestat._storage import pickles
from moestat._utils.typing import Array


@dataclass(frozen=True)
class UserObject:
    """An object of the user's that a term reads. ``what`` is its name in messages.

    ``holds_rows`` marks one with rows in a file without data. Only its importable name is saved.
    """

    value: Any
    what: str
    holds_rows: bool


@dataclass(frozen=True)
class _Pickled:
    value: Any


class _NotPlainError(Exception):
    """Only a pickle can hold some part of this value."""


def _tagged(tag: str, *parts: Any) -> dict[str, Any]:
    return {"t": tag, "v": list(parts)}


def _zone(zone: datetime.tzinfo | None) -> Any:
    """The time zone's name if it can be rebuilt from that, or else the zone itself."""
    with suppress(Exception):  # each library of zones has its own error
        if zone is not None and pd.DatetimeTZDtype(tz=str(zone)) == pd.DatetimeTZDtype(tz=zone):
            return str(zone)
    return zone


def _dtype(dtype: Any) -> Any:
    with suppress(TypeError, ValueError, NotImplementedError):
        if pd.api.types.pandas_dtype(str(dtype)) == dtype:
            return str(dtype)
    return dtype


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
        return "zoned", np.asarray(values.array.tz_convert(None)), _zone(dtype.tz)
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", values.array.left, values.array.right, dtype.closed
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", values.array.asi8, values.array.freqstr
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return "numpy", values.to_numpy()
    objects = values.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(objects, skipna=False) == "string" and not values.hasnans:
        codes, labels = pd.factorize(objects)
        if (labels[codes] == objects).all():  # pandas reads text only as far as a null
            return "objects", list(labels), codes, _dtype(dtype)
    # Factorize by identity, as 1, 1.0 and True are equal but must stay distinct.
    ids = np.fromiter(map(id, objects), dtype=np.uint64, count=len(objects))
    codes = pd.factorize(ids)[0]
    return "objects", list(objects[np.unique(codes, return_index=True)[1]]), codes, _dtype(dtype)


def _objects(items: list[Any], codes: Array, dtype: Any) -> Any:
    values = pd.Series(np.fromiter(items, dtype=object, count=len(items))[codes], dtype=object)
    if isinstance(dtype, str) and dtype == "str":  # pandas' default for text, whichever it is
        return values.infer_objects()
    try:
        return values.astype(dtype)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return values  # this installation lacks the dtype


class Encoder:
    def __init__(self, plain_only: bool = False) -> None:
        self.arrays: list[Array] = []
        self._plain_only = plain_only
        # Each object is kept beside its node, so that its id cannot be reused meanwhile.
        self._seen: dict[int, tuple[Any, dict[str, Any]]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, UserObject):
            return self._user_object(value)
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
            return _tagged("record", {key: self.encode(item) for key, item in value.items()})
        tag, *parts = self._parts(value)
        node = _tagged(tag, *map(self.encode, parts))
        if tag == "label":  # a zone or the like may recur in every row
            self._seen[id(value)] = value, node
        return node

    def _user_object(self, user_object: UserObject) -> Any:
        """Encoded part by part if it is all plain data, or else as a single pickle."""
        value = user_object.value
        if isinstance(value, Unavailable) and user_object.holds_rows:
            return _tagged("absent")
        if not user_object.holds_rows:
            with suppress(_NotPlainError, RecursionError):
                Encoder(plain_only=True).encode(value)
                return self.encode(value)
        parts = pickles.pack(value, user_object.what, user_object.holds_rows)
        return _tagged("pickle", *map(self.encode, parts))

    def _other_parts(self, value: Any) -> tuple[Any, ...]:
        kind = type(value)
        if isinstance(value, ModuleType):
            return "module", value.__name__
        if is_patsy_transform(kind):
            return "transform", *transform_state(value)
        if self._plain_only:
            raise _NotPlainError
        if isinstance(value, _Pickled):
            return "pickle", *pickles.pack(value.value, f"The label {value.value!r}", False)
        # Each label is saved with a substitute, for use where its class cannot be restored.
        if isinstance(value, enum.Enum):
            import_path = f"{kind.__module__}:{kind.__qualname__}.{value.name}"
            substitute = value.value if isinstance(value, int | str) else str(value)
            return "label", _Pickled(value), substitute, import_path
        if isinstance(value, datetime.tzinfo):
            return "label", _Pickled(value), "UTC"
        return "label", _Pickled(value), tuple(value) if isinstance(value, tuple) else str(value)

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
            timed = isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex)
            return "index", _Values(value), value.name, value.freqstr if timed else None
        if isinstance(value, _Values):
            return _values_parts(value.values)
        return _scalar_parts(value) or self._other_parts(value)


class _Values:
    def __init__(self, values: Any) -> None:
        self.values = values


def _scalar_parts(value: Any) -> tuple[Any, ...] | None:
    if value is pd.NA or value is pd.NaT:
        return ("na" if value is pd.NA else "nat",)
    if isinstance(value, enum.Enum):
        return None
    if isinstance(value, np.generic):
        return "scalar", np.asarray(value)
    if type(value) is bytes:
        return "bytes", value.hex()
    if isinstance(value, pd.Timestamp):
        return "timestamp", value.isoformat(), _zone(value.tzinfo), value.unit
    if isinstance(value, datetime.datetime):
        return "datetime", value.replace(tzinfo=None).isoformat(), value.tzinfo, value.fold
    if isinstance(value, datetime.date):
        return "date", value.isoformat()
    if isinstance(value, pd.Timedelta):
        return "timedelta", value.to_timedelta64()
    if isinstance(value, datetime.timedelta):
        return "duration", value.days, value.seconds, value.microseconds
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freqstr
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    return ("decimal", str(value)) if isinstance(value, Decimal) else None


def _timestamp(text: str, zone: Any, unit: str | None = None) -> pd.Timestamp:
    moment = pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)
    return moment if unit is None else moment.as_unit(unit)


def _index(values: pd.Series, name: Any, freq: str | None = None) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    if freq is not None:
        with suppress(ValueError):  # a custom calendar cannot be rebuilt from its name
            index.freq = freq
    return index


def _label(pickled: Any, substitute: Any, import_path: str | None = None) -> Any:
    """The label or its substitute. An imported enum's member is preferred, to match new data."""
    if import_path is not None and import_path.split(":")[0] in sys.modules:
        with suppress(AttributeError, ValueError):
            if isinstance(member := pkgutil.resolve_name(import_path), enum.Enum):
                return member
    return substitute if isinstance(pickled, Unavailable) else pickled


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
    "index": _index,
    "intervals": lambda *parts: pd.Series(pd.arrays.IntervalArray.from_arrays(*parts)),
    "periods": lambda ordinals, freq: pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=freq)),
    "scalar": lambda array: array[()],
    "bytes": bytes.fromhex,
    "datetime": lambda text, zone, fold: datetime.datetime.fromisoformat(text).replace(
        tzinfo=datetime.UTC if isinstance(zone, str) else zone, fold=fold
    ),
    "duration": datetime.timedelta,
    "label": _label,
    "absent": lambda: Unavailable("it was left out of a file without data", ("absent",)),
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
    "transform": restore_transform,
    "pickle": pickles.unpack,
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
            return {key: self.decode(item) for key, item in parts[0].items()}
        parts = self.decode(parts)
        if tag not in ("module", "pickle"):
            return _BUILDERS[tag](*parts)
        try:
            return _BUILDERS[tag](*parts)
        except Exception as error:  # only predicting needs it, so the rest still loads
            return Unavailable(str(error), (tag, *parts))
