"""Telling the user's code from a library's, and pickling it. All use of cloudpickle is here.

tests/test_library_assumptions.py checks each assumption against the installed cloudpickle.
"""

import functools
import os
import re
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.metadata import distributions
from pathlib import Path
from types import CodeType, FunctionType, MethodDescriptorType, WrapperDescriptorType
from typing import Any

import cloudpickle
from cloudpickle.cloudpickle import (
    _DYNAMIC_CLASS_TRACKER_BY_CLASS,
    _DYNAMIC_CLASS_TRACKER_LOCK,
    _dynamic_class_reduce,
)

from moestat._formula.patsy_internals import pickle_recipe

CachedFunction = type(functools.cache(len))
# These are libraries even in a source tree or a frozen application, which records no installation.
_OWN_LIBRARIES = {"moestat", "cloudpickle", "numpy", "pandas", "patsy", "scipy", "statsmodels"}
_IMMUTABLE_TYPE = 1 << 8  # in a type's __flags__; a class statement never sets it
_LIBRARY_FOLDERS = tuple(
    os.path.join(folder, "")
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
)


@dataclass(frozen=True)
class Unavailable:
    """Stands in for a ``saved`` object of the user's that this process could not restore."""

    reason: str
    saved: Any


@functools.cache
def _installed_in(folder: Path) -> set[str]:
    """The files and folders that an installer put in this one, as `pip install --target` does."""
    records = (package.read_text("RECORD") or "" for package in distributions(path=[str(folder)]))
    return {re.split("[/,]", line)[0] for record in records for line in record.splitlines()}


@functools.cache
def _is_installed(file: str) -> bool:
    if file.startswith(_LIBRARY_FOLDERS) or file.endswith(tuple(EXTENSION_SUFFIXES)):
        return True
    path = Path(file)
    return any(
        part.name in ("site-packages", "dist-packages") or part.name in _installed_in(part.parent)
        for part in (path, *path.parents)
    )


def is_compiled(kind: type) -> bool:
    """Is the type an extension's, whatever module it names? A copy would lack its memory layout."""
    return bool(kind.__flags__ & _IMMUTABLE_TYPE) or any(
        isinstance(member, MethodDescriptorType | WrapperDescriptorType)
        and member.__objclass__ is kind
        for member in vars(kind).values()
    )


def is_library(module: str | None) -> bool:
    """Is the module installed code, which is never copied, as opposed to the user's own?"""
    if module == "__main__" or module not in sys.modules:
        return False
    if module.split(".")[0] in _OWN_LIBRARIES:
        return True
    if file := getattr(sys.modules[module], "__file__", None):
        return _is_installed(file)
    return module.split(".")[0] in sys.stdlib_module_names


def imported(value: Any) -> Any:
    """What importing a function or class by its own module and name gives now, or None."""
    module = sys.modules.get(getattr(value, "__module__", ""))
    parts = value.__qualname__.split(".")
    return functools.reduce(lambda owner, name: getattr(owner, name, None), parts, module)


def code_blocks(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of each lambda, comprehension or function inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_blocks(constant)


def mentioned_names(code: CodeType) -> set[str]:
    """The global variables and attributes in the code, and the words in its strings."""
    blocks = list(code_blocks(code))
    texts = [c for block in blocks for c in block.co_consts if isinstance(c, str)]
    return {*texts, *re.findall(r"\w+", " ".join(texts))}.union(*(b.co_names for b in blocks))


_PICKLED_CLASSES: ContextVar[dict[type, dict[str, Any]]] = ContextVar("pickled_classes")
_restoring = threading.RLock()  # or one thread could take another's copies for the originals


class CodePickler(cloudpickle.Pickler):
    """Also pickles patsy's objects, and cached functions without their caches."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CachedFunction):
            return lru_cache, (value.__wrapped__,)
        if isinstance(value, type) and not is_library(value.__module__):
            _PICKLED_CLASSES.get({}).setdefault(value, dict(vars(value)))
        recipe = pickle_recipe(value) or super().reducer_override(value)
        if isinstance(value, FunctionType) and recipe is not NotImplemented:
            # cloudpickle misses a variable that is named in a string, as in globals()["k"].
            names = mentioned_names(value.__code__)
            if names & {"globals", "eval", "query"}:
                _add_globals(recipe, value, names - set(value.__code__.co_names))
        return recipe

    def function_copy(self, function: FunctionType, names: set[str]) -> Any:
        """The recipe for a new function, even if it can be imported, with these globals too."""
        recipe = self._dynamic_function_reduce(function)
        _add_globals(recipe, function, names - {"__builtins__"})
        # Neither affects its values, so they are kept out of saved files.
        recipe[1][1].pop("__file__", None)
        recipe[2][1]["__annotations__"] = {}
        return recipe

    def class_copy(self, kind: type) -> Any:
        """The recipe for a new class. With its tracking ID, loading would return the original."""
        make, (*arguments, _tracking_id, extra), *rest = _dynamic_class_reduce(kind)
        return make, (*arguments, None, extra), *rest


def _add_globals(recipe: Any, function: FunctionType, names: set[str]) -> None:
    variables = function.__globals__
    recipe[2][1]["__globals__"].update({n: variables[n] for n in names.intersection(variables)})


@contextmanager
def classes_unchanged() -> Iterator[None]:
    """On leaving, restore the members of the user's classes that were pickled, before or meanwhile.

    Loading a class in the process that pickled it overwrites the original's methods with copies.
    """
    with _restoring:
        with _DYNAMIC_CLASS_TRACKER_LOCK:
            classes = {kind: dict(vars(kind)) for kind in _DYNAMIC_CLASS_TRACKER_BY_CLASS}
        token = _PICKLED_CLASSES.set(classes)
        try:
            yield
        finally:
            _PICKLED_CLASSES.reset(token)
            for kind, members in classes.items():
                for name, member in members.items():
                    if vars(kind).get(name) is not member:
                        type.__setattr__(kind, name, member)


def holds_bytecode(content: bytes) -> bool:
    """May the pickle hold code, and not just its name? Only this Python can then load it."""
    return b"cloudpickle" in content
