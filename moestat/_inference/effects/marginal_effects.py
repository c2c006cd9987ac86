"""Marginal effects and elasticities of the probabilities of classes or experts.

A *table* here has a row for each probability, in the linearised form of `delta`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.cases import Cases
from moestat._data.columns import Columns, Values, unique_names
from moestat._fitting.fit import Fit
from moestat._inference.delta import FromFit, linearised, quotient, standard_errors, wald_table
from moestat._inference.effects.derivatives import Slopes
from moestat._inference.effects.factor_levels import Level
from moestat._inference.effects.regressors import (
    Regressor,
    Variable,
    checked_slopes,
    held_values,
    named_regressors,
    read_point,
    regressors_of,
    values_at,
)
from moestat._inference.prediction import Estimand
from moestat._likelihood.layout import Params
from moestat._likelihood.predict import Probabilities
from moestat._likelihood.products import weigh
from moestat._likelihood.row_blocks import add, slices, threaded_total
from moestat._model.spec import OFFERED, Move, Spec
from moestat._utils.errors import EffectWarning, InputError, listing, warn
from moestat._utils.typing import Array

# The methods, with statsmodels' headings for them.
METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class Scale(NamedTuple):
    """With ``aggregate``, a log is that of the mean probability rather than of each row's."""

    method: str = "dydx"
    aggregate: bool = False

    @property
    def log_x(self) -> bool:
        return self.method.endswith("ex")

    @property
    def log_y(self) -> bool:
        return self.method.startswith("ey")

    @property
    def logs_each_row(self) -> bool:
        return self.log_y and not self.aggregate

    def with_divisors(
        self, sums: Array, probabilities: Probabilities, weights: Array | None, of_slopes: bool
    ) -> Array:
        """Pair each table of sums over these rows with the table of its denominators."""
        pairs = np.zeros((len(sums), 2, *sums.shape[1:]))
        pairs[:, 0] = sums
        if self.logs_each_row:
            pairs[:, 1, :, 0] = weigh(probabilities.offered, weights).sum(axis=1)
        elif self.log_y and of_slopes:
            pairs[:, 1] = probabilities.class_totals(weights)
        else:
            pairs[:, 1, :, 0] = probabilities.x.shape[1] if weights is None else weights.sum()
        return pairs

    def average(self, pair: Array, of_slopes: bool) -> Array:
        """Divide the sums by their denominators, by the quotient rule. NaN if no row counts."""
        table = quotient(*pair)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.log_y and self.aggregate and not of_slopes:
                table = linearised(np.log(table[:, 0]), table[:, 1:] / table[:, :1])
        return np.where(np.isfinite(table[:, :1]), table, np.nan)


_HEADINGS = "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."
_CURVE_ROWS = 2000
_NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Effects(FromFit):
    """A row per variable or level and a column per class, and where they were taken."""

    margeff: pd.DataFrame
    margeff_se: pd.DataFrame
    where: str
    notes: list[str]
    method: str = "dydx"

    def frame(self, alpha: float) -> pd.DataFrame:
        effect, error = self.margeff.to_numpy().T.ravel(), self.margeff_se.to_numpy().T.ravel()
        names, labels = self.margeff.axes
        outer = labels.repeat(len(names))
        levels = [outer.get_level_values(i) for i in range(outer.nlevels)]
        return pd.DataFrame(
            wald_table(effect, error, alpha),
            index=pd.MultiIndex.from_arrays([*levels, names.append([names] * (len(labels) - 1))]),
            columns=[METHODS[self.method], *_HEADINGS],
        )


class _Scenario(NamedTuple):
    """The parameters and data at which effects are taken. ``values`` are the factors'.

    With ``at_mean_design`` the designs are averaged over the cases first, and not the effects.
    """

    estimand: Estimand
    params: Params
    columns: Columns
    values: Values
    weights: Array | None
    cases: Cases
    at_mean_design: bool = False
    scale: Scale = Scale()

    def needs(self, regressor: Regressor) -> int | None:
        """The alternative that a case must offer, if it is to have this elasticity."""
        return regressor.alternative if self.scale.logs_each_row else None

    def offering(self, alternative: int | None) -> "_Scenario":
        """The same, with no weight on the cases that do not offer the alternative."""
        if alternative is None:
            return self
        cases = self.cases.row_cases[self.cases.row_alternatives == alternative]
        return self._replace(
            weights=weigh(1.0 * np.bincount(cases, None, len(self.cases)), self.weights)
        )


