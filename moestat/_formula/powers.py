"""Reading a factor such as ``I(age ** 2)`` as a product of variables, to tell marginal terms."""

import ast
from collections.abc import Iterable

from moestat._formula.syntax_tree import parse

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
