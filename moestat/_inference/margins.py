"""Marginal effects of the user's variables on the mixture's class probabilities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._design import columns as cols
from moestat._design.columns import Columns
from moestat._design.design import Values
from moestat._design.settings import Setting
from moestat._design.spec import Rows, Spec, expert_names, unique_names
from moestat._design.variation import Variable, check_variable, with_values
from moestat._fitting.fit import Fit
from moestat._inference.intervals import wald_table
from moestat._likelihood.layout import Params
from moestat._likelihood.predict import Probabilities, predict
from moestat._likelihood.products import weigh
from moestat._likelihood.walk import slices
from moestat._utils.arguments import check_choice, listing
from moestat._utils.errors import EffectWarning, InputError, warn
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Effects:
    """A row per variable or level and a column per class, and where they were taken."""

    margeff: pd.DataFrame
    margeff_se: pd.DataFrame
    where: str
    notes: list[str]

    def frame(self, alpha: float) -> pd.DataFrame:
        effect, error = self.margeff.to_numpy().T.ravel(), self.margeff_se.to_numpy().T.ravel()
        return pd.DataFrame(
            wald_table(effect, error, alpha),
            index=pd.MultiIndex.from_product([self.margeff.columns, self.margeff.index]),
            columns=["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."],
        )


class _Place(NamedTuple):
    """The rows at which effects are taken, and the factors' values there."""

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


def _totals(params: Params, designs: _Designs, weights: Array | None) -> Array:
    layout = params.layout
    total = np.zeros((layout.n_classes, 1 + layout.size))
    z, x, dz, dx = designs
    for rows in slices(x.shape[1], layout.n_experts * layout.n_classes**2):
        each = Probabilities(params, z[:, rows], x[:, rows])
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
    for chunk in slices(spec.n_rows, 1):
        own = None if place.weights is None else place.weights[chunk]
        values, cut = _cut(place.values, chunk), [_cut(each, chunk) for each in slopes]
        for i, designs in enumerate(_designs(spec, values, chunk.stop - chunk.start, cut)):
            if place.at_mean_design:
                part = np.concatenate([weigh(a, own).sum(axis=1) for a in designs if a is not None])
            else:
                part = _totals(params, designs, own)
            sums[i] = sums[i] + part / spec.nobs
    if place.at_mean_design:
        edges = np.cumsum([len(design.names) for design in (spec.gate, spec.experts, spec.gate)])
        rows_of = (np.split(mean[:, None], edges[edges < len(mean)]) for mean in sums)
        sums = [_totals(params, _Designs(*row), None) for row in rows_of]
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
    spec: Spec, rows: Rows, every: dict[str, Variable], at: Any, atexog: Any
) -> tuple[str, dict[str, Any], str]:
    """Where to evaluate: ``at``, the variables held at one value, and that in words."""
    if isinstance(at, Mapping) and atexog is None:
        at, atexog = "overall", at
    check_choice("at", at, ["overall", "mean", "median", "zero"])
    if atexog is not None and not isinstance(atexog, Mapping):
        raise InputError(f"atexog must be a dict such as {{'age': 40}}; got {atexog!r}.")
    given = {check_variable(spec, name): value for name, value in (atexog or {}).items()}
    where = "averaged over the rows" if at == "overall" else f"at the {at} of each variable"
    if given:
        where += ", with " + ", ".join(f"{name} = {value}" for name, value in given.items())
    typical = {
        name: _typical(rows.columns[name], rows.weights, at)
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


def marginal_effects(
    fit: Fit,
    at: Any,
    atexog: Any,
    dummy: bool,
    variables: Sequence[str] | None,
) -> Effects:
    spec, rows = fit.spec, fit.model.rows("get_margeff()")
    params = fit.record.params
    spec.check_rowwise()
    every = {name: Variable(spec, rows.columns, name) for name in spec.variables}
    at, fixed, where = _fixed_values(spec, rows, every, at, atexog)
    wanted = (
        [variables] if isinstance(variables, str) else every if variables is None else variables
    )
    columns = with_values({name: rows.columns[name] for name in every}, fixed)
    place = _Place(columns, _values_at(spec, columns, fixed), rows.weights, at != "overall")

    absent = np.full((len(spec.classes), 1 + params.layout.size), np.nan)
    labels: list[str] = []
    effects: list[Array] = []
    sloping: dict[int, Values] = {}  # by row of the table; they share one pass over the data
    bases, notes, cautions = [], [], []
    for name in wanted:
        variable = every[check_variable(spec, name)]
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
        raise InputError("There are no variables to take marginal effects of.")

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
    frames = (pd.DataFrame(a, index, spec.class_index) for a in (table[..., 0], errors))
    return Effects(next(frames), next(frames), where, notes + cautions)


def probability_curves(fit: Fit, name: str, which: str) -> tuple[pd.DataFrame, bool]:
    """Mean probabilities with one variable set to each of its values; is it numeric?"""
    spec, rows = fit.spec, fit.model.rows("plot_probabilities()")
    params = fit.record.params
    spec.check_rowwise()
    variable = Variable(spec, rows.columns, check_variable(spec, name))
    numeric = variable.has_range and not variable.is_dummy
    if numeric:
        grid = np.linspace(rows.columns[name].min(), rows.columns[name].max(), 80)
        settings = [Setting(value, pd.Series([value])) for value in grid]
    else:
        settings = variable.settings()
    some = np.random.default_rng(0).choice(spec.n_rows, min(spec.n_rows, 2000), replace=False)
    columns = cols.take(rows.columns, some)
    weights = None if rows.weights is None else rows.weights[some]
    values: Values = spec.values(columns)
    means = []
    for _, value in settings:
        designs = spec.whitened(variable.set_to(value, columns, values), len(some))
        each = predict(params, *designs, "gate" if which == "gate" else "classes")
        means.append(np.average(each, axis=1, weights=weights))
    labels = expert_names(fit.n_experts) if which == "gate" else spec.class_index
    index = pd.Index([label for label, _ in settings], name=name, tupleize_cols=False)
    return pd.DataFrame(means, index, labels), numeric