def _totals(
    scenario: _Scenario, z: Array, x: Array, changes: Iterable[Any], weights: Array | None
) -> Array:
    """Sums over these cases, as `Scale.with_divisors` gives them, for each change (dz, dx).

    With no changes, they are the sums of the probabilities themselves.
    """
    estimand, scale, remaining = scenario.estimand, scenario.scale, iter(changes)

    def total(changes: list[tuple[Array, Array]], rows: slice) -> Array:
        probabilities = estimand.at(scenario.params, z[:, rows], x[:, rows], scale.logs_each_row)
        own = None if weights is None else weights[rows]
        moves = (
            pair if pair[1].shape[1] == 1 else (pair[0][:, rows], pair[1][:, rows])
            for pair in changes
        )
        sums = (
            probabilities.slope_totals(moves, own)
            if changes
            else probabilities.class_totals(own)[None]
        )
        return scale.with_divisors(sums, probabilities, own, bool(changes))

    # Changes share the work on the probabilities, as many at once as memory allows.
    count, blocks = max(_NUMBERS_AT_ONCE // max(x.size, 1), 1), slices(x.shape[1], estimand.width)
    batches = iter(lambda: list(islice(remaining, count)), [])
    found = [add(total(batch, rows) for rows in blocks) for batch in batches]
    return np.concatenate(found) if found else add(total([], rows) for rows in blocks)


def _at_mean(spec: Spec, scenario: _Scenario, mean: Array) -> Array:
    """`_totals` at the mean designs, for each set of available classes, weighted by its share."""
    edges = np.cumsum([len(spec.gate.names), len(spec.blank(0)), len(spec.gate.names)])
    parts, shares = np.split(mean[:, None], edges[edges < len(mean)]), None
    if OFFERED in scenario.values:
        sets, members = np.unique(scenario.values[OFFERED], axis=1, return_inverse=True)
        counts = np.bincount(members.ravel(), scenario.weights)
        parts, shares = [part.repeat(len(counts), axis=1) for part in parts], counts / counts.sum()
        parts[1][-len(sets) :] = sets
    z, x, *change = parts
    return _totals(scenario, z, x, [change] if change else [], shares)[0]


def _averages(scenario: _Scenario, moves: list[Move]) -> Array:
    """The mean slopes under each move or, with no moves, the mean probabilities.

    The shape is (moves, labels, 1 + parameters): each value is followed by its gradient.
    """
    spec, cases, weights = scenario.estimand.model.spec, scenario.cases, scenario.weights
    n = len(cases)

    def total(chunk: slice) -> Array:
        some, own = cases.take(chunk), None if weights is None else weights[chunk]
        changes = spec.derivatives(scenario.values, moves, some)
        z, x = spec.whitened(scenario.values, some)
        if not scenario.at_mean_design:
            return _totals(scenario, z, x, changes, own)

        def sums(*parts: Array) -> Array:
            whole = (np.broadcast_to(part, (len(part), x.shape[1])) for part in parts)
            return np.concatenate([weigh(part, own).sum(axis=1) for part in whole])

        level = sums(z, x)
        return np.array([np.r_[level, sums(*change)] for change in changes] or [level])

    totals = threaded_total(total, slices(n, cases.rows_per_case))
    if scenario.at_mean_design:
        totals /= n if weights is None else weights.sum()
        totals = np.array([_at_mean(spec, scenario, mean) for mean in totals])
    return np.array([scenario.scale.average(pair, bool(moves)) for pair in totals])


def _describe_point(estimand: Estimand, at: str, given: Mapping[str, Any]) -> str:
    spec = estimand.model.spec
    units = "groups" if estimand.which == "gate" and spec.n_groups else spec.wording.cases
    where = "averaged over the {units}" if at == "overall" else spec.wording.typical_case
    held = ", ".join(f"{name} = {value}" for name, value in given.items())
    part = {"gate": "on the gate, ", "expert": "in each expert, "}.get(estimand.which, "")
    return part + where.format(at=at, units=units) + f", with {held}" * bool(given)


def _factor_slopes(variable: Variable, scenario: _Scenario) -> dict[str, Slopes]:
    """The factors' derivatives by the variable or, for an elasticity, by its logarithm."""
    found = variable.slopes(scenario.columns, scenario.values)
    by = np.nan_to_num(scenario.columns[variable.name].to_numpy()) if scenario.scale.log_x else None
    return {term: replace(slope, values=weigh(slope.values, by)) for term, slope in found.items()}


def _is_uniform(spec: Spec, variable: Variable) -> bool:
    """Are the designs' derivatives by the variable the same in every row?"""
    return all(
        factor.expression.is_bare and design.is_linear_in(factor.name)
        for factor in variable.factors
        for design in (spec.gate, *spec.expert_designs)
    )


def _discrete_changes(regressor: Regressor, scenario: _Scenario) -> tuple[list[Any], Array]:
    """The labels of the variable's levels, and the change from the first to each other."""
    variable, scenario = regressor.variable, scenario.offering(scenario.needs(regressor))
    levels, means = variable.levels(), []
    if len(levels) < 2:
        raise InputError(f"{variable.name!r} has no two values that the model tells apart.")
    for label, value in levels:
        try:
            values = regressor.set_to(value, scenario.columns, scenario.values)
        except InputError as error:
            raise InputError(
                f"{variable.name!r} cannot be set to {label} in every row, as one of "
                f"{listing(f.name for f in variable.factors)} would have no value. Compute that "
                "term as a column of its own."
            ) from error
        means.append(_averages(scenario._replace(values=values), [])[0])
    return [label for label, _ in levels], np.array(means[1:]) - means[0]


def _scenario(
    estimand: Estimand,
    params: Params,
    columns: Columns,
    held: Sequence[tuple[Regressor, Any]],
    weights: Array | None,
    cases: Cases,
) -> _Scenario:
    spec, changed = estimand.model.spec, columns
    for regressor, value in held:
        changed = regressor.held_at(value, changed)
    # Terms that the estimand does not read keep their values, as they may have none at the point.
    values = {
        n: f.values(columns) for n, f in spec.factors.items() if n not in estimand.spec.factors
    }
    point = {regressor.variable.name: value for regressor, value in held}
    values |= spec.offered(columns) | dict(values_at(estimand.spec, changed, point))
    return _Scenario(estimand, params, changed, values, weights, cases.unpacked())


def marginal_effects(
    fit: Fit,
    at: Any,
    atexog: Any,
    dummy: bool,
    variables: Sequence[str] | None,
    which: Any,
    scale: Scale,
) -> Effects:
    spec, rows = fit.spec, fit.model.rows("get_margeff()")
    params, estimand = fit.params, Estimand.named(fit.model, which)
    every, (at, given) = regressors_of(estimand, rows), read_point(at, atexog)
    held = held_values(estimand, rows, every.values(), at, given)
    wanted = list(every.values())
    if variables is not None:
        asked = [variables] if isinstance(variables, str) else variables
        wanted = [
            regressor for name in asked for regressor in named_regressors(estimand, every, name)
        ]
    scenario = _scenario(estimand, params, rows.columns, held, estimand.weights(rows), rows.cases)
    scenario = scenario._replace(at_mean_design=at != "overall" and spec.has_mean_case, scale=scale)

    absent = np.full((len(estimand.labels), 1 + params.layout.size), np.nan)
    labels: list[str] = []
    effects: list[Array] = []
    # Moves that need the same alternative on offer share a pass over the data. By table row.
    passes: dict[int | None, dict[int, Move]] = {}
    bases, notes, cautions, dummies = [], [], [], []
    slopes: dict[str, dict[str, Slopes]] = {}  # found once for all alternatives' attributes
    for regressor in wanted:
        name, variable = regressor.label, regressor.variable
        as_dummy = dummy and variable.is_dummy
        names, found = [name], [absent]
        if variable.has_slope and not as_dummy:
            if variable.name not in slopes:
                slopes[variable.name] = _factor_slopes(variable, scenario)
                dummies += [variable.name] * variable.is_dummy
                if missing := int(scenario.columns[variable.name].isna().sum()):
                    where = f"{missing:,} rows, whose slope counts as 0"
                    notes.append(f"{variable.name!r} is missing in {where}.")
            own, said = checked_slopes(
                fit, regressor, slopes[variable.name], scenario.columns, scenario.values
            )
            cautions += [text for text in said if text not in cautions]
            if own is not None:
                move = Move(own, regressor.moving, _is_uniform(spec, variable) and not scale.log_x)
                passes.setdefault(scenario.needs(regressor), {})[len(labels)] = move
        else:
            try:
                (base, *others), changes = _discrete_changes(regressor, scenario)
            except InputError as error:
                cautions.append(f"There is no marginal effect: {error}")
            else:
                found = list(changes)
                if not (as_dummy and len(others) == 1):
                    names = [f"{name}[{label}]" for label in others]
                bases.append(f"{name}[{base}]")
        labels += names
        effects += found
    if not effects:
        part = {"gate": " in the gate", "expert": " in the experts"}.get(estimand.which, "")
        raise InputError(f"There are no variables{part} to take marginal effects of.")

    table = np.array(effects)
    for needed, moves in passes.items():
        table[list(moves)] = _averages(scenario.offering(needed), list(moves.values()))
    exists = ~np.isnan(table[..., 0])
    errors = standard_errors(fit, table)
    if bases:
        kind = " in the log probability" * scale.log_y
        notes.insert(0, f"Discrete changes{kind} are from the base level: {', '.join(bases)}.")
    if dummies and not scale.log_x:
        notes.append(
            f"The effect of {listing(dummies)} is a slope. For the change from 0 to 1, pass "
            "dummy=True."
        )
    if scale.log_y and scale.aggregate:
        notes.append("These are aggregate effects, on the log of the mean probability.")
    if (exists.any(axis=1) & ~exists.all(axis=1)).any():
        notes.append("Alternatives that are never on offer together have no cross effect.")
    if np.isnan(errors[exists]).any():
        notes.append("Some errors are missing, for the reason that the fit's summary gives.")
    if cautions:
        warn(" ".join(dict.fromkeys(cautions)), EffectWarning)
    index = pd.Index(unique_names(labels), name="variable")
    margeff, margeff_se = (pd.DataFrame(a, index, estimand.labels) for a in (table[..., 0], errors))
    where = _describe_point(estimand, at, given)
    return Effects(margeff, margeff_se, where, notes + cautions, scale.method)


def mean_probabilities(
    fit: Fit, estimand: Estimand, regressor: Regressor, levels: list[Level], atexog: Any
) -> Array:
    """The mean over rows with the variable at each setting: (levels, labels, 1 + parameters)."""
    rows = fit.model.rows("plot_probabilities()")
    held = held_values(estimand, rows, [], *read_point("overall", atexog))
    n, weights = fit.spec.n_rows, estimand.weights(rows)
    some = np.sort(np.random.default_rng(0).choice(n, min(n, _CURVE_ROWS), replace=False))
    own = None if weights is None else weights[some]
    used, cases = rows.cases.take(some).renumbered()
    regressor, held = regressor.take(used), [(other.take(used), value) for other, value in held]
    scenario = _scenario(estimand, fit.params, cols.take(rows.columns, used), held, own, cases)
    values = (regressor.set_to(value, scenario.columns, scenario.values) for _, value in levels)
    return np.concatenate([_averages(scenario._replace(values=v), []) for v in values])
