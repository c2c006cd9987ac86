"""Fits at the levels of the paper's merge path, and the criteria along it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from moestat._design.model import Model
from moestat._fitting.estimate import by_share, estimate
from moestat._fitting.fit import Fit
from moestat._fitting.outcome import Estimate
from moestat._likelihood import criteria
from moestat._likelihood.coordinates import from_atoms
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import Tally, loglike, tally
from moestat._optimize.objective import Run
from moestat._optimize.race import Start
from moestat._selection.tree import Tree
from moestat._utils.arguments import check_number


def merged_params(fit: Fit, k: int, standardize: bool) -> Params:
    """The solver's parameters at level ``k``."""
    level = Tree.of(fit, standardize).level(k)
    if k == fit.n_experts:
        return fit.record.params
    return from_atoms(fit.model.layout, *level, standardize)


def refitted(fit: Fit, near: Params, rng: np.random.Generator) -> Fit:
    """The maximum that a search finds around ``near``."""
    task = fit.task(rng)
    found = estimate(
        task.sample, near.n_experts, task.settings, rng, seeds=[Start("merged", near.theta)]
    )
    return fit.with_record(task.record(found))


def merge_to(fit: Fit, k: int, standardize: bool, rng: np.random.Generator | None) -> Fit:
    """The fit at level ``k``: refitted with ``rng``, or the barycentres with None."""
    near = merged_params(fit, k, standardize)
    if k == fit.n_experts and (rng is None or not fit.is_merged):
        return fit
    if rng is not None:
        return refitted(fit, near, rng)
    task = fit.task(np.random.default_rng(0))
    run = Run(near, [loglike(task.sample, near)], converged=False)
    found = by_share(task.sample, Estimate(run, fit.record.penalty))
    return fit.with_record(task.record(found, merged=True))


def criteria_table(model: Model, tallies: Mapping[int, Tally]) -> pd.DataFrame:
    rows = {}
    for k in sorted(tallies):
        size = model.resized(k).layout.size
        scores = criteria.information_criteria(tallies[k], size, model.spec.n_units)
        rows[k] = {"llf": tallies[k].llf, "n_params": size, **scores}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("n_experts")


def merge_table(fit: Fit, weight: Any, standardize: bool) -> pd.DataFrame:
    """Every criterion at every level, with no refit."""
    sample, n = fit.model.rows("The merge path").sample, fit.spec.n_units
    weight = np.log(n) if weight is None else check_number("weight", weight, "None or ")
    tallies = {
        k: tally(sample, merged_params(fit, k, standardize)) for k in range(1, fit.n_experts)
    }
    table = criteria_table(fit.model, tallies | {fit.n_experts: fit.record.tally})
    table["height"] = Tree.of(fit, standardize).heights
    table["mean_llf"] = table["llf"] / n
    parts = table["height"].to_numpy(), table["mean_llf"].to_numpy(), weight
    return table.assign(dsc=criteria.dsc(*parts), dsc_scaled=criteria.dsc_scaled(*parts))
