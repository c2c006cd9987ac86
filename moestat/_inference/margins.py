"""Marginal effects of the user's variables on the probabilities of classes or experts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._design import columns as cols
from moestat._design.columns import Columns
from moestat._design.design import Values
from moestat._design.settings import Setting
from moestat._design.spec import Rows, Spec, unique_names
from moestat._design.variation import Variable, check_variable, with_values
from moestat._fitting.fit import Fit
from moestat._inference.intervals import wald_table
from moestat._inference.targets import Target
from moestat._likelihood.layout import Params
from moestat._likelihood.products import weigh
from moestat._likelihood.walk import slices
from moestat._utils.arguments import check_choice, listing
from moestat._utils.errors import EffectWarning, InputError, warn
from moestat._utils.typing import Array

_CURVE_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Effects:
    """A row per variable or level and a column per class, and where they were taken."""

    margeff: pd.DataFrame
    margeff_se: pd.DataFrame
    where: str
    notes: list[str]

    def frame(self, alpha: float) -> pd.DataFrame:
        effect, error = self.margeff.to_numpy().T.ravel(), self.margeff_se.to_numpy().T.ravel()
        names, labels = self.margeff.axes
        outer = labels.repeat(len(names))
        levels = [outer.get_level_values(i) for i in range(outer.nlevels)]
        return pd.DataFrame(
            wald_table(effect, error, alpha),
            index=pd.MultiIndex.from_arrays([*levels, names.append([names] * (len(labels) - 1))]),
            columns=["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."],
        )


class _Place(NamedTuple):
    """What effects are taken on, the rows at which they are, and the factors' values there."""

    target: Target
    columns: Columns
    values: Values
    weights: Array | None
    at_mean_design: bool


class _Designs(NamedTuple):
    z: Array
    x: Array
    dz: Array | None = None
    dx: Array | None = None


def _cut(values: Values, rows: Array | slice) -> dict[str, Array]:
    return {name: each[..., rows] for name, each in values.items()}


def _designs(spec: Spec, values: Values, n: int, slopes: Sequence[Values]) -> Iterator[_Designs]:
    """The designs with their derivative for each of ``slopes``; alone if there are none."""
    z, x = spec.whitened(values, n)
    if not slopes:
        yield _Designs(z, x)
        return
    raw_x = spec.experts.build(values, n)
    raw_z = raw_x if z is x else spec.gate.build(values, n)
    for each in slopes:
        dz = dx = spec.expert_basis.whiten_change(spec.experts.derivative(values, each, raw_x))
        if z is not x:
            dz = spec.gate_basis.whiten_change(spec.gate.derivative(values, each, raw_z))
        yield _Designs(z, x, dz, dx)


def _totals(target: Target, params: Params, designs: _Designs, weights: Array | None) -> Array:
    total = np.zeros((len(target.labels), 1 + params.layout.size))
    z, x, dz, dx = designs
    for rows in slices(x.shape[1], target.width):
        each = target.at(params, z[:, rows], x[:, rows])
        own = None if weights is None else weights[rows]
        if dz is None or dx is None:
            total += each.class_totals(own)
        else:
            total += each.slope_totals(dz[:, rows], dx[:, rows], own)
    return total


def _averages(spec: Spec, params: Params, place: _Place, slopes: list[Values]) -> Array:
    """The probabilities, or each of their slopes, and then the Jacobian.

    It is the mean over rows, or the value at the rows' mean.
    """
    sums = [np.zeros(1)] * max(len(slopes), 1)
    n = len(next(iter(place.columns.values())))
    total = n if place.weights is None else place.weights.sum()
    for chunk in slices(n, 1):
        own = None if place.weights is None else place.weights[chunk]
        values, cut = _cut(place.values, chunk), [_cut(each, chunk) for each in slopes]
        for i, designs in enumerate(_designs(spec, values, chunk.stop - chunk.start, cut)):
            if place.at_mean_design:
                part = np.concatenate([weigh(a, own).sum(axis=1) for a in designs if a is not None])
            else:
                part = _totals(place.target, params, designs, own)
            sums[i] = sums[i] + part / total
    if place.at_mean_design:
        edges = np.cumsum([len(design.names) for design in (spec.gate, spec.experts, spec.gate)])
        rows_of = (np.split(mean[:, None], edges[edges < len(mean)]) for mean in sums)
        sums = [_totals(place.target, params, _Designs(*row), None) for row in rows_of]
    return np.array(sums)


