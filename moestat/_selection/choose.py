"""Choosing the number of experts: from one over-fitted model, or by a sweep."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from moestat._design.model import Model
from moestat._fitting.fit import Fit
from moestat._fitting.record import FitTask
from moestat._likelihood.passes import Tally, tally
from moestat._selection.merging import (
    criteria_table,
    merge_table,
    merge_to,
    merged_params,
    refitted,
)
from moestat._selection.path import refitted_path
from moestat._utils.errors import InputError
from moestat._utils.parallel import run_tasks

# Each criterion's column in the table, and its name in print.
CRITERIA = {"bic": "BIC", "aic": "AIC", "icl": "ICL", "dsc": "DSC", "dsc_scaled": "DSC scaled"}


@dataclass(frozen=True, eq=False)
class Choice:
    fit: Fit
    criterion: str
    table: pd.DataFrame
    path: str

    @property
    def by_criterion(self) -> pd.Series:
        scores = self.table[list(CRITERIA)].dropna(axis=1, how="all")
        return scores.idxmin().rename("n_experts")


def _full_table(model: Model, tallies: Mapping[int, Tally], merged: pd.DataFrame) -> pd.DataFrame:
    return criteria_table(model, tallies).join(merged[["height", "dsc", "dsc_scaled"]])


def _best(table: pd.DataFrame, criterion: str) -> int:
    if table[criterion].isna().all():
        raise InputError(
            f"criterion={criterion!r} needs a model with two or more experts. Fit a larger "
            "one, or use 'bic'."
        )
    return int(table[criterion].idxmin())


def choose_by_merging(fit: Fit, criterion: str, weight: Any, standardize: bool) -> Choice:
    table = merge_table(fit, weight, standardize).drop(columns="mean_llf")
    chosen = merge_to(fit, _best(table, criterion), standardize, None)
    return Choice(chosen, criterion, table, "merged")


def choose_by_refitting(
    fit: Fit, criterion: str, weight: Any, standardize: bool, rng: np.random.Generator
) -> Choice:
    model, record, top = fit.model, fit.record, fit.n_experts
    merged = merge_table(fit, weight, standardize)
    sample = model.rows("select_experts()").sample
    path = refitted_path(sample, record.params, record.settings.rule(sample).for_search, rng)
    tallies = {k: tally(sample, params) for k, params in path.items()} | {top: record.tally}
    path[top] = record.params
    finished = {} if fit.is_merged else {top: fit}
    # Finishing a level changes its scores, so the choice is made again until it holds.
    while (k := _best(table := _full_table(model, tallies, merged), criterion)) not in finished:
        near = merged_params(fit, k, standardize) if criterion.startswith("dsc") else path[k]
        finished[k] = refitted(fit, near, rng)
        tallies[k] = finished[k].record.tally
    return Choice(finished[k], criterion, table, "refitted")


def choose_by_sweep(
    model: Model,
    task: FitTask,
    sizes: Iterable[int],
    criterion: str,
    n_jobs: int | None,
    progress: bool,
) -> Choice:
    sizes = sorted(set(sizes), reverse=True)  # the largest fits go first, as they take longest
    models = [model.resized(k) for k in sizes]
    records = run_tasks(task, sizes, n_jobs, "sweep", progress)
    fits = {
        each.n_experts: Fit(each, record, task.clusters)
        for each, record in zip(models, records, strict=True)
    }
    tallies = {k: fit.record.tally for k, fit in fits.items()}
    table = _full_table(model, tallies, merge_table(fits[sizes[0]], None, True))
    return Choice(fits[_best(table, criterion)], criterion, table, "sweep")
