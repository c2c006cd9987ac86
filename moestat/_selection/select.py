"""Choosing the number of experts: from the data, from one over-fitted model, or by a sweep."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from moestat._design.model import Model
from moestat._fitting.fit import Fit
from moestat._fitting.record import FitRecord, FitTask
from moestat._likelihood.passes import fit_statistics
from moestat._selection.cross_validation import cross_validate
from moestat._selection.engine import ROWS_ABOVE, Engine
from moestat._selection.likelihood_path import rows_to_search
from moestat._selection.merging import (
    is_firm,
    task_for_estimates,
    unrefitted,
    unshrunk_task,
    with_alpha,
)
from moestat._selection.one_logit import ruled_out
from moestat._selection.overfit import OverFit
from moestat._selection.selected import SelectedModel
from moestat._selection.table import (
    CRITERIA,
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
# The experts of the first over-fit. If the choice comes near them, a second has the most allowed.
_FIRST_OVERFIT = 7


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
    """Merge down from a firm over-fit. With ``max_experts`` it has that many, and all rows."""
    model.check_exchangeable("select_experts()")
    cap = _most_experts(model, max_experts)
    some = rows_to_search(task.sample, cap, task.rng)
    overfit = partial(OverFit.from_data, model, some, task.rng)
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
    return engine.selected(model, criterion, "grown")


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
    scores = criteria_table(sample, statistics | {fit.n_experts: fit.record.statistics})
    table = full_table(scores, starts, dsc, {}, {})
    k = best_row(table, criterion, min_share)
    chosen, records = (
        (unrefitted(fit, starts[k]), {fit.n_experts: fit.record}) if k in starts else (fit, {})
    )
    selected = SelectedModel(chosen, criterion, table, "merged", papers.tree, overfit.is_firm)
    return replace(selected, records=records, starts=starts, min_share=min_share)


def select_by_refitting(
    fit: Fit,
    criterion: str,
    weight: Any,
    standardize: bool,
    min_share: float,
    rng: np.random.Generator,
) -> SelectedModel:
    """Merge down from the user's fit, which is its own row if it has that row's penalty."""
    record, task = fit.record, task_for_estimates(fit, rng)
    with_evidence = "evidence" in (criterion, record.settings.alpha)
    overfit = OverFit.of(fit, weight, standardize)
    engine = Engine(task, overfit, fit.n_experts, None, with_evidence, min_share, 1)
    if not fit.is_merged and record.settings.alpha == task.settings.alpha:
        engine.take(record)
    engine.run(every_row=True)
    selected = engine.selected(fit.model, criterion, "refitted")
    chosen = fit if selected.fit.record is record else replace(selected.fit, use_t=fit.use_t)
    return replace(selected, fit=chosen)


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
    papers, dsc = OverFit.of(top).dsc(top.n_experts)
    table = full_table(
        criteria_table(task.sample, {k: row.statistics for k, row in rows.items()}),
        [k for k, row in rows.items() if row.is_bound],
        dsc,
        {k: r.evidence.log + task.sample.constant for k, r in records.items() if r.evidence},
        {k: r.statistics.shares.min() for k, r in records.items() if is_shrunk and min_share},
    )
    chosen = top.with_record(records.pop(best_row(table, criterion, min_share)))
    selected = SelectedModel(chosen, criterion, table, "sweep", papers.tree, is_firm(top), records)
    return replace(selected, unshrunk=unshrunk if is_shrunk else {}, min_share=min_share)


def with_one_logit(selected: SelectedModel) -> SelectedModel:
    """The selection, with the best single logit to compare its mixtures with."""
    with progress.stage("one logit"):
        if lag := ruled_out(selected.fit, selected.fit.task(np.random.default_rng(0))):
            return replace(selected, logit_lag=lag)
        return replace(selected, one_logit=selected.logit_on_all_rows)


def check_criterion(criterion: Any, from_data: bool) -> None:
    if check_option("criterion", criterion, CRITERIA) == "cv" and not from_data:
        raise InputError(
            "criterion='cv' fits every fold from its own rows, so it cannot use fits of all the "
            "rows. Use model.select_experts('cv')."
        )
