"""Where an effect is taken: ``at=`` and ``atexog=``, and the terms' values there."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.columns import Columns, Values
from moestat._data.rows import Rows
from moestat._inference.effects.regressors import Regressor, find_regressors, named_regressors
from moestat._inference.estimands import Estimand
from moestat._model.spec import Spec
from moestat._utils.arguments import check_option, listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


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
    for each in regressors:
        if at != "overall" and each.variable.has_slope:
            own = rows.cases.firsts if each.moving is None else np.flatnonzero(each.moving)
            column = rows.columns[each.variable.name].iloc[own]
            held.append(
                (each, _typical_value(column, None if weights is None else weights[own], at))
            )
    every = find_regressors(estimand.model.spec, rows) if given else {}
    for name in sorted(given, key=lambda name: name in every):  # car.price overrules price
        named = named_regressors(Estimand(estimand.model, "prob"), every, name)
        held += [(each, given[name]) for each in named]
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
