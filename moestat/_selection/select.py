"""Choosing the number of experts: from the data, from one over-fitted model, or by a sweep."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from moestat._fitting.estimate import Estimate, estimate
from moestat._fitting.fit import Fit
from moestat._fitting.settings import Settings
from moestat._fitting.task import FitTask
from moestat._likelihood.passes import fit_statistics
from moestat._likelihood.sample import Sample
from moestat._model.model import Model
from moestat._selection.cross_validation import cross_validate
from moestat._selection.engine import ROWS_ABOVE, Engine
from moestat._selection.merging import (
    OverFit,
    is_firm,
    rows_to_search,
    task_for_estimates,
    unrefitted,
    unshrunk_task,
)
from moestat._selection.one_logit import ruled_out
from moestat._selection.selected import SelectedModel
from moestat._selection.table import CRITERIA, TableRow, best_row, criteria_table, full_table
from moestat._utils import progress
from moestat._utils.arguments import check_option
from moestat._utils.errors import InputError
from moestat._utils.parallel import run_tasks

MOST_EXPERTS = 10  # unless the user asks for more
# The experts of the first over-fit. If the choice comes near them, a second has the most allowed.
_FIRST_OVERFIT = 7


def _most_experts(model: Model, max_experts: int | None) -> int:
    """The user's limit or `MOST_EXPERTS`, and no more than the units or the size limit allow."""
    units = _n_units(model)
    if max_experts is not None:
        return model.with_experts(min(max_experts, units)).n_experts
    for k in range(2, MOST_EXPERTS + 1):
        try:
            model.with_experts(k)
        except InputError:
            return min(k - 1, units)
    return min(MOST_EXPERTS, units)


def _n_units(model: Model) -> int:
    """The observations, or the groups. More experts than these would leave some with nobody."""
    sample = model.rows("Selection").sample
    return max(sample.n_units, int(sample.unit_total))


def select_from_data(
    task: FitTask,
    criterion: str,
    max_experts: int | None,
    min_share: float,
    n_folds: int,
    n_jobs: int | None,
) -> SelectedModel:
    """Merge down from a firm over-fit. With ``max_experts`` it has that many, and all rows."""
    model = task.model
    model.check_exchangeable("select_experts()")
    cap = _most_experts(model, max_experts)
    subsample = rows_to_search(task.sample, cap, task.rng)
    overfit = partial(OverFit.from_data, model, subsample, task.rng)
    first = overfit(cap if max_experts else min(_FIRST_OVERFIT, cap))
    engine = Engine(task, first, cap, overfit, True, min_share, n_jobs)
    engine.run(every_row=max_experts is not None)
    # AIC and cross-validation may want more experts than the engine's own criteria did.
    while criterion == "aic" and engine.n_rows < min(last := engine.best("aic") + ROWS_ABOVE, cap):
        engine.extend(last)
    while criterion == "cv":
        engine.held_out = cross_validate(task, engine.n_rows, n_folds, model.spec.nobs, n_jobs)
        if not engine.best("cv") == engine.n_rows < cap:
            break
        engine.extend(engine.n_rows + ROWS_ABOVE)
    return engine.selected(criterion, "grown")


def select_by_merging(
    fit: Fit, criterion: str, weight: Any, standardize: bool, min_share: float
) -> SelectedModel:
    if criterion == "evidence":
        raise InputError(
            "The evidence is that of a maximum, so criterion='evidence' needs refit=True."
        )
    overfit, sample = OverFit.of(fit, weight, standardize), fit.model.rows("Merging").sample
    papers, dsc = overfit.dsc(fit.n_experts)
    merging = overfit.path if criterion == "dsc_likelihood" else papers
    starts = {k: params for k, params in merging.params.items() if k < fit.n_experts}
    statistics = {k: fit_statistics(sample, params) for k, params in starts.items()}
    scores = criteria_table(sample, statistics | {fit.n_experts: fit.statistics})
    table = full_table(scores, starts, dsc, {}, {})
    k = best_row(table, criterion, min_share)
    chosen, fits = (unrefitted(fit, starts[k]), {fit.n_experts: fit}) if k in starts else (fit, {})
    selected = SelectedModel(chosen, criterion, table, "merged", papers.tree, overfit.is_firm)
    return replace(selected, fits=fits, starts=starts, min_share=min_share)


