"""Integers that stay integers in a formula, and never wrap around.

Columns are held as floats. An expression gets its integer columns back as int64, which
``a & b``, ``a.astype(str)`` and ``table[a]`` need. NumPy lets integers overflow in silence,
so each operation is repeated on floats, whose result is used if the integers overflowed.
"""

import ast
import operator
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from moestat._formula.syntax_tree import name_of

_OVERFLOWING = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
_FAILED = object()


def holds_integers(column: pd.Series) -> bool:
    return types.infer_dtype(column) == "integer"


def as_integers(column: pd.Series, allow_missing: bool = False) -> pd.Series:
    """The column as integers, if that changes no value."""
    if column.dtype.kind != "f" and not holds_integers(column):
        return column
    numbers, dtype = column.to_numpy(dtype=float, na_value=np.nan), "int64"
    missing = np.isnan(numbers)
    if missing.any() and allow_missing:
        numbers, dtype = numbers[~missing], "Int64"
    whole = (np.abs(numbers) < 2.0**63) & (np.trunc(numbers) == numbers)
    return column.astype(dtype) if whole.all() else column


def _has_integers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_integers, value))
    if isinstance(value, pd.DataFrame):
        return all(dtype.kind in "iu" for dtype in value.dtypes)
    return isinstance(value, pd.Series | np.ndarray | np.generic) and value.dtype.kind in "iu"


def cast(value: Any, dtype: type | None) -> Any:
    """A copy with its integers cast to ``dtype`` (None keeps them), or itself if it has none."""
    if not _has_integers(value):
        return value
    if isinstance(value, list | tuple):
        items = [cast(item, dtype) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value.copy() if dtype is None else value.astype(dtype)


def _numbers(value: Any) -> Any:
    array = np.asarray(value.cat.codes if hasattr(value, "cat") else value)
    return array if array.dtype.kind in "biuf" else None


def _agree(first: Any, second: Any) -> bool:
    try:
        numbers = _numbers(first)
        if numbers is None:
            return pd.Series(np.ravel(first)).equals(pd.Series(np.ravel(second)))
        others = _numbers(second)
        others = np.asarray(second, dtype=float) if others is None else others
        return np.allclose(numbers, others, rtol=1e-9, atol=0, equal_nan=True)
    except (TypeError, ValueError, OverflowError):
        return False


def _call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """The call's value on integers, or on floats if integers overflow, truncate or are refused."""
    if not _has_integers((*args, *kwargs.values())):
        # Copies, as with pandas 2.2 even np.nan_to_num changes its argument.
        return function(*(a.copy() if isinstance(a, pd.Series) else a for a in args), **kwargs)

    def on(dtype: type | None) -> Any:
        return function(*cast(args, dtype), **{k: cast(v, dtype) for k, v in kwargs.items()})

    def attempt(dtype: type) -> Any:
        try:
            return on(dtype)
        except Exception:
            return _FAILED

    try:
        on_ints = on(None)
    except Exception:  # such as a negative power
        if (on_floats := attempt(float)) is _FAILED:
            raise
        return on_floats
    if not isinstance(on_ints, pd.Series | pd.DataFrame | np.ndarray | np.generic):
        return on_ints
    on_floats = attempt(float)
    if on_floats is _FAILED or _agree(on_ints, on_floats):
        return on_ints
    if (numbers := _numbers(on_floats)) is not None and np.isinf(numbers).any():
        return on_floats
    # Either something overflowed, or the call looks at the type, as str() does. Python's
    # integers tell which, as they have no limit.
    exact = attempt(object)
    if exact is _FAILED:
        return on_ints if numbers is None else on_floats
    return on_ints if _agree(on_ints, exact) else on_floats


def _method(owner: Any, name: str, /, *args: Any, **kwargs: Any) -> Any:
    if name == "astype":
        return owner.astype(*args, **kwargs)
    if name == "fillna" and _is_boolean(owner) and args and isinstance(args[0], bool):
        # Booleans with missing values are held as objects, which ~ would turn into -1 and -2.
        return owner.astype("boolean").fillna(args[0]).astype(bool)
    return _call(lambda own, /, *a, **k: getattr(own, name)(*a, **k), owner, *args, **kwargs)


def _is_boolean(value: Any) -> bool:
    kinds = ("boolean", "empty")
    return isinstance(value, pd.Series) and types.infer_dtype(value.dropna()) in kinds


# The names that a guarded tree calls.
GUARDS = {"_call": _call, "_method": _method, "_as_integers": as_integers} | {
    f"_{name}": getattr(operator, name) for name in _OVERFLOWING.values()
}


def _call_node(name: str, *args: ast.expr, keywords: Collection[ast.keyword] = ()) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))


class OverflowGuard(ast.NodeTransformer):
    """Rewrites a tree so that arithmetic and calls, except of ``exempt``, go through `GUARDS`."""

    def __init__(self, integers: Collection[str], exempt: Collection[str]) -> None:
        self._integers, self._exempt = integers, exempt

    def generic_visit(self, node: ast.AST) -> ast.AST:
        # These run once per value, and the call that they are passed to is guarded.
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            return node
        return super().generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if (name := _OVERFLOWING.get(type(node.op))) is None:
            return node
        return _call_node("_call", ast.Name(f"_{name}", ast.Load()), node.left, node.right)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.func, ast.Attribute):
            if name_of(node.func) in self._exempt:
                return node
            return _call_node("_call", node.func, *node.args, keywords=node.keywords)
        owner, name = node.func.value, node.func.attr
        # Missing values make an integer column floats, which must not change these two calls.
        is_integer = name_of(owner) in self._integers
        if is_integer and name == "astype":
            owner = _call_node("_as_integers", owner, ast.Constant(True))
        call = _call_node("_method", owner, ast.Constant(name), *node.args, keywords=node.keywords)
        return _call_node("_as_integers", call) if is_integer and name == "fillna" else call
