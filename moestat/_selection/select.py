"""Choosing the number of experts: from the data, from one over-fitted model, or by a sweep."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from moestat._design.model import Model
from moestat._fitting.estimate import by_share
from moestat._fitting.fit import Fit
from moestat._fitting.outcome import Estimate
from moestat._fitting.penalty_rules import FIRST_GUESS, firm_ridge
from moestat._fitting.record import FitRecord, FitTask
from moestat._fitting.search.multistart import resume, short_search
from moestat._fitting.search.settings import LONG_RUN
from moestat._fitting.search.subsample import Subsample
from moestat._optimize.objective import Objective
from moestat._selection.cross_validation import cross_validate
from moestat._selection.fits_by_size import FitsBySize, unshrunk_task
from moestat._selection.merging import (
    Merging,
    is_firm,
    merge_to,
    task_for_estimates,
    with_alpha,
)
from moestat._selection.one_logit import best_one_logit
from moestat._selection.selected import SelectedModel
from moestat._selection.table import (
    CRITERIA,
    OF_SHRUNK_FITS,
    TableRow,
    best_row,
    criteria_table,
    full_table,
)
from moestat._utils import progress
from moestat._utils.arguments import check_option
from moestat._utils.errors import InputError
from moestat._utils.parallel import run_tasks

MOST_EXPERTS = 10  # unless the user asks for more
# Sizes tried beyond the best. Some shapes gain nothing from one more expert, and much from two.
_PATIENCE = 2


def _firm_merging(model: Model, top: int, rng: np.random.Generator) -> tuple[Merging, pd.DataFrame]:
    """The merge path of a ``top``-expert fit under `firm_ridge`; on large data, of a subsample."""
    sample = model.rows("select_experts()").sample
    sample = Subsample(Objective(sample, top, FIRST_GUESS), rng).sample
    objective = Objective(sample, top, firm_ridge(sample.unit_total))
    with progress.stage("the dendrogram"):
        run = resume(objective, short_search(objective, rng), LONG_RUN)
    params = by_share(sample, Estimate(run, objective.penalty)).run.params
    merging = Merging.by_distance(model, params, True)
    return merging, merging.table(sample)


def _most_experts(model: Model, max_experts: int | None) -> int:
    """The user's limit or `MOST_EXPERTS`, and no more than the units or the size limit allow."""
    units = _n_units(model)
    if max_experts is not None:
        return model.resized(min(max_experts, units)).n_experts
    for k in range(2, MOST_EXPERTS + 1):
        try:
            model.resized(k)
        except InputError:
            return min(k - 1, units)
    return min(MOST_EXPERTS, units)


def _n_units(model: Model) -> int:
    """The observations, or the groups. More experts than these would leave some with nobody."""
    sample = model.rows("Selection").sample
    return max(sample.n_units, int(sample.unit_total))


def select_from_data(
    model: Model,
    task: FitTask,
    criterion: str,
    max_experts: int | None,
    min_share: float,
    n_folds: int,
    n_jobs: int | None,
) -> SelectedModel:
    """Add experts until the criteria have turned, and search their choices in full."""
    model.check_exchangeable("select_experts()")
    cap, fits = _most_experts(model, max_experts), FitsBySize(task, True, min_share, n_jobs)

    def grow(criteria: Iterable[str], finished: bool) -> bool:
        """Add rows until each criterion's choice has `_PATIENCE` above it. False if none."""
        before = fits.top
        while fits.top < cap and (
            fits.top < 2
            or max_experts is not None
            or not (
                fits.top_is_spare
                or all(fits.best(c, finished) + _PATIENCE <= fits.top for c in criteria)
            )
        ):
            fits.search(fits.top + 1)
        return fits.top > before

    # Each step can change the choices, so they are made again until they hold.
    for finished in (False, True):
        while (grown := grow(["bic", "evidence"], finished)) or fits.confirm(finished):
            if grown:
                fits.repair(range(fits.top, 1, -1), from_shrunk=True)
    # From here on, rows may be added but the unshrunk ones do not change.
    if criterion == "aic":
        grow(["aic"], True)
    while criterion == "cv" and fits.held_out is None:
        fits.held_out = cross_validate(task, fits.top, n_folds, model.spec.nobs, n_jobs)
        if fits.best(criterion, True) == fits.top < cap and not fits.top_is_spare:
            fits.held_out = None
            for k in range(fits.top + 1, min(fits.top + _PATIENCE, cap) + 1):
                fits.search(k)
    while criterion in OF_SHRUNK_FITS and fits.confirm_shrunk(fits.best(criterion, True)):
        if criterion == "evidence":
            grow([criterion], True)
    merging, merged = _firm_merging(model, fits.top, task.rng)
    selected = fits.selected(model, criterion, merged, "grown")
    return replace(selected, tree=merging.tree, firm=True)


