"""The rows in which an expression has no value, because a variable is missing.

patsy drops a row where the result is NaN, so ``x > 0`` counts a missing x as False. Here a
missing value is traced through the expression instead, and drops its row unless a step handles
it: a test such as ``isna``, a repair such as ``fillna``, or the unused side of a ``where``.
"""

import ast
import dis
import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from moestat._data.columns import Columns
from moestat._formula.syntax_tree import name_of, used_names
from moestat._formula.user_code.pickling import code_blocks
from moestat._utils.typing import Array

_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
_REPAIRS = {
    "fillna",
    "nan_to_num",
    "combine_first",
    "ffill",
    "bfill",
    "interpolate",
    "fmax",
    "fmin",
}
_REPAIR_KEYWORDS = {"na", "na_value", "na_rep", "fill_value", "dummy_na"}
_SUMMARIES = {"mean", "median", "sum", "min", "max", "std", "var", "prod", "quantile", "count"}
_SUMMARIES |= {f"nan{name}" for name in _SUMMARIES}
# Their functions test for NaN in order to pass it on or refuse it, not to deal with it.
_LIBRARIES = {"moestat", "numpy", "pandas", "patsy", "scipy", "sklearn", "statsmodels"}


def missing_rows(value: Any) -> Array:
    missing = np.asarray(pd.isna(value))
    return np.asarray(missing.any(axis=tuple(range(1, missing.ndim))))


def tests_for_missing(code: str) -> bool:
    return any(f"{name}(" in code for name in _TESTS)


def _compares_local_with_itself(code: CodeType) -> bool:
    """As `_compares_with_itself`, for a function whose source is not at hand."""
    loaded: list[str] = []
    for step in dis.get_instructions(code):
        twice = len(loaded) > 1 and loaded[-1] == loaded[-2]
        if twice and step.opname == "COMPARE_OP" and step.argval in ("==", "!="):
            return True
        if step.opname.startswith("LOAD_FAST"):  # later Pythons load two names in one step
            loaded += step.argval if isinstance(step.argval, tuple) else [step.argval]
        else:
            loaded = []
    return False


def handles_missing(function: Any, depth: int = 4) -> bool:
    """Does the function test for or fill missing values, itself or through the user's code?"""
    if not callable(function) or not depth:
        return False
    if getattr(function, "__name__", None) in _TESTS | _REPAIRS:
        return True
    # Decorators, functools.partial and numpy.vectorize, then methods.
    inner = [
        getattr(function, name, None) for name in ("__wrapped__", "func", "pyfunc", "__func__")
    ]
    if str(getattr(function, "__module__", "")).partition(".")[0] not in _LIBRARIES:
        if inspect.isfunction(function):
            blocks = list(code_blocks(function.__code__))
            words = {word for block in blocks for word in (*block.co_names, *block.co_freevars)}
            if words & (_TESTS | _REPAIRS) or any(map(_compares_local_with_itself, blocks)):
                return True
            scope = inspect.getclosurevars(function).nonlocals
            inner += [scope.get(word, function.__globals__.get(word)) for word in words]
        else:
            kind = function if inspect.isclass(function) else type(function)
            inner += filter(inspect.isfunction, vars(kind).values())
    return any(handles_missing(called, depth - 1) for called in inner)


