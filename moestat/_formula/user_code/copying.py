"""A private copy of what a formula takes from its caller, functions included.

`copy.deepcopy` shares functions, classes and modules, and with them every variable that
they read. So the copy is made by the pickler that saves models, and loaded at once. A library's
functions and classes, and what cannot be copied (a lock, an open file), are shared.
A *fingerprint* of the term's values then shows whether something that is shared has changed.
"""

import abc
import enum
import functools
import io
import pickle
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from moestat._data.columns import Columns
from moestat._formula.patsy_internals import pickle_recipe, split_coding
from moestat._formula.user_code.pickling import (
    CachedFunction,
    CodePickler,
    imported,
    is_compiled,
    is_library,
    mentioned_names,
)
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

_MOST_COPIED_BYTES = 2**25
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _is_shared(value: Any) -> bool:
    """Should the copy use this very object? It may raise an error, which also means yes."""
    if isinstance(value, ModuleType):
        return is_library(value.__name__)
    if isinstance(value, FunctionType | CachedFunction):
        return is_library(value.__module__) and imported(value) is value
    if isinstance(value, type):
        # Instances of a class of labels must still equal those in the user's columns.
        is_label = value.__eq__ is not object.__eq__ and value.__hash__ is not None
        is_plain = type(value) in (type, abc.ABCMeta) and "__slots__" not in vars(value)
        is_error = issubclass(value, BaseException)
        is_users = not (is_library(value.__module__) or is_compiled(value))
        return not is_users or is_label or is_error or not is_plain
    if type(value) in (CellType, MethodType, property, staticmethod, classmethod):
        return False  # cloudpickle takes these apart
    if isinstance(value, str | bytes | int | float | enum.Enum | np.dtype | io.IOBase):
        return True
    # A copy with a finaliser would close what the original still uses.
    if type(value) is object or hasattr(value, "__del__"):
        return True
    if isinstance(value, pd.DataFrame | pd.Series) or type(value) is np.ndarray:
        return isinstance(value, np.ndarray) and value.nbytes > _MOST_COPIED_BYTES
    # Try the first steps of loading, so that an object which fails them spoils no other's copy.
    make, arguments, *_ = pickle_recipe(value) or value.__reduce_ex__(4)
    blank = make(*arguments)
    getattr(blank, "__setstate__", None)
    return blank is value


class _Copier(CodePickler):
    """Pickles the user's code by value, and hands shared objects straight to the loader."""

    def __init__(self, code: str) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, protocol=4)
        self._handed_over: dict[int, Any] = {}
        # Of a module or a large frame, only the variables or columns that the code mentions
        # are copied. Each entry is the original, its copy, and the names that are done.
        self._partial: list[tuple[Any, Any, set[Any]]] = []
        self._mentioned = set(re.findall(r"\w+", code))

    def copy(self, value: Any) -> Any:
        self.dump(value)
        places = []
        while pending := [
            (source, target, done, name)
            for source, target, done in self._partial
            for name in self._mentioned.intersection(source) - done
        ]:
            for source, target, done, name in pending:
                done.add(name)
                self.dump(source[name])
                places.append((target, name))
        self._file.seek(0)
        loader = _Loader(self._file)
        loader.handed_over = self._handed_over
        result = loader.load()
        for target, name in places:
            target[name] = loader.load()
        return result

    def _hand_over(self, value: Any) -> Any:
        """Pass the object to the loader as it is, without pickling it."""
        self._handed_over[id(value)] = value
        return value

    def _ready_made(self, result: Any) -> Any:
        """A pickle recipe that loads as ``result`` itself."""
        return self._hand_over(lambda: result), ()

    def persistent_id(self, value: Any) -> int | None:
        if id(value) in self._handed_over or isinstance(value, np.generic):
            return id(self._hand_over(value))
        if isinstance(value, dict):  # its keys may be compared by identity
            self._handed_over.update({id(k): k for k in value if not isinstance(k, str | int)})
        elif isinstance(value, str) and not value.startswith("__"):
            self._mentioned.add(value)
        return None

    def reducer_override(self, value: Any) -> Any:
        try:
            if _is_shared(value):
                return self._ready_made(value)
        except Exception:  # an object may refuse to be pickled in any way
            return self._ready_made(value)
        if isinstance(value, FunctionType):
            names = (
                set()
                if is_library(value.__globals__.get("__name__"))
                else mentioned_names(value.__code__)
            )
            self._mentioned |= names
            return self.function_copy(value, self._mentioned if "globals" in names else names)
        if isinstance(value, type):
            # The markers in a dataclass's fields are compared by identity.
            self._hand_over(vars(value).get("__dataclass_fields__"))
            return self.class_copy(value)
        if isinstance(value, CachedFunction):
            cache = functools.lru_cache(**value.cache_parameters())
            return self._hand_over(cache), (value.__wrapped__,)
        if isinstance(value, ModuleType):
            module = SimpleNamespace(__name__=value.__name__)
            skipped = {*vars(ModuleType("")), "__builtins__", "__path__"}
            self._partial.append((vars(value), vars(module), skipped))
            return self._ready_made(module)
        if isinstance(value, pd.DataFrame | pd.Series):
            large = np.sum(value.memory_usage()) > _MOST_COPIED_BYTES
            table = value.copy(deep=not large)
            if large and not _COPIES_ON_WRITE and value.ndim == 2:
                self._partial.append((value, table, set()))
            return self._ready_made(table)
        if type(value) is np.ndarray:
            return self._ready_made(value.copy())
        return super().reducer_override(value)