def _typical(column: pd.Series, weights: Array | None, at: str) -> float:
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


def _fixed_values(
    target: Target, rows: Rows, every: dict[str, Variable], at: Any, atexog: Any
) -> tuple[str, dict[str, Any], str]:
    """Where to evaluate: ``at``, the variables held at one value, and that in words."""
    if isinstance(at, Mapping) and atexog is None:
        at, atexog = "overall", at
    check_choice("at", at, ["overall", "mean", "median", "zero"])
    if atexog is not None and not isinstance(atexog, Mapping):
        raise InputError(f"atexog must be a dict such as {{'age': 40}}; got {atexog!r}.")
    given = {check_variable(target.model.spec, name): v for name, v in (atexog or {}).items()}
    units = "groups" if target.which == "gate" and rows.group_labels is not None else "rows"
    where = f"averaged over the {units}" if at == "overall" else f"at the {at} of each variable"
    if given:
        where += ", with " + ", ".join(f"{name} = {value}" for name, value in given.items())
    typical = {
        name: _typical(rows.columns[name], target.weights(rows), at)
        for name, variable in every.items()
        if at != "overall" and variable.has_slope
    }
    return at, typical | given, where


def _values_at(spec: Spec, columns: Columns, fixed: Mapping[str, Any]) -> Values:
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


def _in_rows(mask: Array, column: pd.Series, name: str) -> str:
    points = np.unique(column.to_numpy()[mask])
    shown = ", ".join(f"{point:.10g}" for point in points[:3]) + ", ..." * (len(points) > 3)
    return f"at {name} = {shown} ({mask.sum():,} of {len(mask):,} rows)"


def _reaching(spec: Spec, n_experts: int, values: Values, masks: Mapping[str, Array]) -> Array:
    """The masked rows in which no other factor switches the term off, as a 0 in a product does."""
    reached = np.logical_or.reduce(list(masks.values()))
    rows = np.flatnonzero(reached)
    some = _cut(values, rows)
    some |= {name: np.where(mask[rows], 1.0, some[name]) for name, mask in masks.items()}
    reached[rows] = False
    for design in (spec.experts, spec.gate)[:n_experts]:
        for part in design.parts:
            for name in masks.keys() & part.factors:
                reached[rows] |= masks[name][rows] & np.any(part.build(some), axis=0)
    return reached


def _slopes(fit: Fit, variable: Variable, place: _Place) -> tuple[Values | None, list[str]]:
    """The factors' slopes, or None if the effect does not exist, and what the user must know."""
    name, found = variable.name, variable.slopes(place.columns, place.values)

    def trouble(masks: Mapping[str, Array]) -> tuple[str, str] | None:
        masks = {term: mask for term, mask in masks.items() if mask.any()}
        if masks and (rows := _reaching(fit.spec, fit.n_experts, place.values, masks)).any():
            return listing(masks), _in_rows(rows, place.columns[name], name)
        return None

    if steep := trouble({term: each.undefined for term, each in found.items()}):
        return None, [
            f"{name!r} has no marginal effect, as {steep[0]} has no finite slope {steep[1]}. "
            f"Take it at another value with atexog={{{name!r}: ...}}, or compare predictions."
        ]
    cautions = []
    if kink := trouble({term: each.on_kink for term, each in found.items()}):
        cautions.append(
            f"{name!r} has two slopes {kink[1]}, on a kink of {kink[0]}. Its effect uses their "
            f"mean. For one side, hold it there with atexog={{{name!r}: ...}}."
        )
    jumps = [*variable.jumping_terms, *(term for term, each in found.items() if each.on_jump.any())]
    if jumps:
        cautions.append(
            f"The effect of {name!r} is its slope alone, and leaves out the jump in "
            f"{listing(dict.fromkeys(jumps))}. For the jump, compare predictions on its two sides."
        )
    return {term: each.values for term, each in found.items()}, cautions


def _changes(fit: Fit, variable: Variable, place: _Place) -> tuple[list[Any], Array]:
    """The labels of the variable's settings, and the change from the first to each other."""
    settings, means = variable.settings(), []
    if len(settings) < 2:
        raise InputError(f"{variable.name!r} has no two values that the model tells apart.")
    for label, value in settings:
        try:
            values = variable.set_to(value, place.columns, place.values)
        except InputError as error:
            raise InputError(
                f"{variable.name!r} cannot be set to {label} in every row, as one of "
                f"{listing(f.name for f in variable.factors)} would have no value. Compute that "
                "term as a column of its own."
            ) from error
        means.append(_averages(fit.spec, fit.record.params, place._replace(values=values), [])[0])
    return [label for label, _ in settings], np.array(means[1:]) - means[0]