def select_by_refitting(
    fit: Fit,
    criterion: str,
    weight: Any,
    standardize: bool,
    min_share: float,
    rng: np.random.Generator,
) -> SelectedModel:
    """Merge down from the user's fit, which is its own row if it has that row's penalty."""
    task = task_for_estimates(fit, rng)
    with_evidence = "evidence" in (criterion, fit.settings.alpha)
    overfit = OverFit.of(fit, weight, standardize)
    engine = Engine(task, overfit, fit.n_experts, None, with_evidence, min_share, 1)
    if not fit.is_merged and fit.settings.alpha == task.settings.alpha:
        engine.take(fit)
    engine.run(every_row=True)
    return engine.selected(criterion, "refitted")


def _estimate_at(
    sample: Sample, settings: Settings, rng: np.random.Generator, n_experts: int
) -> Estimate:
    """The generator is copied, so that each number of experts gets the starts of ``fit()``."""
    return estimate(sample, n_experts, settings, copy.deepcopy(rng))


def select_by_sweep(
    task: FitTask,
    counts: Iterable[int],
    criterion: str,
    min_share: float,
    n_jobs: int | None,
    watched: bool,
) -> SelectedModel:
    """Fit each of the ``counts`` of experts by itself."""
    if criterion == "evidence" and task.settings.alpha not in ("auto", "evidence"):
        raise InputError("criterion='evidence' learns its own penalty. Leave alpha out.")
    counts = sorted({min(k, _n_units(task.model)) for k in counts})
    for k in (counts[-1], counts[0]):
        task.model.with_experts(
            k
        )  # refuses a model that is too large, or has a fixed number of experts

    def fitted(task: FitTask) -> dict[int, Fit]:
        """Workers get arrays alone. The largest fits go first, as they take longest."""
        work = partial(_estimate_at, task.sample, task.settings, task.rng)
        estimates = run_tasks(work, counts[::-1], n_jobs, "sweep", watched)
        return dict(zip(counts, map(task.diagnosed, estimates[::-1]), strict=True))

    plain, rows, below = unshrunk_task(task), {}, None
    for k, fit in fitted(plain).items():
        rows[k] = TableRow.of(fit).at_least(below, plain)
        # A ridge that the user chose may well lower the likelihood of a larger fit.
        below = rows[k] if plain.settings.alpha in ("auto", 0) else None
    unshrunk = {k: row.fit for k, row in rows.items() if row.fit is not None}
    is_shrunk = "evidence" in (criterion, task.settings.alpha)
    fits = fitted(task.with_alpha("evidence")) if is_shrunk else dict(unshrunk)
    top = fits[counts[-1]]
    papers, dsc = OverFit.of(top).dsc(top.n_experts)
    table = full_table(
        criteria_table(task.sample, {k: row.statistics for k, row in rows.items()}),
        [k for k, row in rows.items() if row.is_bound],
        dsc,
        {k: fit.log_evidence for k, fit in fits.items() if fit.evidence},
        {k: fit.statistics.shares.min() for k, fit in fits.items() if is_shrunk and min_share},
    )
    chosen = fits.pop(best_row(table, criterion, min_share))
    selected = SelectedModel(chosen, criterion, table, "sweep", papers.tree, is_firm(top), fits)
    return replace(selected, unshrunk=unshrunk if is_shrunk else {}, min_share=min_share)


def with_one_logit(selected: SelectedModel) -> SelectedModel:
    """The selection, with the best single logit to compare its mixtures with."""
    with progress.stage("one logit"):
        if lag := ruled_out(selected.fit):
            return replace(selected, logit_lag=lag)
        return replace(selected, one_logit=selected.logit_on_all_rows)


def check_criterion(criterion: Any, from_data: bool) -> None:
    if check_option("criterion", criterion, CRITERIA) == "cv" and not from_data:
        raise InputError(
            "criterion='cv' fits every fold from its own rows, so it cannot use fits of all the "
            "rows. Use model.select_experts('cv')."
        )
