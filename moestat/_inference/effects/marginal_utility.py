"""How an expert's utility changes with one variable, through all the terms that hold it.

A utility is linear in the expert's coefficients. So its slope, or its change between two levels,
is a *contrast*: a vector over `Spec.coefficients` that is the same for every expert. Without
choice data, a class's utility is its log odds against the reference.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from moestat._data.cases import Cases
from moestat._data.columns import Columns, Values
from moestat._fitting.fit import Fit
from moestat._formula.design_matrix import Design
from moestat._inference.effects.factor_levels import distinct_values
from moestat._inference.effects.regressors import (
    Regressor,
    Variable,
    checked_slopes,
    find_regressors,
    held_values,
    values_at,
)
from moestat._inference.prediction import Estimand
from moestat._likelihood.products import weigh
from moestat._model.spec import Spec
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

# By name, each column of the experts' designs that changes, with its change in every row.
Change: TypeAlias = dict[str, Array]


def price_in_levels(name: str) -> InputError:
    return InputError(
        f"{name!r} enters the model as levels, so it has no one slope to divide by, and the ratio "
        "to one level's coefficient is not money. Fit the price as a number, as in price, "
        "np.log(price) or price + I(price**2)."
    )


@dataclass(frozen=True, eq=False)
class Utility:
    """The utilities of some cases, which may be new. ``cautions`` gathers kinks and jumps."""

    fit: Fit
    columns: Columns
    values: Values
    cases: Cases
    weights: Array | None
    cautions: list[str] = field(default_factory=list)

    @classmethod
    def at_point(cls, fit: Fit, at: str, given: dict[str, Any]) -> "Utility":
        """Those of the fitting rows, with variables held as `read_point` says."""
        rows = fit.model.rows("A slope through a transformed term or an interaction")
        estimand, columns = Estimand(fit.model, "expert"), rows.columns
        spec = estimand.spec
        free = find_regressors(spec, rows).values() if at != "overall" else ()
        held = held_values(estimand, rows, free, at, given)
        point = {regressor.variable.name: value for regressor, value in held}
        for regressor, value in held:
            for factor in regressor.variable.factors:
                factor.check_rowwise()
            columns = regressor.held_at(value, columns)
        return cls(fit, columns, values_at(spec, columns, point), rows.cases, rows.weights)

    @property
    def _spec(self) -> Spec:
        return Estimand(self.fit.model, "expert").spec

    def variable(self, name: str) -> Variable:
        rows = self.fit.model.data
        variable = Variable(self._spec, self.columns if rows is None else rows.columns, name)
        for factor in variable.factors:
            factor.check_rowwise()
        return variable

    def _change(self, name: str, of_design: Callable[[Design, Array], Array]) -> Change:
        """The columns that change. A variable of the case is valued by its own terms alone."""
        spec, n = self._spec, len(self.columns[name])
        of_case = any(
            name in spec.factors[factor].expression.variables
            for factor in spec.case_designs[0].factors
        )
        change: Change = {}
        for design in spec.case_designs[:1] if of_case else spec.expert_designs:
            found = of_design(design, design.build(self.values, n))
            change |= {c: row for c, row in zip(design.names, found, strict=True) if row.any()}
        return change

    def slope(self, variable: Variable) -> Change:
        name, found = variable.name, variable.slopes(self.columns, self.values)
        # The variable changes in the rows with the code False, which are all but the opt-out's.
        regressor = Regressor(variable, name, False, self.cases.opt_outs)
        slopes, said = checked_slopes(self.fit, regressor, found, self.columns, self.values)
        if slopes is None:
            raise InputError(" ".join(said))
        self.cautions.extend(said)
        return self._change(name, lambda design, x: design.derivative(self.values, slopes, x))

    def step(self, variable: Variable, start: pd.Series, end: pd.Series) -> Change:
        """The change from one `Level`'s value to another's."""
        old, new = (variable.set_to(level, self.columns, self.values) for level in (start, end))
        return self._change(
            variable.name,
            lambda design, x: design.build(new, x.shape[1]) - design.build(old, x.shape[1]),
        )

    def per_unit_of_price(self, name: str) -> Change:
        """The slope by the price or, if it has just two values, that of the line through them."""
        variable = self.variable(name)
        if variable.has_slope:
            return self.slope(variable)
        rows = self.fit.model.rows(f"The step between the levels of {name!r}")
        levels = distinct_values(rows.columns[name].dropna())
        amounts = levels.astype(object).infer_objects()
        if len(levels) != 2 or amounts.dtype.kind not in "iuf":
            raise price_in_levels(name)
        change = self.step(variable, levels.iloc[[0]], levels.iloc[[1]])
        return {column: row / (amounts[1] - amounts[0]) for column, row in change.items()}

    def by_case(self, change: Change, labels: tuple[Any, ...] = ()) -> tuple[Array, Array]:
        """Each case's contrast (cases, coefficients), and the mask of the cases that have one.

        It is that of the class in ``labels`` or, if there is none, the mean over the alternatives
        on offer but an opt-out. With `per_unit_of_price`, `of_experts` makes it the marginal
        utility of price.
        """
        counted = self._rows_of(labels)
        counts = np.bincount(self.cases.row_cases, counted, len(self.cases))
        sums = self._sums({name: row * counted for name, row in change.items()}, labels)
        return sums / np.maximum(counts, 1)[:, None], counts > 0

    def _rows_of(self, labels: tuple[Any, ...]) -> Array:
        """The mask of the rows on which a coefficient with these labels acts."""
        spec, cases, codes = self._spec, self.cases, self._codes
        if cases.opt_outs is not None and labels in ((), (spec.opt_out,)):
            return cases.opt_outs if labels else ~cases.opt_outs
        if not labels:
            return np.ones(len(codes), dtype=bool)
        wholes = codes < 0  # such a row describes every class of its case
        return wholes | (codes == cases.class_index(spec.class_index).get_loc(labels[0]))

    @cached_property
    def _codes(self) -> Array:
        return self.cases.row_alternatives

    def _sums(self, change: Change, labels: tuple[Any, ...] = ()) -> Array:
        """Each case's contrast for the sum of its rows' changes, or for those of one class."""
        coefficients, owners, n = self._spec.coefficients, self.cases.row_cases, len(self.cases)
        sums = np.zeros((n, len(coefficients)))
        for j, coefficient in enumerate(coefficients):
            if coefficient.column in change and (not labels or coefficient.labels in ((), labels)):
                own = change[coefficient.column] * self._rows_of(coefficient.labels)
                sums[:, j] = np.bincount(owners, own, n)
        return sums

    def expected(self, probabilities: Array) -> Array:
        """Each case's contrast for its mean utility under (slots, cases) ``probabilities``."""
        weights = self.cases.to_rows(probabilities)
        return self._sums({name: row * weights for name, row in self._levels.items()})

    @cached_property
    def _levels(self) -> Change:
        """The designs' columns themselves, which are their changes from 0."""
        n = len(self.cases.row_cases)
        return {
            name: row
            for design in self._spec.expert_designs
            for name, row in zip(design.names, design.build(self.values, n), strict=True)
        }

    def mean(self, change: Change, labels: tuple[Any, ...] = ()) -> Array:
        """The weighted mean of `by_case`."""
        contrasts, present = self.by_case(change, labels)
        weights = weigh(1.0 * present, self.weights)
        return weights @ contrasts / weights.sum()