def select_by_merging(
    fit: Fit, criterion: str, weight: Any, standardize: bool, min_share: float
) -> SelectedModel:
    if criterion == "evidence":
        raise InputError(
            "The evidence is that of a maximum, so criterion='evidence' needs refit=True."
        )
    merging = Merging.of(fit, standardize)
    merged = merging.table(fit.model.rows("The merge path").sample, weight)
    scores = merged.drop(columns=["height", "mean_llf", "dsc", "dsc_scaled"])
    table = full_table(scores, merged.index[:-1], merged, {}, {})
    chosen = merge_to(fit, best_row(table, criterion, min_share), standardize, None)
    records = {} if chosen is fit else {fit.n_experts: fit.record}
    starts = {k: merging.params[k] for k in table.index[:-1]}
    selected = SelectedModel(chosen, criterion, table, "merged", merging.tree, is_firm(fit))
    return replace(selected, records=records, starts=starts, min_share=min_share)


def select_by_refitting(
    fit: Fit,
    criterion: str,
    weight: Any,
    standardize: bool,
    min_share: float,
    rng: np.random.Generator,
) -> SelectedModel:
    merging, top, record = Merging.of(fit, standardize), fit.n_experts, fit.record
    task = task_for_estimates(fit, rng)
    merged = merging.table(task.sample, weight)
    fits = FitsBySize(task, "evidence" in (criterion, record.settings.alpha), min_share, 1)
    if not fit.is_merged and record.settings.alpha == task.settings.alpha:
        fits.take(record)
    fits.search(top, record.params)
    for k in range(top - 1, 0, -1):
        fits.search(k, merging.params[k])
    fits.repair(range(2, top + 1))
    for finished in (False, True):
        while fits.confirm(finished):
            pass
    while criterion == "evidence" and fits.confirm_shrunk(fits.best(criterion, True)):
        pass
    selected = fits.selected(fit.model, criterion, merged, "refitted")
    chosen = fit if selected.fit.record is record else replace(selected.fit, use_t=fit.use_t)
    return replace(selected, fit=chosen, tree=merging.tree, firm=is_firm(fit))


def select_by_sweep(
    model: Model,
    task: FitTask,
    sizes: Iterable[int],
    criterion: str,
    min_share: float,
    n_jobs: int | None,
    watched: bool,
) -> SelectedModel:
    if criterion == "evidence" and task.settings.alpha not in ("auto", "evidence"):
        raise InputError("criterion='evidence' learns its own penalty. Leave alpha out.")
    sizes = sorted({min(k, _n_units(model)) for k in sizes})
    largest, plain = model.resized(sizes[-1]), unshrunk_task(task)
    model.resized(sizes[0])  # refuses a model whose number of experts is fixed

    def fitted(task: FitTask) -> dict[int, FitRecord]:
        """The largest fits go first, as they take longest."""
        records = run_tasks(task, sizes[::-1], n_jobs, "sweep", watched)
        return dict(zip(sizes, records[::-1], strict=True))

    rows, below = {}, None
    for k, record in fitted(plain).items():
        rows[k] = TableRow.of(record).at_least(below, plain)
        # A ridge that the user chose may well lower the likelihood of a larger fit.
        below = rows[k] if plain.settings.alpha in ("auto", 0) else None
    unshrunk = {k: row.record for k, row in rows.items() if row.record is not None}
    is_shrunk = "evidence" in (criterion, task.settings.alpha)
    records = fitted(with_alpha(task, "evidence")) if is_shrunk else dict(unshrunk)

    top = Fit(largest, records[sizes[-1]], task.clusters)
    merging = Merging.of(top, True)
    table = full_table(
        criteria_table(task.sample, {k: row.statistics for k, row in rows.items()}),
        [k for k, row in rows.items() if row.is_bound],
        merging.table(task.sample),
        {k: r.evidence.log + task.sample.constant for k, r in records.items() if r.evidence},
        {k: r.statistics.shares.min() for k, r in records.items() if is_shrunk and min_share},
    )
    chosen = top.with_record(records.pop(best_row(table, criterion, min_share)))
    selected = SelectedModel(chosen, criterion, table, "sweep", merging.tree, is_firm(top), records)
    return replace(selected, unshrunk=unshrunk if is_shrunk else {}, min_share=min_share)


def with_one_logit(selected: SelectedModel) -> SelectedModel:
    """The selection, with the best single logit to compare its mixtures with."""
    fit = selected.fit
    with progress.stage("one logit"):
        task = with_alpha(fit.task(np.random.default_rng(0)), "auto")
        return replace(selected, one_logit=best_one_logit(fit.model, task))


def check_criterion(criterion: Any, from_data: bool) -> None:
    if check_option("criterion", criterion, CRITERIA) == "cv" and not from_data:
        raise InputError(
            "criterion='cv' fits every fold from its own rows, so it cannot use fits of all the "
            "rows. Use model.select_experts('cv')."
        )
