"""Who is in each expert: means weighted by the posterior probability of belonging to it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

from moestat._data import columns as cols
from moestat._data.columns import experts_and_overall, unique_names
from moestat._data.rows import Rows
from moestat._data.table import DataTable
from moestat._fitting.fit import Fit
from moestat._likelihood.passes import unit_posteriors
from moestat._likelihood.predict import Probabilities
from moestat._likelihood.products import weigh
from moestat._likelihood.row_blocks import slices
from moestat._model.model import Model
from moestat._utils.errors import InputError, listing
from moestat._utils.limits import MANY_VALUES, MAX_CLASSES
from moestat._utils.typing import Array

MISSING = " (missing)"  # ends the label of the share of missing values


class Variable(NamedTuple):
    """A number or a factor, with a value for each case in the user's order."""

    name: Any
    is_attribute: bool  # it varies among alternatives, and these are the chosen ones' values
    values: Array  # the numbers or the levels' codes, and 0 where missing
    present: Array
    levels: tuple[Any, ...] | None
    # With counts a case picks several levels. Its code is then a row of these shares of them.
    mixtures: Array | None = None

    def columns(self) -> csr_array:
        """(cases, `row_labels`): the number, or each level's share of the case. 0 if missing."""
        cases = np.flatnonzero(self.present)
        values = self.values[cases]
        if self.levels is None:
            return csr_array((values, (cases, 0 * cases)), (len(self.present), 1))
        width = len(self.levels) if self.mixtures is None else len(self.mixtures)
        marks = csr_array((np.ones(len(cases)), (cases, values)), (len(self.present), width))
        return marks if self.mixtures is None else marks @ csr_array(self.mixtures)

    @property
    def label(self) -> str:
        return f"chosen {self.name}" if self.is_attribute else str(self.name)

    @property
    def row_labels(self) -> list[str]:
        if self.levels is None:
            return [self.label]
        return [f"{self.label}[{level}]" for level in self.levels]


def _by_name(model: Model, rows: Rows, name: Any, method: str) -> pd.Series:
    if name in rows.columns:
        return model.spec.shown(name, rows.columns, rows.cases)
    if rows.table is None:
        raise InputError(
            f"{name!r} is not among the columns that these results keep, {listing(rows.columns)}. "
            f"Pass the columns themselves, as in {method}(data[[{name!r}]])."
        )
    return rows.table[name][rows.kept].reset_index(drop=True)


def _enters_as_factor(model: Model, rows: Rows, name: Any) -> bool:
    """Is the variable's every use a factor of its own values, as in ``C(x)``?"""
    spec = model.spec
    uses = [f for f in (spec.response, *spec.factors.values()) if name in f.expression.variables]
    values = rows.columns.get(name)
    return bool(uses) and all(
        f.levels is not None and values is not None and values.dropna().isin(f.levels).all()
        for f in uses
    )


def _columns(
    model: Model, rows: Rows, variables: Any, method: str
) -> Iterator[tuple[Any, pd.Series, bool]]:
    """Each variable's name, its values in the fitting rows, and whether they are levels."""
    if isinstance(variables, pd.Series):
        variables = variables.to_frame()
    if hasattr(variables, "columns"):
        table, labelled = DataTable(variables), isinstance(variables, pd.DataFrame)
        variables = {
            name: table[name].set_axis(table.index) if labelled else table[name].array
            for name in table.frame.columns
        }
    if isinstance(variables, Mapping):
        for name, values in variables.items():
            yield name, rows.per_row(values, f"Column {name!r}"), False
        return
    if isinstance(variables, str) or not isinstance(variables, Iterable):
        variables = [variables]
    for name in variables:
        if not isinstance(name, str | int | np.integer):
            raise InputError(
                f"{method}() takes names of columns, or a frame or dict of them; "
                f"got a {type(name).__name__}."
            )
        known = name in rows.columns or (rows.table is not None and name in rows.table)
        in_c = not known and isinstance(name, str) and name.startswith("C(") and name[-1] == ")"
        name = str(name)[2:-1].strip() if in_c else name
        as_factor = in_c or _enters_as_factor(model, rows, name)
        yield name, _by_name(model, rows, name, method), as_factor


def _coded(name: Any, is_attribute: bool, column: pd.Series, as_factor: bool) -> Variable:
    column = cols.plain(column.reset_index(drop=True))
    present = column.notna().to_numpy()
    if cols.is_number(column) and not as_factor:
        cols.check_no_infinity({name: column})
        return Variable(name, is_attribute, np.where(present, column.to_numpy(), 0), present, None)
    if not as_factor and (reason := cols.misread(column.dropna())):
        raise InputError(f"Column {name!r} {reason}. For its levels, ask for 'C({name})'.")
    codes, levels = cols.factorize(column)
    if len(levels) > MANY_VALUES and not as_factor:
        raise InputError(
            f"Column {name!r} has {len(levels):,} levels, like an ID. Group its values or, "
            f"to list them all, ask for 'C({name})'."
        )
    return Variable(name, is_attribute, np.maximum(codes, 0), present, levels)


