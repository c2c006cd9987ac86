"""One Python expression of a formula: the names it uses, and its value on some rows.

This stands where patsy has ``EvalFactor``, which cannot be pickled and does not tell
columns from the caller's other names, as dropping rows and marginal effects need. It also
refuses lambdas and comprehensions, and lets ``patsy.center(x)``, being a dotted name,
learn afresh from every new set of rows.
"""

import ast
import builtins
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from moestat._design.columns import Columns, misread
from moestat._design.table import Table, aligned
from moestat._utils.errors import InputError

_PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_PROVIDED["np"] = np


@dataclass(frozen=True)
class Unavailable:
    """Stands for a saved function that this process could not restore."""

    reason: str
    saved: Any


@dataclass(frozen=True, eq=False)
class Expression:
    """``variables`` are its columns, and ``names`` what it takes from the caller.

    ``transforms`` holds the state of each ``center``, ``bs`` or the like, by the order
    of its call in the code. The first evaluation fills it.
    """

    code: str
    variables: tuple[str, ...]
    names: dict[str, Any] = field(default_factory=dict)
    transforms: dict[int, Any] = field(default_factory=dict)

    @property
    def is_bare(self) -> bool:
        return self.variables == (self.code,)

    @property
    def is_stateful(self) -> bool:
        return not self.is_bare and bool(self._stateful_calls(_parse(self.code)))

    def _stateful_calls(self, tree: ast.AST) -> list[tuple[ast.Call, Any]]:
        """The calls of stateful transforms from left to right, each with its class."""
        scope = _PROVIDED | self.names
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        found = []
        for call in sorted(calls, key=lambda call: (call.col_offset, call.end_col_offset or 0)):
            function = _lookup(call.func, scope)
            if hasattr(function, "__patsy_stateful_transform__"):
                found.append((call, function.__patsy_stateful_transform__))
        return found

    def _remembering(self, position: int, kind: Any) -> Callable[..., Any]:
        def transform(*args: Any, **kwargs: Any) -> Any:
            if position not in self.transforms:
                state = kind()
                state.memorize_chunk(*args, **kwargs)
                state.memorize_finish()
                # Extended precision differs between machines, so it could not be saved.
                for name, value in vars(state).items():
                    if getattr(value, "dtype", None) == np.longdouble:
                        setattr(state, name, value.astype(float))
                self.transforms[position] = state
            return self.transforms[position].transform(*args, **kwargs)

        return transform

    def evaluate(self, columns: Columns) -> Any:
        if self.is_bare:
            return columns[self.code]
        for name, value in (self.names | self.transforms).items():
            if isinstance(value, Unavailable):
                raise InputError(
                    f"The term {self.code} uses {name!r}, which could not be restored: "
                    f"{value.reason}. Load with functions={{{name!r}: {name}}}."
                )
        tree = _parse(self.code)
        # Copies, so that a function which changes its argument cannot change the data.
        own = {name: columns[name].copy() for name in self.variables}
        called = _called_names(tree)
        scope = _PROVIDED | self.names | {n: c for n, c in own.items() if n not in called}
        scope["Q"] = own.__getitem__
        for position, (call, kind) in enumerate(self._stateful_calls(tree)):
            call.func = ast.Name(f"_transform_{position}", ast.Load())
            scope[call.func.id] = self._remembering(position, kind)
        try:
            with np.errstate(all="ignore"):
                return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), scope)
        except Exception as error:
            for name, column in own.items():
                if reason := misread(column):
                    raise InputError(f"Column {name!r} {reason}.") from error
            fix = ""
            if "outside the outermost knots" in str(error):
                fix = " Give bs() a lower_bound and upper_bound that cover the new values."
            raise InputError(
                f"The term {self.code} could not be evaluated: "
                f"{type(error).__name__}: {error}.{fix}"
            ) from error


def _parse(code: str) -> ast.Expression:
    return ast.parse(code, mode="eval")


def _lookup(node: ast.expr, scope: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Attribute):
        return getattr(_lookup(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def _called_names(tree: ast.AST) -> set[str]:
    calls = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    return {function.id for function in calls if isinstance(function, ast.Name)}


def _used_names(tree: ast.AST) -> tuple[list[str], list[str]]:
    """The free names, and the names written as ``Q("...")``, which patsy finds only on use."""
    nodes = list(ast.walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    quoted = []
    for node in nodes:
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
            if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                raise InputError('Q takes one column name in quotes, as in Q("my column").')
            quoted.append(node.args[0].value)
    free = dict.fromkeys(node.id for node in names if node.id not in bound | {"Q"})
    return list(free), quoted  # type: ignore[return-value]


def resolve(
    code: str, table: Table, namespace: Mapping[str, Any], columns: dict[str, pd.Series]
) -> Expression:
    """Find what each name in ``code`` stands for, and add its columns to ``columns``.

    An array of the caller's with a value for each row counts as a column, so that it
    loses the same rows as the others.
    """
    if code in table:
        columns[code] = table[code]
        return Expression(code, (code,))
    try:
        tree = _parse(code)
    except SyntaxError:
        raise table.no_column(code) from None
    free, variables = _used_names(tree)
    columns.update({name: table[name] for name in variables})
    called, names = _called_names(tree), {}
    for name in free:
        value: Any = namespace.get(name)
        if name in called:
            if callable(value) and value is not _PROVIDED.get(name):
                names[name] = value
            elif name not in _PROVIDED and not hasattr(builtins, name):
                raise InputError(
                    f"The term {code} calls {name}(), which is not defined. Define or "
                    "import it where from_formula is called, or pass eval_env=."
                )
        elif name in table:
            variables.append(name)
            columns[name] = table[name]
        elif isinstance(value, pd.DataFrame) or _has_rows(value, len(table)):
            if np.ndim(value) != 1 or isinstance(value, Mapping):
                raise InputError(
                    f"The term {code} uses the table {name!r}. Put its columns in the data "
                    "and name them directly, as in x rather than df.x."
                )
            variables.append(name)
            columns[name] = aligned(value, table.index, f"The variable {name!r}")
        elif name in namespace and name != code:
            names[name] = value
        elif name == code or not (name in _PROVIDED or hasattr(builtins, name)):
            raise table.no_column(name)
    if not variables:
        raise InputError(f"The term {code} uses no column of the data.")
    return Expression(code, tuple(dict.fromkeys(variables)), names)


def _has_rows(value: Any, count: int) -> bool:
    if isinstance(value, list):
        return len(value) == count
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (count,)
