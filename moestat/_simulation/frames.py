"""Data sets drawn from a mixing measure or from a fit."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._data.columns import label_index
from moestat._data.rows import Rows
from moestat._fitting.fit import Fit
from moestat._formula.integer_overflow import as_integers
from moestat._likelihood.sample import Sample
from moestat._model.measure import Measure, normal_covariates
from moestat._model.responses import KINDS
from moestat._model.spec import Spec
from moestat._simulation.responses import draw_categories, draw_responses
from moestat._utils.arguments import check_count
from moestat._utils.errors import InputError, WeightWarning, listing, warn
from moestat._utils.limits import check_memory
from moestat._utils.typing import Array

_MOST_COUNTED = 2**53  # larger counts are rounded when they become weights


def simulate_measure(
    measure: Measure, nobs: int | None, exog: Any, exog_gate: Any, rng: np.random.Generator
) -> pd.DataFrame:
    measure.check_can_predict()
    if exog is None:
        # A row's covariates are held as drawn, in the designs and in the frame.
        bytes_per_row = 8 * (3 * len(measure.covariates) + 2 * len(measure.classes))
        nobs = check_memory("nobs", check_count("nobs", nobs), bytes_per_row)
        exog = normal_covariates(measure.covariates, nobs, rng)
    z, x = measure.designs(exog, exog_gate)
    if nobs is not None and nobs != x.shape[1]:
        raise InputError(f"nobs is {nobs}, but exog has {x.shape[1]} rows. Leave nobs out.")
    frame = _covariates(measure, z, x)
    frame.index = exog.index if isinstance(exog, pd.DataFrame) else frame.index
    codes = draw_categories(measure.predict(z, x), rng)
    frame[_added_name("y", measure)] = label_index(measure.classes)[codes].array
    return frame


def _covariates(measure: Measure, z: Array, x: Array) -> pd.DataFrame:
    if np.isnan(x).any() or np.isnan(z).any():
        raise InputError("The covariates hold missing values. Drop those rows first.")
    columns = {name: x[j] for j, name in enumerate(measure.expert_columns) if j != measure.constant}
    for name, column in zip(measure.gate_columns[1:], z[1:], strict=True):
        shared = np.array_equal(columns.get(name, column), column)
        columns[name if shared else f"gate_{name}"] = column
    return pd.DataFrame(columns, index=pd.RangeIndex(x.shape[1]))


def _added_name(name: str, measure: Measure) -> str:
    """The name of the response or of the counts, which must not replace a covariate."""
    return f"{name}_" if name in measure.covariates else name


def simulate_grid(measure: Measure, nobs: int, grid: Any, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each point of the grid and each class, with its count of ``nobs`` draws."""
    if check_count("nobs", nobs) > _MOST_COUNTED:
        raise InputError(f"nobs must be at most {_MOST_COUNTED:,}, for the counts to be exact.")
    z, x = measure.designs(grid, None)
    points, classes = _covariates(measure, z, x), len(measure.classes)
    if not len(points):
        raise InputError("grid has no rows. Give a row of covariates for each point.")
    point, code = np.divmod(np.arange(len(points) * classes), classes)
    chances = measure.predict(z, x).T.ravel()
    frame = points.iloc[point].reset_index(drop=True)
    frame[_added_name("y", measure)] = label_index(measure.classes)[code].array
    frame[_added_name("count", measure)] = rng.multinomial(nobs, chances / chances.sum())
    return frame


class Drawn(NamedTuple):
    """The gate's and the experts' designs, and each row's class and count."""

    z: Array
    x: Array
    codes: Array
    counts: Array


def read_drawn(measure: Measure, data: Any) -> Drawn:
    """The arrays of a frame that `simulate_measure` or `simulate_grid` drew from ``measure``."""
    measure.check_can_predict()
    response, count = _added_name("y", measure), _added_name("count", measure)
    needed = [*measure.covariates, response]
    if not isinstance(data, pd.DataFrame) or data.empty or not set(needed) <= set(data):
        raise InputError(
            f"data must be a frame with rows and the columns {listing(needed)}, as simulate() "
            "and simulate_counts() draw from this truth."
        )
    apart = {name: data[f"gate_{name}"] for name in measure.covariates if f"gate_{name}" in data}
    apart = {name: column for name, column in apart.items() if column.name not in needed}
    z, x = measure.designs(data, data.assign(**apart) if apart else None)
    codes = label_index(measure.classes).get_indexer(data[response])
    if np.isnan(x).any() or np.isnan(z).any() or (codes < 0).any():
        raise InputError(
            f"Every row of data needs its covariates, and a {response!r} among the truth's "
            f"classes: {listing(measure.classes)}."
        )
    counts = np.ones(len(data))
    if count in data:
        counts = pd.to_numeric(data[count], errors="coerce").to_numpy(float, na_value=np.nan)
    if not (np.isfinite(counts).all() and counts.min() >= 0 and counts.any()):
        raise InputError(f"The column {count!r} must hold numbers, 0 or more and not all 0.")
    return Drawn(z, x, codes, counts)


def check_whole_weights(sample: Sample, what: str) -> None:
    if sample.repeats is not None and (sample.repeats % 1).any():
        raise InputError(f"{what} draws whole observations, so freq_weights must be whole numbers.")


def _variables(spec: Spec, rows: Rows, positions: Array) -> dict[str, Any]:
    names = [*spec.variables, *spec.availability.values()]
    columns = {name: spec.shown(name, rows.columns, rows.cases) for name in names}
    for name in {name for factor in spec.factors.values() for name in factor.expression.integers}:
        columns[name] = as_integers(columns[name], allow_missing=True)
    return {name: column.array[positions] for name, column in columns.items()}


def _groups_and_weights(
    spec: Spec, rows: Rows, positions: Array, weights: Array | None
) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    if rows.grouping is not None:
        groups = rows.grouping.labels[rows.grouping.codes]
        names = groups.names if spec.groups_name else ["group"]
        for level, name in enumerate(names):
            columns[name] = groups.get_level_values(level).array[positions]
    if weights is not None:
        columns[spec.weights_name or f"{'sampling' if spec.sampled else 'freq'}_weights"] = weights
    return columns


def simulate_fit(fit: Fit, rng: np.random.Generator) -> pd.DataFrame:
    """The fitting rows with a new response, and the groups and weights to refit with."""
    spec, rows = fit.spec, fit.model.rows("simulate()")
    check_whole_weights(rows.by_case, "simulate()")
    if spec.sampled:
        warn(
            "simulate() draws responses as in the population, and copies the sampling_weights. "
            "If selection depended on the response, as in a choice-based sample, the result does "
            "not mimic that design. For errors, use bootstrap().",
            WeightWarning,
        )
    positions, drawn, weights = draw_responses(rows.observed, fit.params, rng)
    weights = rows.by_case.weights if weights is None else weights
    if rows.grouping is not None:
        positions = rows.grouping.order[positions]
    order = np.argsort(positions, kind="stable")
    positions, drawn = positions[order], drawn.take(order)
    written = KINDS[spec.response_kind].write(spec, rows, positions, drawn)
    weights = None if weights is None else weights[order][written.draws]
    columns = written.keys | _variables(spec, rows, written.rows)
    columns |= _groups_and_weights(spec, rows, positions[written.draws], weights)
    return pd.DataFrame(columns | written.response, index=rows.row_index[written.rows])
