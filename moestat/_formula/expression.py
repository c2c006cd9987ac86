"""One Python expression of a formula: the names it uses, and its value on some rows.

It replaces patsy's ``EvalFactor``, which cannot be pickled and does not tell columns from
the caller's other names, as dropping rows and marginal effects need. ``EvalFactor`` also
refuses lambdas and comprehensions, and takes a dotted name such as ``patsy.center`` for an
ordinary function, which would centre new rows on their own mean.
"""

import ast
import builtins
import copy
import inspect
import keyword
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from moestat._data import columns as cols
from moestat._data.columns import Columns, misread, not_numbers
from moestat._data.table import DataTable
from moestat._formula import integer_overflow as overflow
from moestat._formula.hints import advice, check_operators
from moestat._formula.integer_overflow import cast
from moestat._formula.missing_values import MissingValueTracer, handles_missing, missing_rows
from moestat._formula.patsy_internals import (
    is_patsy_transform,
    learn_transform,
    spline_width,
    transform_class,
)
from moestat._formula.syntax_tree import called_names, elementwise_names, lookup, parse, used_names
from moestat._formula.user_code.pickling import Unavailable
from moestat._utils.errors import InputError, SizeError
from moestat._utils.limits import check_size
from moestat._utils.silence import silenced
from moestat._utils.typing import Array


def stateful_function(
    states: dict[int, Any], position: int, kind: Any, code: str
) -> Callable[..., Any]:
    """The transform as a function. Its first call learns ``states[position]``."""

    def apply(*args: Any, **kwargs: Any) -> Any:
        if position not in states:
            # Checked first, as a huge spline is slow even on a few rows.
            check_size(spline_width(kind, args, kwargs), f"The term {code}")
            states[position] = learn_transform(kind, args, kwargs)
        return states[position].transform(*args, **kwargs)

    def transform(*args: Any, **kwargs: Any) -> Any:
        args = cast(args, float)
        if not args or not np.ndim(args[0]) or handles_missing(kind):
            return apply(*args, **kwargs)
        present = ~missing_rows(args[0])
        if present.all() or not present.any():
            return apply(*args, **kwargs)
        # Leave out missing values: in center(x).fillna(0), one NaN would make the mean NaN.
        some = apply(
            *(a[present] if np.shape(a)[:1] == present.shape else a for a in args), **kwargs
        )
        result = np.full((len(present), *np.shape(some)[1:]), np.nan)
        result[present] = some
        return pd.Series(result) if result.ndim == 1 else pd.DataFrame(result)

    transform.__wrapped__ = kind  # type: ignore[attr-defined]
    return transform


_PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_PROVIDED["np"] = np


