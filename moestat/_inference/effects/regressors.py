"""Regressors, whose effects are reported: variables, or one alternative's attribute."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from moestat._data.columns import Columns, Values
from moestat._data.rows import Rows
from moestat._inference.effects.variables import Variable, check_variable, with_values
from moestat._inference.estimands import Estimand
from moestat._model.spec import Spec
from moestat._utils.arguments import listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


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
                for m, label in enumerate(spec.classes)
                if label != spec.opt_out
            ]
    return {each.label: each for each in regressors}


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
        found = [each for each in regressors.values() if name in (each.label, each.variable.name)]
        if found:
            return found
    if check_variable(estimand.model.spec, name) in estimand.spec.variables:
        raise InputError(f"{name!r} labels the alternatives, so it cannot be varied.")
    part = "gate" if estimand.which == "gate" else "experts"
    raise InputError(
        f"{name!r} is not in the {part}, so it has no effect there. Use another which=, "
        f"or a variable of the {part}: {listing(estimand.spec.variables) or 'there is none'}."
    )
