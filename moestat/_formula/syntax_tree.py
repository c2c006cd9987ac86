"""Questions about the syntax tree of one expression: the names that it uses, and multiplies."""

import ast
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from moestat._utils.errors import InputError


def parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def lookup(node: ast.expr, scope: Mapping[str, Any]) -> Any:
    """What a plain or dotted name stands for; None for any other node."""
    if isinstance(node, ast.Attribute):
        return getattr(lookup(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def called_names(tree: ast.AST) -> set[str]:
    calls = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    return {function.id for function in calls if isinstance(function, ast.Name)}


def _quoted(node: ast.AST) -> Any:
    if not (isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q"):
        return None
    if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
        raise InputError('Q takes one column name in quotes, as in Q("my column").')
    return node.args[0].value


def name_of(node: ast.AST) -> Any:
    """The name that a node is, plain or written as ``Q("...")``; None for any other node."""
    return node.id if isinstance(node, ast.Name) else _quoted(node)


def used_names(tree: ast.AST) -> tuple[list[str], list[str]]:
    """The free names, and the names written as ``Q("...")``, which patsy finds only on use."""
    nodes = list(ast.walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    free = dict.fromkeys(node.id for node in names if node.id not in bound | {"Q"})
    return list(free), [name for name in map(_quoted, nodes) if name is not None]


def elementwise_names(node: ast.AST) -> set[str]:
    """The names whose values meet the rows one by one, unlike a lookup table or a spline's knots.

    pandas would pair a shorter Series among them with the rows' numbers, in silence.
    """
    if isinstance(node, ast.Name):
        return {node.id}
    parts: list[ast.AST] = []
    if isinstance(node, ast.Call):
        module, _, function = ast.unparse(node.func).rpartition(".")
        is_ufunc = module in ("np", "numpy") and isinstance(getattr(np, function, None), np.ufunc)
        if is_ufunc:
            parts += node.args
        elif function in ("I", "C", "center", "scale", "standardize"):
            parts += node.args[:1]
    elif isinstance(
        node, ast.Expression | ast.Module | ast.Expr | ast.BinOp | ast.UnaryOp | ast.Compare
    ):
        parts += ast.iter_child_nodes(node)
    return {name for part in parts for name in elementwise_names(part)}


# Functions that change at most the origin and the units of their first argument.
_LINEAR = {"I", "center", "standardize", "scale"}
_HIGHEST_POWER = 100


def _raised(base: ast.expr, exponent: ast.expr) -> list[str] | None:
    power = exponent.value if isinstance(exponent, ast.Constant) else None
    if isinstance(power, int | float) and power in range(1, _HIGHEST_POWER):
        return _variables(base) * int(power)
    return None


def _of_call(node: ast.Call) -> list[str] | None:
    function, first = ast.unparse(node.func), node.args[0]
    if function == "Q" and isinstance(first, ast.Constant):
        return [str(first.value)]
    if function in _LINEAR:
        return _variables(first)
    if function.endswith(".square"):
        return _variables(first) * 2
    return _raised(first, node.args[-1]) if function.endswith(".power") else None


def _of_operation(node: ast.BinOp) -> list[str] | None:
    if isinstance(node.op, ast.Pow):
        return _raised(node.left, node.right)
    left, right = _variables(node.left), _variables(node.right)
    is_shift = isinstance(node.op, ast.Add | ast.Sub) and not (left and right)
    is_scaling = isinstance(node.op, ast.Div) and not right
    return left + right if is_shift or is_scaling or isinstance(node.op, ast.Mult) else None


def _variables(node: ast.expr) -> list[str]:
    """What a node multiplies, with repeats. Anything but a product counts as one variable."""
    found: list[str] | None = None
    if isinstance(node, ast.Constant):
        found = []
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        found = _variables(node.operand)
    elif isinstance(node, ast.BinOp):
        found = _of_operation(node)
    elif isinstance(node, ast.Call) and node.args:
        found = _of_call(node)
    return [ast.unparse(node)] if found is None else found


def _of_factor(code: str) -> list[str]:
    """Only a call is read: any other factor is a column's name, which may be any text."""
    try:
        node = parse(code)
    except (SyntaxError, ValueError):
        return [code]
    return (_variables(node) if isinstance(node, ast.Call) else []) or [code]


def multiplied_variables(factors: Iterable[str]) -> list[str]:
    """The variables in a product of factors: x, x and g for ``I(x ** 2):g``."""
    return [name for code in factors for name in _of_factor(code)]