@dataclass(frozen=True, eq=False)
class Expression:
    """``variables`` are its columns, and ``names`` what it takes from the caller.

    ``transforms`` holds the state of each ``center``, ``bs`` or the like, by the order
    of its call in the code. The first evaluation fills it. ``numbers`` are the variables
    that were numeric in the fitting data. Those that were ``integers`` are converted to
    integers in new rows too.
    """

    code: str
    variables: tuple[str, ...]
    names: dict[str, Any] = field(default_factory=dict)
    transforms: dict[int, Any] = field(default_factory=dict)
    numbers: tuple[str, ...] = ()
    integers: tuple[str, ...] = ()

    @property
    def is_bare(self) -> bool:
        """Is it just the name of a column?"""
        return self.variables == (self.code,)

    @property
    def name(self) -> str:
        """The column that it is, within any ``C()`` or ``Q()``, or else its code."""
        variable, code = self.variables[0], self.code
        is_column = code.removeprefix("C(").startswith((f"{variable})", f"{variable},", "Q("))
        return variable if is_column else code

    @property
    def quoted(self) -> str:
        """The code, in a form that can stand inside other code."""
        code = self.code
        if self.is_bare and (not code.isidentifier() or keyword.iskeyword(code)):
            return f"Q({code!r})"
        return code if isinstance(parse(code), ast.Name | ast.Call) else f"({code})"

    @property
    def is_stateful(self) -> bool:
        return not self.is_bare and bool(self._stateful_calls(parse(self.code)))

    @property
    def user_objects(self) -> dict[str | int, Any]:
        """The caller's objects by name, and the caller's own transforms by position."""
        own = {i: t for i, t in self.transforms.items() if not is_patsy_transform(type(t))}
        return self.names | own

    @property
    def transform_classes(self) -> list[Any]:
        return [kind for _, kind in self._stateful_calls(parse(self.code))]

    def _stateful_calls(self, tree: ast.AST) -> list[tuple[ast.Call, Any]]:
        """The calls of stateful transforms from left to right, each with its class."""
        scope = _PROVIDED | self.names
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        calls.sort(key=lambda call: (call.col_offset, call.end_col_offset or 0))
        return [
            (call, kind) for call in calls if (kind := transform_class(lookup(call.func, scope)))
        ]

    def _evaluator(self, columns: Columns) -> tuple[ast.expr, Callable[[ast.expr], Any]]:
        """The tree, and a function that evaluates any part of it on these columns."""
        for name, value in (self.names | self.transforms).items():
            if isinstance(value, Unavailable) and isinstance(name, int):
                raise InputError(
                    f"What the transform in {self.code} learnt could not be restored: "
                    f"{value.reason}. Load the file where it was saved, or fit again."
                )
            if isinstance(value, Unavailable):
                raise InputError(
                    f"The term {self.code} uses {name!r}, which could not be restored: "
                    f"{value.reason}. Load with functions={{{name!r}: {name}}}."
                )
        for name in self.numbers:
            # Text would pass through a term such as I(x == 2) and give False.
            if columns[name].dtype == object and any(isinstance(v, str) for v in columns[name]):
                reason = (
                    misread(columns[name]) or f"holds {not_numbers(columns[name])}, not numbers"
                )
                raise InputError(f"Column {name!r} {reason}.")
        tree = parse(self.code)
        called = called_names(tree)
        given = {name: columns[name] for name in self.variables}
        given |= {name: overflow.as_integers(columns[name]) for name in self.integers}
        transforms = {}
        for position, (call, kind) in enumerate(self._stateful_calls(tree)):
            call.func = ast.Name(f"_transform_{position}", ast.Load())
            transforms[call.func.id] = stateful_function(self.transforms, position, kind, self.code)
        guard = overflow.OverflowGuard(self.integers, {"Q", "I", "C", *transforms})

        def value_of(node: ast.expr) -> Any:
            # Copies, so that a function which changes its argument cannot change the data.
            own = {name: column.copy() for name, column in given.items()}
            scope = _PROVIDED | self.names | {n: c for n, c in own.items() if n not in called}
            scope |= overflow.GUARDS | transforms | {"Q": own.__getitem__}
            guarded = ast.fix_missing_locations(ast.Expression(guard.visit(copy.deepcopy(node))))
            with np.errstate(all="ignore"):
                return eval(compile(guarded, "<formula>", "eval"), scope)

        return tree, value_of

    def evaluate(self, columns: Columns) -> Any:
        if self.is_bare:
            return columns[self.code]
        tree, value_of = self._evaluator(columns)
        try:
            return value_of(tree)
        except SizeError:
            raise
        except Exception as error:
            # math.log and the like take no column, so still advise NumPy's functions for them.
            own = [n for n, value in self.names.items() if not inspect.isbuiltin(value)]
            fix = advice(self.code, own=own)
            for name in self.variables:
                if not fix and (reason := misread(columns[name])):
                    raise InputError(f"Column {name!r} {reason}.") from error
            texts = [name for name in self.variables if columns[name].dtype == object]
            if not fix and texts and isinstance(error, TypeError):
                fix = f" Column {texts[0]!r} holds labels such as {not_numbers(columns[texts[0]])}."
            if "outside the outermost knots" in str(error):
                fix = " Give bs() a lower_bound and upper_bound that cover the new values."
            raise InputError(
                f"The term {self.code} could not be evaluated: "
                f"{type(error).__name__}: {error}.{fix}"
            ) from error

    def trial(self) -> "Expression":
        """A copy for trial rows, so that this one's transforms do not learn from them."""
        return replace(self, transforms=dict(self.transforms))

    def squared(self) -> "Expression":
        """The square, whose transforms keep what these have learnt."""
        return replace(self.trial(), code=f"I({self.quoted} ** 2)")

    def rows_without_value(self, columns: Columns) -> Array:
        """The rows with no value, because a variable is missing and the code does not fill it."""
        if self.is_bare:
            return columns[self.code].isna().to_numpy()
        tree, value_of = Expression._evaluator(self.trial(), columns)
        with silenced():  # a warning raised as an error would drop rows
            own = {name: columns[name] for name in self.variables}
            return MissingValueTracer(own, value_of).of(tree)