class MissingValueTracer:
    """Traces missing values in ``columns`` through a syntax tree. ``value`` evaluates a node."""

    def __init__(self, columns: Columns, value: Callable[[ast.expr], Any]) -> None:
        self._missing = {name: column.isna().to_numpy() for name, column in columns.items()}
        self._none = np.zeros(len(next(iter(columns.values()))), dtype=bool)
        self._value = value

    def of(self, node: ast.AST) -> Array:
        """The rows that the node has no value for."""
        raw = self._any(self._missing[name] for name in self._variables(node))
        if name_of(node) is not None or not raw.any():
            return raw
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            handled = isinstance(node, ast.ListComp) and self._has_handler(node)
            return self._nan(node) & raw if handled else raw
        # A step that fails on a missing value does not handle it. Any other failure is reported
        # when the term is evaluated on the rows that are left.
        with suppress(Exception):
            if (left := self._missing_after(node)) is not None:
                return left | (self._nan(node) & raw)
        return self._any(map(self.of, ast.iter_child_nodes(node)))

    def _any(self, masks: Iterable[Array]) -> Array:
        return np.logical_or.reduce([self._none, *masks])

    def _variables(self, node: ast.AST) -> set[str]:
        return {name for names in used_names(node) for name in names if name in self._missing}

    def _nan(self, node: Any) -> Array:
        return np.broadcast_to(missing_rows(self._value(node)), self._none.shape)

    def _true(self, node: ast.expr) -> Array:
        value = np.asarray(self._value(node))
        is_true = np.where(pd.isna(value), False, value).astype(bool)
        return np.broadcast_to(is_true, self._none.shape)

    def _has_handler(self, node: ast.AST) -> bool:
        """Does the node contain a test for missing values, or a repair?"""
        for part in ast.walk(node):
            if getattr(part, "attr", None) in _TESTS | _REPAIRS or _compares_with_itself(part):
                return True
            if isinstance(part, ast.Name) and part.id not in self._missing:
                with suppress(NameError):  # the argument of a lambda
                    if handles_missing(self._value(part)):
                        return True
        return False

    def _missing_after(self, node: ast.AST) -> Array | None:
        """The rows still missing after this step, or None if it does not handle missing values."""
        if isinstance(node, ast.Compare) and _compares_with_itself(node):
            return self._hidden(node.left)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            return self._logic([node.left, node.right], isinstance(node.op, ast.BitOr))
        return self._missing_after_call(node) if isinstance(node, ast.Call) else None

    def _missing_after_call(self, call: ast.Call) -> Array | None:
        function, args = call.func, list(call.args)
        keywords = {keyword.arg: keyword.value for keyword in call.keywords}
        is_method = isinstance(function, ast.Attribute) and bool(self._variables(function))
        if is_method and isinstance(function, ast.Attribute):
            name, args = function.attr, [function.value, *args]
        else:
            name = getattr(self._value(function), "__name__", "")
        args += keywords.values()

        if name in ("where", "mask") and is_method:
            own, condition, *other = args
            chosen = self._true(condition) == (name == "where")
            otherwise = self._any(map(self.of, other))
            return self.of(condition) | np.where(chosen, self.of(own), otherwise)
        if name == "where":
            return self._select(args[:1], args[1:2], args[2:])
        if name == "select" and isinstance(args[0], ast.List) and isinstance(args[1], ast.List):
            return self._select(args[0].elts, args[1].elts, args[2:])
        if name in ("logical_and", "logical_or"):
            return self._logic(args, name == "logical_or")
        if name in _SUMMARIES and np.ndim(self._value(call)) == 0:
            return self._none
        if is_method and name in ("map", "apply", "transform", "pipe"):
            given = self._value(args[1])
            handles = isinstance(given, Mapping) or handles_missing(given)
        elif is_method:
            by_keyword = not _REPAIR_KEYWORDS.isdisjoint(keywords)
            handles = by_keyword or name in _TESTS | _REPAIRS | {"replace"}
        else:
            handles = handles_missing(self._value(function)) or "dummy_na" in keywords
        if not (handles or (name in _SUMMARIES and "axis" in keywords)):
            return None
        # In x.fillna(x.groupby(g).transform("mean")), the filler does not need the row's x.
        first = self._variables(args[0])
        others = [arg for arg in args[1:] if not first & self._variables(arg)]
        return self._any(map(self._hidden, [args[0], *others]))

    def _hidden(self, node: ast.expr) -> Array:
        """The missing rows that are no longer NaN, as after ``x > 0``, so no repair finds them."""
        if isinstance(node, ast.List | ast.Tuple):
            return self._any(map(self._hidden, node.elts))
        missing = self.of(node)
        if missing.any() and isinstance(self._value(node), pd.Series | pd.DataFrame | np.ndarray):
            return missing & ~self._nan(node)
        return self._none

    def _select(
        self, conditions: list[ast.expr], choices: list[ast.expr], default: list[ast.expr]
    ) -> Array:
        """In ``np.select`` and ``np.where``, only the branch that a row takes counts."""
        missing, undecided = self._none, ~self._none
        for condition, choice in zip(conditions, choices, strict=True):
            chosen = self._true(condition)
            missing = missing | (undecided & (self.of(condition) | (chosen & self.of(choice))))
            undecided = undecided & ~chosen
        return missing | (undecided & self._any(map(self.of, default)))

    def _logic(self, sides: list[ast.expr], decisive: bool) -> Array | None:
        """In ``x.notna() & (x > 0)`` the test settles the answer where x is missing."""
        tests = [side for side in sides if self._has_handler(side)]
        if not tests:
            return None
        settled = self._any((self._true(side) == decisive) & ~self.of(side) for side in tests)
        return self._any(map(self.of, sides)) & ~settled


def _compares_with_itself(node: ast.AST) -> bool:
    """``x != x`` is a test for NaN."""
    return (
        isinstance(node, ast.Compare)
        and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        and ast.dump(node.left) == ast.dump(node.comparators[0])
    )