class _Loader(pickle.Unpickler):
    handed_over: dict[int, Any]

    def persistent_load(self, key: int) -> Any:
        return self.handed_over[key]


def private_copy(value: Any, code: str) -> Any:
    """A copy of ``value`` for the expression ``code`` to use, or ``value`` if none can be made."""
    try:
        return _Copier(code).copy(value)
    except Exception:  # the term's fingerprint still shows any later change
        return value


Evaluate: TypeAlias = Callable[[Columns], Any]
_N_ROWS = 64


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """``answer`` summarises the term's values on ``columns``, which are ``invented`` or real rows.

    The fields' names are keys in saved files.
    """

    columns: dict[str, pd.Series]
    invented: bool
    answer: Array

    def agrees(self, evaluate: Evaluate) -> bool:
        answer = _answer(evaluate, self.columns)
        if answer is None:
            return False
        # Loose enough for the last digits to differ between machines.
        close = np.abs(answer[:2] - self.answer[:2]) <= 1e-9 * self.answer[1]
        return bool(close.all() and answer[2] == self.answer[2])

    def check(self, evaluate: Evaluate, code: str) -> None:
        if not self.agrees(evaluate):
            raise InputError(
                f"The term {code} no longer gives the values that it gave when the model was "
                "made: its function, or something that the function reads, has changed. Put "
                "that back as it was, or make and fit the model again."
            )


def _answer(evaluate: Evaluate, columns: Columns) -> Array | None:
    """A weighted sum, the same of absolute values, and a checksum of labels or missing values."""
    try:
        values = np.asarray(split_coding(evaluate(columns))[0]).ravel()
    except Exception:
        return None
    if values.dtype.kind not in "biuf":
        labels = [None if pd.isna(value) is True else _text(value) for value in values.tolist()]
        return np.array([0.0, 0.0, zlib.crc32(ascii(labels).encode())])
    finite = np.isfinite(values)
    terms = np.where(finite, values, 0) * (2 + np.sin(np.arange(len(values))))
    return np.array([terms.sum(), np.abs(terms).sum(), zlib.crc32(finite.tobytes())], dtype=float)


def _text(label: Any) -> str:
    return str(label).split(" at 0x")[0]  # an address differs between sessions


def _invented_values(column: pd.Series, shift: int) -> pd.Series:
    """Values spread like the column's own, which disclose no row."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    values = values[np.isfinite(values)]
    shares = np.linspace(0, 1, 9)
    # The steps are irrational, so that none falls on a quantile, which is some row's value.
    quantiles = np.quantile(values, shares) if len(values) else shares
    steps = np.roll(np.arange(_N_ROWS) + 2**-0.5, 23 * shift) / _N_ROWS
    grid = np.interp(steps, shares, quantiles)
    return pd.Series(grid if (values % 1).any() else grid.round(), name=column.name).astype(
        float if column.hasnans else column.dtype
    )


def _real_values(column: pd.Series) -> pd.Series:
    rows = np.linspace(0, len(column) - 1, _N_ROWS).astype(int)
    return column.iloc[rows].reset_index(drop=True)


def take_fingerprint(evaluate: Evaluate, columns: Columns) -> Fingerprint | None:
    """The term's fingerprint, or None if its values are not repeatable, as when it adds noise."""
    trials = [({name: _real_values(column) for name, column in columns.items()}, False)]
    if all(column.dtype.kind in "biuf" for column in columns.values()):
        grids = {
            name: _invented_values(c, shift) for shift, (name, c) in enumerate(columns.items())
        }
        trials.insert(0, (grids, True))
    for values, invented in trials:
        answer = _answer(evaluate, values)
        if answer is not None and (found := Fingerprint(values, invented, answer)).agrees(evaluate):
            return found
    return None