def resolve(
    code: str, table: DataTable, namespace: Mapping[str, Any], columns: dict[str, pd.Series]
) -> Expression:
    """Find what each name in ``code`` stands for, and add its columns to ``columns``.

    An array of the caller's with a value for each row counts as a column, so that it
    loses the same rows as the others.
    """
    if code in table:
        columns[code] = table[code]
        return Expression(code, (code,))

    def with_syntax_advice(error: InputError) -> InputError:
        own = [name for name in re.findall(r"\w+", code) if callable(namespace.get(name))]
        fix = advice(code, table.frame.columns, own)
        return InputError(f"The term {code} could not be read.{fix}") if fix else error

    try:
        tree = parse(code)
    except SyntaxError:
        raise with_syntax_advice(table.no_column(code)) from None
    methods = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node not in methods and ast.unparse(node) in table:
            raise with_syntax_advice(table.no_column(code))
    free, variables = used_names(tree)
    columns.update({name: table[name] for name in variables})
    called, names = called_names(tree), {}
    for name in free:
        value: Any = namespace.get(name)
        if name in called:
            if callable(value) and value is not _PROVIDED.get(name):
                names[name] = value
            elif name not in _PROVIDED and not hasattr(builtins, name):
                fix = advice(code) or (
                    " Define or import it where from_formula is called, or pass eval_env=."
                )
                raise InputError(f"The term {code} calls {name}(), which is not defined.{fix}")
        elif name in table:
            variables.append(name)
            columns[name] = table[name]
        elif (
            isinstance(value, pd.DataFrame)
            or _has_rows(value, len(table))
            or (isinstance(value, pd.Series) and name in elementwise_names(tree))
        ):
            if np.ndim(value) != 1 or isinstance(value, Mapping):
                raise InputError(
                    f"The term {code} uses the table {name!r}. Put its columns in the data "
                    "and name them directly, as in x rather than df.x."
                )
            variables.append(name)
            columns[name] = table.per_row(value, f"The variable {name!r}")
        elif name in namespace and name != code:
            names[name] = value
        elif name == "pd" != code:
            raise InputError(f"The term {code} needs pandas: import pandas as pd first.")
        elif name == code or not (name in _PROVIDED or hasattr(builtins, name)):
            raise with_syntax_advice(table.no_column(name))
    if not variables:
        raise InputError(f"The term {code} uses no column of the data.")
    variables = list(dict.fromkeys(variables))
    check_operators(code, tree, {name: columns[name] for name in variables})
    integers = tuple(name for name in variables if overflow.holds_integers(columns[name]))
    numbers = tuple(n for n in variables if n in integers or columns[n].dtype.kind == "f")
    return Expression(code, tuple(variables), names, numbers=numbers, integers=integers)


def _has_rows(value: Any, count: int) -> bool:
    if isinstance(value, list):
        return len(value) == count
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (count,)


def _lost(
    expressions: Iterable[Expression], columns: Columns, batches: Callable[[Array], list[Array]]
) -> dict[str, Array]:
    """``batches`` maps a (variables, n) mask of missing values to the rows to evaluate together."""
    missing = {name: column.isna().to_numpy() for name, column in columns.items()}
    lost: dict[str, Array] = {}
    for expression in expressions:
        masks = np.array([missing[name] for name in expression.variables])
        no_value = np.asarray(masks.any(axis=0))
        if no_value.any() and not expression.is_bare:
            own = {name: columns[name] for name in expression.variables}
            for rows in batches(masks):
                no_value[rows] = expression.rows_without_value(cols.take(own, rows))
        for name in expression.variables:
            lost[name] = lost.get(name, False) | (no_value & missing[name])
    return missing | lost


def lost_in_fitting(
    expressions: Iterable[Expression], columns: Columns, chosen: Array
) -> dict[str, Array]:
    """For each column, the rows dropped because it is missing. Only ``chosen`` are evaluated."""
    return _lost(expressions, columns, lambda _: [np.flatnonzero(chosen)] if chosen.any() else [])


def lost_in_new_rows(expressions: Iterable[Expression], columns: Columns) -> dict[str, Array]:
    """As `lost_in_fitting`, but rows are evaluated in sets that miss the same variables.

    If no fitting row missed x, nothing showed that ``x.fillna(x.mean())`` reads other rows.
    Within such a set it finds no x to average, so the row gets no prediction.
    """

    def by_pattern(masks: Array) -> list[Array]:
        rows = np.flatnonzero(masks.any(axis=0))
        patterns = np.unique(masks[:, rows], axis=1, return_inverse=True)[1].ravel()
        return [rows[patterns == pattern] for pattern in range(patterns.max() + 1)]

    return _lost(expressions, columns, by_pattern)
