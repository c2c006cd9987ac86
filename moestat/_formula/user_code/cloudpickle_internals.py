"""The pickler for the user's code, and every use of cloudpickle's internals.

tests/test_library_assumptions.py checks each assumption against the installed cloudpickle.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from types import FunctionType
from typing import Any

import cloudpickle
from cloudpickle.cloudpickle import (
    _DYNAMIC_CLASS_TRACKER_BY_CLASS,
    _DYNAMIC_CLASS_TRACKER_LOCK,
    _dynamic_class_reduce,
)

from moestat._formula.patsy_internals import pickle_recipe
from moestat._formula.user_code.inspection import CachedFunction, is_library, mentioned_names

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
