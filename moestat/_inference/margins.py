"""Marginal effects of the user's variables on the mixture's class probabilities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._design import columns as cols
from moestat._design.columns import Columns
from moestat._design.design import Values
from moestat._design.spec import Rows, Spec, expert_names, unique_names
from moestat._design.variation import Variable, check_variable, with_values
from moestat._fitting.fit import Fit
from moestat._inference.intervals import wald_table
from moestat._likelihood.layout import Params
from moestat._likelihood.predict import Probabilities, predict
from moestat._likelihood.products import weigh
from moestat._likelihood.walk import slices
from moestat._utils.arguments import check_choice
from moestat._utils.errors import InputError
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


class _Quantity(NamedTuple):
    """A variable's slope, or else the probabilities with that variable at ``value``."""

    variable: Variable
    value: Any = None


class _Designs(NamedTuple):
    z: Array
    x: Array
    dz: Array | None = None
    dx: Array | None = None


def _designs(
    spec: Spec, quantities: list[_Quantity], columns: Columns, n: int
) -> Iterator[_Designs]:
    values = spec.values(columns)
    z, x = spec.whitened(values, n)
    raw_x = spec.experts.build(values, n)
    raw_z = raw_x if z is x else spec.gate.build(values, n)
    for variable, value in quantities:
        if value is not None:
            yield _Designs(*spec.whitened(variable.set_to(value, columns, values), n))
            continue
        slopes = variable.slopes(columns)
        dz = dx = spec.expert_basis.whiten_change(spec.experts.derivative(values, slopes, raw_x))
        if z is not x:
            dz = spec.gate_basis.whiten_change(spec.gate.derivative(values, slopes, raw_z))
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


def _averages(
    spec: Spec,
    rows: Rows,
    params: Params,
    quantities: list[_Quantity],
    fixed: Mapping[str, Any],
    at_mean_design: bool,
) -> Array:
    """Each quantity with its Jacobian: its mean over rows, or its value at their mean."""
    weights, sums = rows.weights, [0.0 * np.zeros(1)] * len(quantities)
    used = {name: rows.columns[name] for name in spec.variables}
    for chunk in slices(spec.n_rows, 1):  # the longest blocks, as formulas are slow to evaluate
        columns = with_values(cols.take(used, chunk), fixed)
        own = None if weights is None else weights[chunk]
        for i, designs in enumerate(_designs(spec, quantities, columns, chunk.stop - chunk.start)):
            if at_mean_design:
                part = np.concatenate([weigh(a, own).sum(axis=1) for a in designs if a is not None])
            else:
                part = _totals(params, designs, own)
            sums[i] = sums[i] + part / spec.nobs
    if at_mean_design:
        edges = np.cumsum([len(design.names) for design in (spec.gate, spec.experts, spec.gate)])
        rows_of = (np.split(mean[:, None], edges[edges < len(mean)]) for mean in sums)
        sums = [_totals(params, _Designs(*row), None) for row in rows_of]
    return np.array(sums)


def _typical(column: pd.Series, weights: Array | None, at: str) -> float:
    values = column.to_numpy()
    if at == "zero":
        return 0.0
    if at == "mean":
        return float(np.average(values, weights=weights))
    order = np.argsort(values)
    below = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
    middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]
    return float(values[order][middle].mean())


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
        if variable.continuous and at != "overall"
    }
    return at, typical | given, where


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

    quantities: list[_Quantity] = []
    effects: list[tuple[str, int, int | None]] = []  # label, quantity, the one it is against
    bases = []
    for name in wanted:
        variable, base = every[check_variable(spec, name)], len(quantities)
        if variable.continuous and not (dummy and variable.is_dummy):
            effects.append((name, base, None))
            quantities.append(_Quantity(variable))
            continue
        settings = variable.settings()
        quantities += [_Quantity(variable, value) for _, value in settings]
        for i, (label, _) in enumerate(settings[1:], base + 1):
            effects.append((name if variable.continuous else f"{name}[{label}]", i, base))
        bases.append(f"{name}[{settings[0][0]}]")
    if not effects:
        raise InputError("There are no variables to take marginal effects of.")

    means = _averages(spec, rows, params, quantities, fixed, at != "overall")
    table = np.array([means[i] - (0 if base is None else means[base]) for _, i, base in effects])
    errors = fit.record.covariance.errors(table[..., 1:])
    index = pd.Index(unique_names(label for label, _, _ in effects), name="variable")
    notes = [f"Discrete changes are from the base level: {', '.join(bases)}."] * bool(bases)
    if np.isnan(errors).any():
        notes.append("Some errors are missing, for the reason that the fit's summary gives.")
    frames = (pd.DataFrame(a, index, spec.class_index) for a in (table[..., 0], errors))
    return Effects(next(frames), next(frames), where, notes)


def probability_curves(fit: Fit, name: str, which: str) -> tuple[pd.DataFrame, bool]:
    """Mean probabilities with one variable set to each of its values; is it numeric?"""
    spec, rows = fit.spec, fit.model.rows("plot_probabilities()")
    params = fit.record.params
    spec.check_rowwise()
    variable = Variable(spec, rows.columns, check_variable(spec, name))
    numeric = variable.continuous and not variable.is_dummy
    settings: list[tuple[Any, Any]]
    if numeric:
        settings = [(value, value) for value in np.linspace(variable.low, variable.high, 80)]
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
