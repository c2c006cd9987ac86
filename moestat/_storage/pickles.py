"""The user's functions and objects, which only a pickle can hold.

Each is saved by value, with the variables that it reads. One from the user's own module is also
saved by its importable name, for use under another Python or if its value cannot be saved.
"""

import importlib
import io
import pickle
import pickletools
import pkgutil
import sys
from contextlib import suppress
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from moestat._formula.user_code.pickling import (
    CachedFunction,
    CodePickler,
    classes_unchanged,
    holds_bytecode,
    imported,
    is_library,
)
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"


class _ByName(CodePickler):
    """Pickles the model's copy of a module, function or class as an import of the original."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is SimpleNamespace and getattr(value, "__name__", "") in sys.modules:
            return importlib.import_module, (value.__name__,)
        if (
            isinstance(value, FunctionType | type | CachedFunction)
            and value.__module__ != "__main__"
        ):
            original = imported(value)
            same = getattr(original, "__code__", None) is getattr(value, "__code__", None)
            if type(original) is type(value) and same and not is_library(value.__module__):
                return pkgutil.resolve_name, (f"{value.__module__}:{value.__qualname__}",)
        return super().reducer_override(value)


def _dumps(value: Any, pickler: type[CodePickler]) -> bytes:
    file = io.BytesIO()
    pickler(file, protocol=4).dump(value)
    pickle.loads(file.getvalue())
    return file.getvalue()


def _parts(content: bytes) -> tuple[Array, str | None]:
    """The pickle as an array, and the version of Python that it needs, if any."""
    return np.frombuffer(content, dtype=np.uint8), PYTHON if holds_bytecode(content) else None


def _is_name_only(content: bytes) -> bool:
    """Is this the import of one name, with no object or arguments beside it?"""
    texts = [arg for op, arg, _ in pickletools.genops(content) if "UNICODE" in op.name]
    return len(texts) == 3 and texts[1] in ("resolve_name", "import_module")


def pack(value: Any, what: str, holds_rows: bool) -> tuple[Any, ...]:
    """The arguments of `unpack`. ``what`` names the value in messages."""
    by_name = None
    with suppress(Exception):
        by_name = _dumps(value, _ByName)
    if holds_rows:
        if by_name is not None and _is_name_only(by_name):
            return _parts(by_name)
        raise InputError(
            f"{what} holds rows of data, or a table too large to tell, so it cannot be saved "
            "without data. Compute the column beforehand, or let the term read only the few "
            "numbers that it needs (a mean, say, and not the frame); or save with the data."
        )
    try:
        by_value = _dumps(value, CodePickler)
    except Exception as error:
        if by_name is not None:
            return _parts(by_name)
        raise InputError(
            f"{what} cannot be saved ({error}). Move it to a module that can be imported, or "
            "compute the column beforehand."
        ) from error
    if by_name is None or by_name == by_value or _parts(by_name)[1]:
        return _parts(by_value)
    return *_parts(by_value), _parts(by_name)[0]


def unpack(content: Array, python: str | None, by_name: Array | None = None) -> Any:
    try:
        if python not in (None, PYTHON):
            raise ImportError(f"it was saved as bytecode of {python}, and this is {PYTHON}")
        with classes_unchanged():
            return pickle.loads(content.tobytes())
    except Exception:
        if by_name is None:
            raise
        return pickle.loads(by_name.tobytes())
