"""The variables whose effects are reported: their slopes, and the values at which they are held."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.columns import Columns, Values, cut
from moestat._data.rows import Rows
from moestat._fitting.fit import Fit
from moestat._inference.effects.derivatives import Slopes, TermFunction, sample_rows, slopes
from moestat._inference.effects.factor_levels import Level, as_levels, find_levels, repeated
from moestat._inference.prediction import Estimand
from moestat._model.spec import Spec
from moestat._utils.arguments import check_option
from moestat._utils.errors import InputError, listing, suggestion
from moestat._utils.typing import Array


def check_not_of_opt_out(spec: Spec, name: Any) -> None:
    if spec.opt_out is not None and name in (f"{spec.opt_out}.{v}" for v in spec.variables):
        raise InputError(
            f"There is no {name!r}, as the opt-out has no attributes. Name another alternative's, "
            "or the variable alone."
        )


def check_variable(spec: Spec, name: Any) -> str:
    if not isinstance(name, str) or name not in spec.variables:
        check_not_of_opt_out(spec, str(name))
        raise InputError(
            f"{name!r} is not a variable of the model.{suggestion(name, spec.variables)} "
            f"Its variables are {listing(spec.variables)}."
        )
    return name


def with_values(columns: Columns, changes: Mapping[str, Any]) -> dict[str, pd.Series]:
    """The columns, with each changed variable at one value in every row."""
    result = dict(columns)
    for name, value in changes.items():
        old = columns[name]
        if np.ndim(value) or pd.isna(value):
            raise InputError(f"{name!r} must be set to one value; got {value!r}.")
        if isinstance(old.dtype, pd.CategoricalDtype) and value in old.cat.categories:
            single = pd.Series([value], dtype=old.dtype)
        else:
            single = cols.plain(pd.Series([value]))
        result[name] = repeated(single, len(old))
    return result


class Variable:
    """One variable, with what the fitting rows show of its range or its levels."""

    def __init__(self, spec: Spec, columns: Columns, name: str) -> None:
        self.name, self._columns, self._column = name, columns, columns[name]
        self.factors = [f for f in spec.factors.values() if name in f.expression.variables]
        self._bare = any(factor.expression.is_bare for factor in self.factors)
        self._is_number = (
            cols.is_number(self._column)
            and any(factor.levels is None for factor in self.factors)
            and bool(self._column.notna().any())
        )

    @cached_property
    def _terms(self) -> list[TermFunction]:
        terms = [factor for factor in self.factors if not factor.expression.is_bare]
        if not terms:
            return []
        sample = sample_rows(self._column)
        return [TermFunction(factor, self.name, self._columns, sample) for factor in terms]

    @cached_property
    def has_range(self) -> bool:
        """Is it a number for which the model can take any value between the rows' own?"""
        return self._is_number and all(term.exists_between for term in self._terms)

    @cached_property
    def has_slope(self) -> bool:
        """Does the design change continuously with it, and not only in steps?"""
        return self.has_range and (self._bare or not all(term.is_flat for term in self._terms))

    @property
    def is_dummy(self) -> bool:
        return self._is_number and bool(self._column.dropna().isin([0.0, 1.0]).all())

    @property
    def jumping_terms(self) -> list[str]:
        return [term.factor.name for term in self._terms if term.jumps]

    def levels(self) -> list[Level]:
        """Each level that the model tells apart, base level first."""
        if self.is_dummy and self.has_slope:
            return as_levels(pd.Series([0.0, 1.0]), range(2))
        return find_levels(self.factors, self.name, self._columns)

    def set_to(self, value: pd.Series, columns: Columns, values: Values) -> dict[str, Array]:
        """The factors' values with this variable at one `Level`'s value in every row."""
        changed = {**columns, self.name: repeated(value, len(columns[self.name]))}
        return {**values, **{factor.name: factor.values(changed) for factor in self.factors}}

    def slopes(self, columns: Columns, values: Values) -> dict[str, Slopes]:
        """The derivatives of the numeric factors by this variable."""
        found = {
            term.factor.name: slopes(term, columns, values[term.factor.name])
            for term in self._terms
            if term.factor.levels is None
        }
        if self._bare:
            n = len(columns[self.name])
            none = np.zeros(n, dtype=bool)
            found[self.name] = Slopes(np.broadcast_to(1.0, (1, n)), none, none, none)
        return found


