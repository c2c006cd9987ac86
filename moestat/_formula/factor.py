"""A factor of a formula: an expression, with the levels or width that it has in the fitting data.

It replaces patsy's ``FactorInfo``, which cannot be pickled, and
``CategoricalSniffer``, which keeps levels that no row has and so makes a singular design.
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.cases import Cases
from moestat._data.columns import Columns
from moestat._formula.expression import Expression
from moestat._formula.integer_overflow import holds_integers
from moestat._formula.missing_values import tests_for_missing
from moestat._formula.patsy_internals import Coding, split_coding
from moestat._formula.user_code.copying import Fingerprint, private_copy, take_fingerprint
from moestat._formula.user_code.pickling import is_library
from moestat._utils.errors import InputError, LabelWarning, SizeError, listing, warn
from moestat._utils.limits import MANY_VALUES, MAX_CLASSES, MAX_LEVELS, MAX_PARAMETERS
from moestat._utils.typing import Array

_NOT_FINITE = "Correct the values (the log of 0, say), or leave those rows out with subset=."
_TRIAL_ROWS = 64


class ConstantFactor(InputError):
    """A factor has one level. The caller may know why, and add that to the message."""


@dataclass(frozen=True, eq=False)
class Factor:
    """Numeric with ``width`` columns, or categorical with ``levels``.

    ``rowwise`` is False where a row's value depends on other rows, as in ``x - x.mean()``.
    """

    expression: Expression
    levels: tuple[Any, ...] | None = None
    width: int = 1
    rowwise: bool = True
    fingerprint: Fingerprint | None = None

    @property
    def name(self) -> str:
        return self.expression.code

    def values(self, columns: Columns) -> Array:
        """Level codes (n,), or numbers (width, n)."""
        value = _evaluate(self.expression, columns)[0]
        if self.fingerprint is not None:
            self.fingerprint.check(self.expression.evaluate, self.name)
        if self.levels is not None:
            codes, labels = _codes(value, self.expression)
            return cols.recode(codes, labels, self.levels, _subject(self.expression))
        if isinstance(value, pd.Series) and value.dtype.kind not in "fb":
            value = _large_integers_as_floats(cols.plain(value.astype(object)))
            if not cols.is_number(value):
                reason = cols.misread(value) or f"holds {cols.not_numbers(value)}, not numbers"
                raise InputError(f"{_subject(self.expression)} {reason}.")
        return _numbers(value, self.expression)

    def values_in(self, columns: Columns, cases: Cases) -> Array:
        """`values` in the rows of these cases. A term that reads other rows skips the opt-out's."""
        if self.rowwise:
            return self.values(columns)
        return cases.with_opt_outs(self.values(cases.without_opt_outs(columns)))

    def zeros(self, n: int) -> Array:
        """A placeholder for `values`, in rows where the factor is not read."""
        return np.zeros((self.width, n)) if self.levels is None else np.zeros(n, np.intp)

    def contrast(self, columns: Columns) -> Any:
        """The contrast that ``C(x, contrast)`` gives. None for the default, and for numbers."""
        coding = None if self.levels is None else _evaluate(self.expression, columns)[1]
        return None if coding is None else coding.contrast

    def check_rowwise(self) -> None:
        if not self.rowwise:
            raise InputError(
                f"The term {self.name} depends on all the rows at once, so it would mean "
                "something else on other data. Use center() or standardize(), fill gaps with "
                "a fixed number, or compute the column beforehand."
            )


def _subject(expression: Expression) -> str:
    """How a message names the expression."""
    if expression.is_bare:
        return f"Column {expression.code!r}"
    return f"The term {expression.code} (column {listing(expression.variables)})"


def _evaluate(expression: Expression, columns: Columns) -> tuple[Any, Coding | None]:
    """The value as a plain Series or a 2-d array, and its coding if the term is ``C(...)``."""
    value, coding = split_coding(expression.evaluate(columns))
    rows = len(columns[expression.variables[0]])
    shape = np.shape(value)
    if shape[:1] != (rows,) or len(shape) > 2:
        raise InputError(f"{_subject(expression)} must give a value per row; got shape {shape}.")
    if len(shape) == 2 and shape[1] != 1:
        return np.asarray(value), coding
    if isinstance(value, pd.Series | pd.DataFrame) and not value.index.is_monotonic_increasing:
        value = value.sort_index()  # as after a groupby: the index is the row's position
    if len(shape) == 2:
        value = np.asarray(value)[:, 0]
    return cols.plain(pd.Series(value).reset_index(drop=True)), coding


def _large_integers_as_floats(value: Any) -> Any:
    """Integers too large for floats to tell apart are held as objects, but are numbers."""
    if isinstance(value, pd.Series) and value.dtype == object and holds_integers(value):
        return value.astype(float)
    return value