def _over_trials(picked: Variable, cases: Array, counts: Array) -> Variable:
    """Each case's mean of an attribute that was ``picked`` so many times. An opt-out has none."""
    trials = np.bincount(cases, counts * picked.present)
    fractions = counts / np.where(trials > 0, trials, 1)[cases]
    by_case = coo_array((fractions, (cases, np.arange(len(cases)))))
    means = (by_case @ picked.columns()).toarray()
    if picked.levels is None:
        return picked._replace(values=means[:, 0], present=trials > 0)
    mixtures, codes = np.unique(means, axis=0, return_inverse=True)
    return picked._replace(values=codes.ravel(), present=trials > 0, mixtures=mixtures)


def _variable(name: Any, column: pd.Series, as_factor: bool, rows: Rows) -> Variable:
    """An attribute is read in each case's first choice or, with counts, in all its trials."""
    if not rows.cases.varies(column):
        return _coded(name, False, column.iloc[rows.cases.firsts], as_factor)
    cases, slots, counts, *_ = rows.outcomes.first_choices
    picked = _coded(name, True, column.iloc[rows.cases.take(cases).rows_in(slots)], as_factor)
    return picked if counts is None else _over_trials(picked, cases, counts)


def read_variables(model: Model, variables: Any, method: str) -> Iterator[Variable]:
    """The ``variables`` that the user passed to ``method``: names, a frame or a dict."""
    rows = model.rows(f"{method}()")
    for name, column, as_factor in _columns(model, rows, variables, method):
        yield _variable(name, column, as_factor, rows)


def describes_groups(rows: Rows, values: Array, present: Array | None = None) -> bool:
    """Are there groups, each with one value in all its cases, or in those that are ``present``?"""
    if rows.group_labels is None:
        return False
    kept = slice(None) if present is None else present
    groups, values = rows.unit_codes[kept], values[kept]
    examples = np.zeros(len(rows.group_labels), values.dtype)
    examples[groups] = values
    return bool((examples[groups] == values).all())


class _Members:
    """The weight of each fitting row in each expert, and last in the whole sample."""

    def __init__(self, fit: Fit, rows: Rows) -> None:
        self._rows, self._params = rows, fit.params
        posterior = unit_posteriors(rows.sample, self._params)[1].take(rows.unit_codes, axis=1)
        self._all = np.vstack([posterior, np.ones(rows.n)])

    def outcomes(self, n_classes: int) -> Array:
        """(classes, K + 1): each expert's probabilities, averaged over its own members."""
        rows, weights = self._rows, weigh(self._all, self._rows.weights)
        totals = np.zeros((n_classes, self._params.n_experts))
        for some in slices(rows.n, 2 * totals.size):
            experts = Probabilities(self._params, *rows.designs(some)).experts
            experts = rows.cases.take(some).by_class(experts)
            totals += np.einsum("kmn,kn->mk", experts, weights[:-1, some])
        return _ratio(np.column_stack([totals, totals.sum(axis=1)]), weights.sum(axis=1))

    def weights_for(self, variable: Variable) -> Array:
        """The rows' weights. For a variable that is constant within groups, a group counts once."""
        rows = self._rows
        once = all(describes_groups(rows, part) for part in (variable.values, variable.present))
        return weigh(self._all, rows.unit_weights_by_case if once else rows.weights)


def _ratio(totals: Array, weights: Array) -> Array:
    """Weighted means, which are NaN for an expert with no members."""
    return totals / np.where(weights > 0, weights, np.nan)


def _describe(variable: Variable, members: _Members) -> Iterator[tuple[str, Array]]:
    weights, present = members.weights_for(variable), variable.present
    totals = variable.columns().T @ weights.T
    yield from zip(variable.row_labels, _ratio(totals, weights @ present), strict=True)
    if not present.all():
        yield variable.label + MISSING, _ratio(weights @ ~present, weights.sum(axis=1))


def profiles(fit: Fit, variables: Any) -> pd.DataFrame:
    rows, classes = fit.model.rows("profiles()"), fit.spec.class_index
    members = _Members(fit, rows)
    lines = [("share", np.append(fit.statistics.shares, 1.0))]
    if len(classes) <= MAX_CLASSES:  # alternatives can be as many as the cases
        names = (f"P({classes.name} = {label})" for label in classes)
        lines += zip(names, members.outcomes(len(classes)), strict=True)
    if variables is None:
        variables = [name for name in fit.spec.variables if name != fit.spec.label_column]
    for variable in read_variables(fit.model, variables, "profiles"):
        lines += _describe(variable, members)
    labels, values = zip(*lines, strict=True)
    columns = experts_and_overall(fit.n_experts).rename(None)
    return pd.DataFrame(np.array(values), unique_names(labels), columns)