@dataclass(frozen=True, eq=False)
class Regressor:
    """A variable, or its values in one ``alternative``. ``codes`` is each row's alternative."""

    variable: Variable
    label: str
    alternative: int | None = None
    codes: Array | None = None

    @cached_property
    def moving(self) -> Array | None:
        return None if self.codes is None else self.codes == self.alternative

    def take(self, rows: Array) -> "Regressor":
        return self if self.codes is None else replace(self, codes=self.codes[rows])

    def set_to(self, value: pd.Series, columns: Columns, values: Values) -> dict[str, Array]:
        """The factors' values with the variable set to ``value`` in this regressor's rows."""
        changed = self.variable.set_to(value, columns, values)
        if self.moving is not None:
            for name in (factor.name for factor in self.variable.factors):
                changed[name] = np.where(self.moving, changed[name], values[name])
        return changed

    def held_at(self, value: Any, columns: Columns) -> dict[str, pd.Series]:
        name = self.variable.name
        held = with_values(columns, {name: value})
        if self.moving is not None:
            old, new = columns[name], held[name]
            kind = old.dtype if old.dtype == new.dtype else object
            held[name] = old.astype(kind).mask(self.moving, new.astype(kind))
        return held


def find_regressors(spec: Spec, rows: Rows) -> dict[str, Regressor]:
    """By label: a variable's name, or ``car.price`` for one that varies within cases."""
    regressors, codes = [], None
    for name in spec.variables:
        variable = Variable(spec, rows.columns, name)
        if not rows.cases.varies(rows.columns[name]):
            regressors.append(Regressor(variable, name))
        elif name != spec.label_column:
            codes = rows.cases.row_alternatives if codes is None else codes
            regressors += [
                Regressor(variable, f"{label}.{name}", m, codes)
                for m, label in spec.described_classes.items()
            ]
    return {regressor.label: regressor for regressor in regressors}


def regressors_of(estimand: Estimand, rows: Rows) -> dict[str, Regressor]:
    """The regressors on which these probabilities depend."""
    estimand.model.spec.check_rowwise()
    if estimand.which == "gate" and estimand.model.n_experts == 1:
        raise InputError("A model with one expert has no gate. Use which='prob'.")
    return find_regressors(estimand.spec, rows)


def named_regressors(
    estimand: Estimand, regressors: Mapping[str, Regressor], name: Any
) -> list[Regressor]:
    """The regressor with this label, or every alternative's if ``name`` is an attribute."""
    if isinstance(name, str):
        found = [
            regressor
            for regressor in regressors.values()
            if name in (regressor.label, regressor.variable.name)
        ]
        if found:
            return found
    if check_variable(estimand.model.spec, name) in estimand.spec.variables:
        raise InputError(f"{name!r} labels the alternatives, so it cannot be varied.")
    part = "gate" if estimand.which == "gate" else "experts"
    raise InputError(
        f"{name!r} is not in the {part}, so it has no effect there. Use another which=, "
        f"or a variable of the {part}: {listing(estimand.spec.variables) or 'there is none'}."
    )


def _in_rows(mask: Array, column: pd.Series, name: str) -> str:
    points = np.unique(column.to_numpy()[mask])
    shown = ", ".join(f"{point:.10g}" for point in points[:3]) + ", ..." * (len(points) > 3)
    return f"at {name} = {shown} ({mask.sum():,} of {len(mask):,} rows)"


def _affected_rows(spec: Spec, n_experts: int, values: Values, masks: Mapping[str, Array]) -> Array:
    """The masked rows in which the term matters: it is not multiplied by a factor that is 0."""
    reached = np.logical_or.reduce(list(masks.values()))
    rows = np.flatnonzero(reached)
    some = cut(values, rows)
    some |= {name: np.where(mask[rows], 1.0, some[name]) for name, mask in masks.items()}
    reached[rows] = False
    for design in (*spec.expert_designs, *[spec.gate] * (n_experts > 1)):
        for part in design.parts:
            for name in masks.keys() & part.factors:
                reached[rows] |= masks[name][rows] & np.any(part.build(some), axis=0)
    return reached