def _numbers(value: Any, expression: Expression) -> Array:
    try:
        numbers = np.atleast_2d(np.asarray(value, dtype=float).T)
    except (TypeError, ValueError):
        raise InputError(
            f"{_subject(expression)} must give numbers or one column of labels."
        ) from None
    cols.check_finite(numbers, _subject(expression), _NOT_FINITE)
    return numbers


def _codes(value: Any, expression: Expression) -> tuple[Array, tuple[Any, ...]]:
    if not isinstance(value, pd.Series):
        raise InputError(f"{_subject(expression)} must give one column of labels.")
    try:
        codes, labels = cols.factorize(value)
    except TypeError:
        raise InputError(f"{_subject(expression)} holds lists or the like, not labels.") from None
    if (codes < 0).any():
        raise InputError(
            f"{_subject(expression)} has no level in {(codes < 0).sum():,} rows. Cover every "
            "value, or leave those rows out with subset=."
        )
    return codes, labels


def _levels(
    value: Any, coding: Coding | None, expression: Expression
) -> tuple[Array, tuple[Any, ...]]:
    """Codes and the levels in use, in the order that ``C(..., levels=)`` gives if any."""
    codes, labels = _codes(value, expression)
    if coding is None or coding.levels is None:
        return codes, labels
    given = tuple(coding.levels)
    order = np.argsort(cols.recode(np.arange(len(labels)), labels, given, _subject(expression)))
    return np.argsort(order)[codes], tuple(labels[i] for i in order)


def _check_not_identifier(count: int, rows: float, most: int, what: str, fix: str) -> None:
    if count > most or count > max(MANY_VALUES, rows / 2):
        raise InputError(
            f"{what} has {count:,} distinct values in {rows:,.0f} rows, like an ID or a "
            f"measurement (the limit is {most:,}, or half the rows). {fix}"
        )


