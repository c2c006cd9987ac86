"""The response, terms and data that the user gave, whether by formula or as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import patsy

from moestat._data import columns as cols
from moestat._data.table import (
    ArrayColumns,
    DataTable,
    aligned,
    array_columns,
    as_series,
    check_same_index,
    has_names,
    label_order,
    recorded_labels,
)
from moestat._formula.expression import Expression, resolve
from moestat._formula.hints import Operand, advice, check_bars
from moestat._formula.likely_mistakes import warn_of_arithmetic
from moestat._formula.patsy_internals import Term
from moestat._utils.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    """A model's terms, and how they were written. With no ``gate_terms``, the default is used."""

    expert_terms: list[Term]
    gate_terms: list[Term] | None
    alternative_terms: list[Term] = field(default_factory=list)
    formula: str | None = None
    gate_formula: str | None = None
    alternative_formula: str | None = None
    arrays: ArrayColumns | None = None


@dataclass(frozen=True, eq=False)
class Request(Terms):
    """The terms with their data. ``columns`` holds the variables in use."""

    table: DataTable
    columns: dict[str, pd.Series]
    response: Expression
    expressions: dict[str, Expression]
    # Several terms left of the ~ are counts. ``response`` then stacks them as columns.
    counted: tuple[str, ...] = ()


def _parse(formula: Any, what: str, example: str) -> patsy.ModelDesc:
    if not isinstance(formula, str):
        raise InputError(f"{what} must be a string such as {example!r}; got {formula!r}.")
    try:
        return patsy.ModelDesc.from_formula(formula)
    except (patsy.PatsyError, SyntaxError) as error:
        fix = advice(formula) or (
            ' Write arithmetic inside I(), and a name with spaces or symbols as Q("name").'
        )
        raise InputError(f"{what} could not be read: {error}\n{fix.lstrip()}") from None


def _codes(terms: list[patsy.Term]) -> list[Term]:
    return [tuple(factor.code for factor in term.factors) for term in terms]


def terms_of(formula: str | None) -> list[Term]:
    """The terms right of the ~, in a formula that is known to be valid."""
    return _codes(patsy.ModelDesc.from_formula(formula or "~ 0").rhs_termlist)


def left_side(formula: str) -> str:
    return " + ".join(
        term[0] for term in _codes(patsy.ModelDesc.from_formula(formula).lhs_termlist)
    )


def right_side(terms: list[Term]) -> str:
    """The inverse of `terms_of`: what to write after the ~."""
    return " + ".join(["0"] * (() not in terms) + [":".join(t) for t in terms if t]) or "1"


def _operand(code: str, table: DataTable, namespace: Mapping[str, Any]) -> Operand:
    """What one side of a ``|`` holds. What cannot be evaluated is no logical value."""
    columns: dict[str, pd.Series] = {}
    try:
        expression = resolve(code, table, namespace, columns)
        values = expression.evaluate({name: cols.plain(values) for name, values in columns.items()})
        column = as_series(values, code)
    except InputError:
        return "other"
    if pd.api.types.infer_dtype(column) == "boolean":
        return "boolean"
    return "binary" if cols.is_binary(column) else "other"


def from_formulas(
    formula: str,
    gate: str | None,
    data: Any,
    namespace: Mapping[str, Any],
    by_alternative: str | None = None,
    is_choice: bool = False,
) -> Request:
    table = DataTable(data)
    check_bars([formula, by_alternative, gate], lambda code: _operand(code, table, namespace))
    main = _parse(formula, "The formula", "y ~ x1 + x2")
    left = _codes(main.lhs_termlist)
    if {len(term) for term in left} != {1} or (is_choice and len(left) > 1):
        counts = "" if is_choice else ", or a column of counts for each class"
        raise InputError(f"The formula needs one response left of the ~{counts}; got {formula!r}.")
    termlists = [main.rhs_termlist]
    for what, text in (("The gate formula", gate), ("by_alternative", by_alternative)):
        parsed = _parse("~ 0" if text is None else text, what, "~ x1 + x2")
        if parsed.lhs_termlist:
            raise InputError(f"{what} has no response: write '~ ...', not {text!r}.")
        termlists.append(parsed.rhs_termlist)
    expert_terms, gate_terms, alternative_terms = map(_codes, termlists)
    if not expert_terms and not alternative_terms:
        raise InputError("The formula has no terms. For intercepts alone write 'y ~ 1'.")

    columns: dict[str, pd.Series] = {}
    response, *others = (resolve(code, table, namespace, columns) for (code,) in left)
    counted = [response, *others] if others else []
    if counted:
        stacked = f"np.column_stack([{', '.join(count.quoted for count in counted)}])"
        response = resolve(stacked, table, namespace, columns)
    codes = dict.fromkeys(chain(*expert_terms, *alternative_terms, *gate_terms))
    expressions = {code: resolve(code, table, namespace, columns) for code in codes}
    if len(response.variables) == 1 and any(
        expression.variables == response.variables for expression in expressions.values()
    ):
        raise InputError(
            f"The response {response.variables[0]!r} is also a covariate. Take it out of "
            "the right-hand side."
        )
    warn_of_arithmetic(filter(None, [formula, gate, by_alternative]), columns)
    return Request(
        table,
        columns,
        response,
        expressions,
        expert_terms=expert_terms,
        gate_terms=None if gate is None else gate_terms,
        formula=formula,
        gate_formula=gate,
        alternative_terms=alternative_terms,
        alternative_formula=by_alternative,
        counted=tuple(count.name for count in counted),
    )