def checked_slopes(
    fit: Fit, regressor: Regressor, found: Mapping[str, Slopes], columns: Columns, values: Values
) -> tuple[Values | None, list[str]]:
    """The factors' slopes, or None if the effect does not exist, and what the user must know.

    A kink or an infinite slope matters only in the rows in which the regressor changes.
    """
    variable, label, name = regressor.variable, regressor.label, regressor.variable.name
    moving = True if regressor.moving is None else regressor.moving

    def locate(masks: Mapping[str, Array]) -> tuple[str, str] | None:
        masks = {term: own for term, mask in masks.items() if (own := mask & moving).any()}
        if masks and (rows := _affected_rows(fit.spec, fit.n_experts, values, masks)).any():
            return listing(masks), _in_rows(rows, columns[name], name)
        return None

    if steep := locate({term: slope.undefined for term, slope in found.items()}):
        return None, [
            f"{label!r} has no marginal effect, as {steep[0]} has no finite slope {steep[1]}. "
            f"Take it at another value with atexog={{{label!r}: ...}}, or compare predictions."
        ]
    cautions = []
    if kink := locate({term: slope.on_kink for term, slope in found.items()}):
        cautions.append(
            f"{label!r} has two slopes {kink[1]}, on a kink of {kink[0]}. Its effect uses their "
            f"mean. For one side, hold it there with atexog={{{label!r}: ...}}."
        )
    jumps = [
        *variable.jumping_terms,
        *(term for term, slope in found.items() if slope.on_jump.any()),
    ]
    if jumps:
        cautions.append(
            f"The effect of {name!r} is its slope alone, and leaves out the jump in "
            f"{listing(dict.fromkeys(jumps))}. For the jump, compare predictions on its two sides."
        )
    return {term: slope.values for term, slope in found.items()}, cautions


def _typical_value(column: pd.Series, weights: Array | None, at: str) -> float:
    if at == "zero":
        return 0.0
    values = column.to_numpy()
    if column.hasnans:
        present = ~np.isnan(values)
        values, weights = values[present], None if weights is None else weights[present]
    if at == "mean":
        return float(np.average(values, weights=weights))
    order = np.argsort(values)
    below = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
    # Fractional weights reach exactly half only up to rounding.
    middle = np.searchsorted(below, below[-1] / 2 * np.array([1 - 1e-12, 1 + 1e-12]))
    return float(values[order[middle]].mean())


def read_point(at: Any, atexog: Any) -> tuple[str, dict[str, Any]]:
    """``at`` as a word, and the values that the user gave."""
    if isinstance(at, Mapping) and atexog is None:
        at, atexog = "overall", at
    check_option("at", at, ["overall", "mean", "median", "zero"])
    if atexog is not None and not isinstance(atexog, Mapping):
        raise InputError(f"atexog must be a dict such as {{'age': 40}}; got {atexog!r}.")
    return at, dict(atexog or {})


def held_values(
    estimand: Estimand,
    rows: Rows,
    regressors: Iterable[Regressor],
    at: str,
    given: Mapping[str, Any],
) -> list[tuple[Regressor, Any]]:
    """The regressors to hold, each with its value. A later entry overrules an earlier one."""
    held, weights = [], estimand.weights(rows)
    weights = None if weights is None else rows.cases.to_rows(weights)
    for regressor in regressors:
        if at != "overall" and regressor.variable.has_slope:
            own = (
                rows.cases.firsts if regressor.moving is None else np.flatnonzero(regressor.moving)
            )
            column = rows.columns[regressor.variable.name].iloc[own]
            held.append(
                (regressor, _typical_value(column, None if weights is None else weights[own], at))
            )
    every = find_regressors(estimand.model.spec, rows) if given else {}
    for name in sorted(given, key=lambda name: name in every):  # car.price overrules price
        named = named_regressors(Estimand(estimand.model, "prob"), every, name)
        held += [(regressor, given[name]) for regressor in named]
    return held


def values_at(spec: Spec, columns: Columns, fixed: Mapping[str, Any]) -> Values:
    values = {}
    for factor in spec.factors.values():
        try:
            values[factor.name] = factor.values(columns)
        except InputError as error:
            held = [name for name in factor.expression.variables if name in fixed]
            numbers = all(cols.is_number(columns[name]) for name in held)
            if not held or not numbers or (factor.expression.is_bare and factor.levels):
                raise
            point = ", ".join(f"{name} = {float(fixed[name]):g}" for name in held)
            known = f" Its levels are {listing(factor.levels)}." if factor.levels else ""
            raise InputError(
                f"There are no marginal effects at {point}, where the term {factor.name} has "
                f"no value.{known} Choose a value like those in the data, with "
                f"atexog={{{held[0]!r}: ...}}."
            ) from error
    return values