def _is_rowwise(factor: Factor, columns: Columns, values: Array) -> bool:
    """Do a few rows on their own get the values they have among all the rows?"""
    n = values.shape[-1]
    own = {name: columns[name] for name in factor.expression.variables}
    spread = np.arange(n)[:: -max(2, n // 40)]
    # x.fillna(x.mean()) reads other rows only where x is missing, so try such rows too.
    missing = [row for column in own.values() for row in np.flatnonzero(column.isna())[:2]]
    for rows in (spread, *np.array([*spread[:8], *missing])[:, None]):
        try:
            alone = factor.values(cols.take(own, rows))
        except InputError:
            if len(rows) > 1 or rows[0] in missing:
                return False
            continue  # a function may well refuse a single row
        if not np.allclose(alone, values[..., rows], rtol=1e-7, atol=1e-12):
            return False
    return True


def freeze(expression: Expression, columns: Columns) -> tuple[Expression, Fingerprint | None]:
    """The expression with its own copy of the user's objects, and a fingerprint of its values."""
    names = expression.names
    if all(isinstance(v, ModuleType) and is_library(v.__name__) for v in names.values()):
        return expression, None
    names, transforms = private_copy((names, expression.transforms), expression.code)
    frozen = replace(expression, names=names, transforms=transforms)
    own = {name: columns[name] for name in expression.variables}
    fingerprint = take_fingerprint(expression.evaluate, own)
    # A copy can differ, as where code compares objects by identity.
    is_faithful = fingerprint is None or fingerprint.agrees(frozen.evaluate)
    return frozen if is_faithful else expression, fingerprint


def _finished(factor: Factor, columns: Columns, values: Array) -> Factor:
    """The factor with its user code frozen, and marked if it reads other rows."""
    if factor.expression.is_bare:
        return factor
    rowwise = _is_rowwise(factor, columns, values)
    expression, fingerprint = freeze(factor.expression, columns)
    return replace(factor, expression=expression, rowwise=rowwise, fingerprint=fingerprint)


def frozen_factor(expression: Expression, columns: Columns) -> Factor:
    """A factor with its own copy of the user's objects, and no levels or width worked out."""
    if expression.is_bare:
        return Factor(expression)
    own = {name: cols.plain(columns[name]) for name in expression.variables}
    frozen, fingerprint = freeze(expression, own)
    return Factor(frozen, fingerprint=fingerprint)


def _made_into_text(value: pd.Series, expression: Expression, columns: Columns) -> bool:
    """Did the term ask for labels, as ``k.astype(str)`` does? Then they were not misread."""
    texts = [columns[name] for name in expression.variables if columns[name].dtype == object]
    return pd.api.types.infer_dtype(value) == "string" and not any(map(cols.misread, texts))


def estimate_width(expression: Expression, columns: Columns) -> int:
    """The expression's number of columns, estimated from a few rows, or 1 if they do not tell."""
    own = {name: columns[name] for name in expression.variables}
    n, count, width = len(own[expression.variables[0]]), _TRIAL_ROWS, 1
    while not expression.is_bare and count < n:
        rows = np.linspace(0, n - 1, count).astype(int)
        try:
            shape: Any = getattr(expression.trial().evaluate(cols.take(own, rows)), "shape", ())
        except SizeError:
            raise
        except InputError:  # it may need all the rows; a real error is reported later
            break
        width = shape[1] if len(shape) == 2 else 1
        # Dummies of an ID have about as many columns as rows, so only more rows can tell.
        if not count / 4 <= width <= min(count, MAX_PARAMETERS):
            break
        count *= 10
    return width


def fit_covariate(
    expression: Expression, columns: Columns, total: float
) -> tuple[Factor, Array, Coding | None]:
    """The factor, its values on the fitting rows, and its coding if it is ``C(...)``."""
    value, coding = _evaluate(expression, columns)
    what = _subject(expression)
    value = _large_integers_as_floats(value) if coding is None else value
    if coding is None and (isinstance(value, np.ndarray) or cols.is_number(value)):
        numbers = _numbers(value, expression)
        return (_finished(Factor(expression, width=len(numbers)), columns, numbers), numbers, None)
    codes, levels = _levels(value, coding, expression)
    wants_labels = coding is not None or _made_into_text(value, expression, columns)
    if not wants_labels and (reason := cols.misread(value)):
        raise InputError(f"{what} {reason}. To use it as a factor, write C({expression.code}).")
    fix = "Leave it out or group its values; for repeated choices by one person, use groups=."
    if coding is None and (reason := cols.numbers_as_levels(levels)):
        fix = f"It is taken as a factor, but {reason}."
    _check_not_identifier(len(levels), total, MAX_LEVELS, what, fix)
    if len(levels) == 1:
        fix = "Leave it out"
        if tests_for_missing(expression.code):
            fix += ", or keep the rows with gaps by filling them in every other term: x.fillna(0)"
        raise ConstantFactor(
            f"{what} is constant: it is {listing(levels)} in every row used. {fix}."
        )
    factor = _finished(Factor(expression, levels), columns, codes)
    return factor, codes, coding


def fit_response(expression: Expression, columns: Columns, total: float) -> tuple[Factor, Array]:
    """The response as a factor whose levels are the classes, and each row's class."""
    value, coding = _evaluate(expression, columns)
    what = f"The response {expression.code!r}"
    if coding is not None and coding.contrast is not None:
        raise InputError(f"{what} cannot take a contrast. Choose its base class with reference=.")
    if coding is None and isinstance(value, pd.Series) and cols.is_number(value):
        numbers = _numbers(value, expression)[0]
        fractions = numbers[np.trunc(numbers) != numbers]
        is_wide = not len(fractions) and numbers.max() >= numbers.min() + MANY_VALUES
        count = len(pd.unique(numbers)) if is_wide else 0
        if len(fractions) or count > MANY_VALUES:
            sign = f"{count:,} distinct values" if count else f"values such as {fractions[0]:g}"
            raise InputError(
                f"{what} looks continuous or like an ID: it has {sign}, and this model needs "
                "classes. Bin it with pandas.cut or, if each value is a class, make it a "
                "category or wrap it in C()."
            )
    codes, classes = _levels(value, coding, expression)
    fix = "This model needs a response with a few classes."
    _check_not_identifier(len(classes), total, MAX_CLASSES, what, fix)
    if len(classes) == 1:
        raise InputError(
            f"{what} has only one class, {listing(classes)}, in the rows used. "
            "At least two are needed."
        )
    return _finished(Factor(expression, classes), columns, codes), codes


def ordered_levels(response: Factor, columns: Columns) -> tuple[Any, ...]:
    """The response's levels from lowest to highest, with any that are declared and not in use."""
    value, coding = _evaluate(response.expression, columns)
    classes, name = response.levels or (), response.expression.name
    if coding is not None and coding.levels is not None:
        return tuple(dict.fromkeys(map(cols.plain_label, coding.levels)))
    is_categorical = isinstance(value.dtype, pd.CategoricalDtype)
    if is_categorical and value.dtype.ordered:
        return tuple(map(cols.plain_label, value.dtype.categories))
    if all(isinstance(label, int | float) for label in classes) and list(classes) == sorted(
        classes
    ):
        steps = np.diff(np.array(classes, dtype=float))
        if not np.allclose(steps, steps[0], rtol=0.05, atol=0):  # thirds may have been rounded
            warn(
                f"The values of {name!r} are unevenly spaced, but ordinal= puts each one step "
                f"above the last: {listing(classes, 12)}. If one codes a missing answer, make it "
                "NaN. To confirm the order, or keep the place of a value that no row has, list the "
                "whole scale in an ordered pandas.Categorical or in C(..., levels=[...]).",
                LabelWarning,
            )
        return classes
    held = "is a categorical with no order" if is_categorical else "holds labels with no order"
    raise InputError(
        f"ordinal= needs the order of the classes, but the response {name!r} {held}: "
        f"{listing(classes)}. List them from lowest to highest, with pandas.Categorical(values, "
        "categories=[...], ordered=True) or, in a formula, C(..., levels=[...])."
    )
