"""Data sets drawn from a mixing measure or from a fit."""

from typing import Any

import numpy as np
import pandas as pd

from moestat._design.integers import as_integers
from moestat._design.measure import Measure
from moestat._design.measure_rows import normal_covariates
from moestat._design.spec import label_index
from moestat._fitting.fit import Fit
from moestat._likelihood.sample import Sample
from moestat._simulation.responses import choose, draw_responses
from moestat._utils.arguments import check_count
from moestat._utils.errors import InputError


def simulate_measure(
    measure: Measure, nobs: int | None, exog: Any, exog_gate: Any, rng: np.random.Generator
) -> pd.DataFrame:
    if exog is None:
        exog = normal_covariates(measure.covariates, check_count("nobs", nobs), rng)
    z, x = measure.designs(exog, exog_gate)
    if nobs is not None and nobs != x.shape[1]:
        raise InputError(f"nobs is {nobs}, but exog has {x.shape[1]} rows. Leave nobs out.")
    if np.isnan(x).any() or np.isnan(z).any():
        raise InputError("The covariates hold missing values. Drop those rows first.")
    columns = {name: x[j] for j, name in enumerate(measure.expert_columns) if j != measure.constant}
    for name, column in zip(measure.gate_columns[1:], z[1:], strict=True):
        shared = np.array_equal(columns.get(name, column), column)
        columns[name if shared else f"gate_{name}"] = column
    frame = pd.DataFrame(
        columns,
        index=exog.index if isinstance(exog, pd.DataFrame) else pd.RangeIndex(x.shape[1]),
    )
    codes = choose(measure.predict(z, x), rng)
    frame["y" if "y" not in frame else "y_"] = label_index(measure.classes)[codes].array
    return frame


def check_whole_weights(sample: Sample, what: str) -> None:
    if sample.weights is not None and (sample.weights % 1).any():
        raise InputError(f"{what} draws whole observations, so freq_weights must be whole numbers.")


def simulate_fit(fit: Fit, rng: np.random.Generator) -> pd.DataFrame:
    """The fitting rows with a new response, and the groups and weights to refit with."""
    spec, rows = fit.spec, fit.model.rows("simulate()")
    check_whole_weights(rows.sample, "simulate()")
    positions, codes, weights = draw_responses(rows.sample, fit.record.params, rng)
    if rows.order is not None:
        positions = rows.order[positions]
    order = np.argsort(positions, kind="stable")
    positions = positions[order]
    columns = {name: rows.columns[name].array[positions] for name in spec.variables}
    for name in {name for factor in spec.factors.values() for name in factor.expression.integers}:
        columns[name] = as_integers(rows.columns[name], allow_gaps=True).array[positions]
    if (groups := rows.groups) is not None:
        names = groups.names if spec.groups_name else ["group"]
        for level, name in enumerate(names):
            columns[name] = groups.get_level_values(level).array[positions]
    if weights is not None:
        columns[spec.weights_name or "freq_weights"] = weights[order]
    columns[spec.response_name] = pd.Categorical.from_codes(codes[order], label_index(spec.classes))
    return pd.DataFrame(columns, index=rows.index[positions])