def _place(target: Target, columns: Columns, fixed: Mapping[str, Any], weights: Any) -> _Place:
    spec = target.model.spec
    held = with_values({name: columns[name] for name in spec.variables}, fixed)
    # Terms that the target does not read stay as they are, since they may not exist elsewhere.
    values = {n: f.values(columns) for n, f in spec.factors.items() if n not in target.spec.factors}
    return _Place(target, held, {**values, **_values_at(target.spec, held, fixed)}, weights, False)


def marginal_effects(
    fit: Fit,
    at: Any,
    atexog: Any,
    dummy: bool,
    variables: Sequence[str] | None,
    which: Any = "prob",
) -> Effects:
    spec, rows = fit.spec, fit.model.rows("get_margeff()")
    params, target = fit.record.params, Target.named(fit.model, which)
    every = target.variables(rows)
    at, fixed, where = _fixed_values(target, rows, every, at, atexog)
    wanted = (
        [variables] if isinstance(variables, str) else every if variables is None else variables
    )
    place = _place(target, rows.columns, fixed, target.weights(rows))
    place, columns = place._replace(at_mean_design=at != "overall"), place.columns

    absent = np.full((len(target.labels), 1 + params.layout.size), np.nan)
    labels: list[str] = []
    effects: list[Array] = []
    sloping: dict[int, Values] = {}  # by row of the table; they share one pass over the data
    bases, notes, cautions = [], [], []
    for name in wanted:
        variable = every[target.check_variable(name)]
        as_dummy = dummy and variable.is_dummy
        names, found = [name], [absent]
        if variable.has_slope and not as_dummy:
            slopes, said = _slopes(fit, variable, place)
            cautions += said
            if slopes is not None:
                sloping[len(labels)] = slopes
            if gaps := int(columns[name].isna().sum()):
                notes.append(f"{name!r} is missing in {gaps:,} rows, whose slope counts as 0.")
        else:
            try:
                (base, *others), changes = _changes(fit, variable, place)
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
        part = {"gate": " in the gate", "expert": " in the experts"}.get(target.which, "")
        raise InputError(f"There are no variables{part} to take marginal effects of.")

    table = np.array(effects)
    if sloping:
        table[list(sloping)] = _averages(spec, params, place, list(sloping.values()))
    exists = ~np.isnan(table[:, 0, 0])
    errors = np.full(table.shape[:2], np.nan)
    if exists.any():
        errors[exists] = fit.record.covariance.errors(table[exists, :, 1:])
    if bases:
        notes.insert(0, f"Discrete changes are from the base level: {', '.join(bases)}.")
    if np.isnan(errors[exists]).any():
        notes.append("Some errors are missing, for the reason that the fit's summary gives.")
    if cautions:
        warn(" ".join(cautions), EffectWarning)
    index = pd.Index(unique_names(labels), name="variable")
    frames = (pd.DataFrame(a, index, target.labels) for a in (table[..., 0], errors))
    where = {"gate": "on the gate, ", "expert": "in each expert, "}.get(target.which, "") + where
    return Effects(next(frames), next(frames), where, notes + cautions)


def mean_probabilities(
    fit: Fit, target: Target, variable: Variable, settings: list[Setting], atexog: Any
) -> tuple[Array, Array]:
    """The mean over rows with the variable at each setting, and its error: (settings, labels)."""
    rows = fit.model.rows("plot_probabilities()")
    fixed = _fixed_values(target, rows, {}, "overall", atexog)[1]
    n, weights = fit.spec.n_rows, target.weights(rows)
    some = np.sort(np.random.default_rng(0).choice(n, min(n, _CURVE_ROWS), replace=False))
    own = None if weights is None else weights[some]
    place = _place(target, cols.take(rows.columns, some), fixed, own)
    values = (variable.set_to(value, place.columns, place.values) for _, value in settings)
    table = np.concatenate(
        [_averages(fit.spec, fit.record.params, place._replace(values=v), []) for v in values]
    )
    return table[..., 0], fit.record.covariance.errors(table[..., 1:])