def _numeric(name: str, column: pd.Series, what: str) -> pd.Series:
    column = cols.plain(column)
    if pd.api.types.infer_dtype(column) == "boolean":
        return cols.plain(column.astype("boolean").astype("Float64"))
    if not cols.is_number(column):
        reason = cols.misread(column) or (
            f"holds labels such as {cols.not_numbers(column)}. Code them as numbers, "
            "or use SGMLMoE.from_formula, which does it for you"
        )
        raise InputError(f"Column {name!r} of {what} {reason}.")
    return column


def _name_columns(
    array: Any, what: str, prefix: str, rows: int, columns: dict[str, pd.Series]
) -> tuple[list[str | None], str | None]:
    """Add an array's variables to ``columns``. Returns their names, and the constant's."""
    named, earlier = has_names(array), dict(columns)
    found: list[str | None] = []
    constant = None
    given = array_columns(array, what)
    order = label_order(array, len(given))
    for name, column in (given[j] for j in order):
        if len(column) != rows:
            raise InputError(f"{what} has {len(column)} rows, but endog has {rows}.")
        if not named:
            name = f"{prefix}{len(found) + (constant is None)}"
        column = _numeric(name, column, what)
        if constant is None and column.min() == 1 == column.max():
            if column.hasnans:  # kept so that rows where it is missing are dropped
                columns[f"the constant of {what}"] = column
            constant = name if named else "const"
            found.append(None)
            continue
        if not named:
            name = next((old for old, same in earlier.items() if same.equals(column)), name)
        if name in found or not columns.setdefault(name, column).equals(column):
            raise InputError(f"Two columns are called {name!r}, or repeat it. Rename or drop one.")
        found.append(name)
    if not found:
        raise InputError(f"{what} has no columns. For intercepts alone pass a column of ones.")
    return [found[j] for j in np.argsort(order)], constant


def from_arrays(endog: Any, exog: Any, exog_gate: Any) -> Request:
    response = as_series(endog, "endog")
    given = {"endog": endog, "exog": exog, "exog_gate": exog_gate}
    labelled = [a for a in given.values() if isinstance(a, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else response.index

    columns: dict[str, pd.Series] = {}
    experts, constant = _name_columns(exog, "exog", "x", len(response), columns)
    gate = None
    if exog_gate is not None:
        gate, gate_constant = _name_columns(exog_gate, "exog_gate", "z", len(response), columns)
        constant = constant or gate_constant
    for what, array in given.items():
        check_same_index(array, index, what)
    variables = dict.fromkeys(name for name in [*experts, *(gate or [])] if name is not None)
    expressions = {name: Expression(name, (name,)) for name in variables}

    name = "y" if response.name is None else str(response.name)
    while name in columns:
        name += "_"
    columns[name] = aligned(endog, index, "endog")
    frame = pd.DataFrame({n: c.array for n, c in columns.items()}, index=index, copy=False)
    return Request(
        DataTable(frame, borrowed=True),
        columns,
        Expression(name, (name,)),
        expressions,
        expert_terms=[() if name is None else (name,) for name in experts],
        gate_terms=None if gate is None else [() if name is None else (name,) for name in gate],
        arrays=ArrayColumns(
            tuple(experts),
            None if gate is None else tuple(gate),
            constant or "const",
            has_names(exog),
            recorded_labels(exog),
            recorded_labels(exog_gate),
        ),
    )
