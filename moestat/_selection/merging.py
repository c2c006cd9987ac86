"""Fits at each size on a merge path, and the criteria along it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from moestat._fitting.estimate import by_share, estimate
from moestat._fitting.fit import Fit
from moestat._fitting.outcome import Estimate
from moestat._fitting.penalty_rules import firm_ridge
from moestat._fitting.search.settings import Effort
from moestat._fitting.task import FitTask
from moestat._likelihood import criteria
from moestat._likelihood.coordinates import from_atoms
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import fit_statistics, loglike
from moestat._likelihood.sample import Sample
from moestat._model.model import Model
from moestat._optimize.objective import Objective, Run
from moestat._optimize.penalty import Penalty, Shrinkage
from moestat._selection.dendrogram import Tree
from moestat._selection.likelihood_path import likelihood_path
from moestat._selection.table import criteria_table
from moestat._utils import progress
from moestat._utils.arguments import check_number, check_option

MERGES = ("distance", "likelihood")


@dataclass(frozen=True, eq=False)
class Merging:
    """A merge path: its tree, and the solver's parameters at each number of experts."""

    tree: Tree
    params: dict[int, Params]

    @classmethod
    def by_distance(cls, model: Model, top: Params, standardize: bool) -> "Merging":
        tree, count = Tree.of(model, top, standardize), top.n_experts
        below = {k: from_atoms(top.layout, *tree.atoms_at(k), standardize) for k in range(1, count)}
        return cls(tree, below | {count: top})

    @classmethod
    def by_likelihood(
        cls, model: Model, objective: Objective, top: Params, standardize: bool = True
    ) -> "Merging":
        tree = Tree.of(model, top, standardize)
        with progress.stage("merging"):
            merges, path = likelihood_path(objective, top)
        chain = [model.measure(params, standardize).atoms for params in path]
        tree = replace(tree, by_likelihood=(merges, chain))
        return cls(tree, {params.n_experts: params for params in path})

    @classmethod
    def of(cls, fit: Fit, standardize: bool, merge: str = "distance") -> "Merging":
        top = fit.params
        if check_option("merge", merge, MERGES) == "distance":
            return cls.by_distance(fit.model, top, standardize)
        sample = fit.model.rows("Merging by likelihood").sample
        objective = Objective(sample, fit.n_experts, fit.penalty)
        return cls.by_likelihood(fit.model, objective, top, standardize)

    def table(self, sample: Sample, weight: Any = None) -> pd.DataFrame:
        """Every criterion at every number of experts, on the rows of ``sample``."""
        n = sample.unit_total
        weight = np.log(n) if weight is None else check_number("weight", weight, "None or ")
        statistics = {k: fit_statistics(sample, params) for k, params in self.params.items()}
        table = criteria_table(sample, statistics)
        table["height"] = self.tree.heights
        table["mean_llf"] = table["llf"] / n
        parts = table["height"].to_numpy(), table["mean_llf"].to_numpy(), weight
        return table.assign(dsc=criteria.dsc(*parts), dsc_scaled=criteria.dsc_scaled(*parts))


def is_firm(fit: Fit) -> bool:
    """Is the fit's ridge about as strong as `firm_ridge`, which the merge path needs?"""
    return fit.alpha >= 0.9 * firm_ridge(fit.spec.n_units).alpha


def unshrunk_task(task: FitTask) -> FitTask:
    return task.with_alpha("auto") if task.settings.alpha == "evidence" else task


def task_for_estimates(fit: Fit, rng: np.random.Generator) -> FitTask:
    """The task for refitting like ``fit``, without a firm ridge, which is only for merging."""
    task = FitTask.like(fit, rng)
    return task.with_alpha("auto") if task.settings.alpha == "firm" else task


def refitted(
    task: FitTask,
    near: Params,
    penalty: Penalty | None = None,
    n_jobs: int | None = 1,
    effort: Effort | None = None,
) -> Fit:
    """The maximum of a search that also starts from ``near``, which was found under ``penalty``."""
    options = replace(task.settings, learnt=penalty if isinstance(penalty, Shrinkage) else None)
    found = estimate(task.sample, near.n_experts, options, task.rng, None, n_jobs, near, effort)
    return task.diagnosed(found)


def unrefitted(fit: Fit, params: Params) -> Fit:
    task = FitTask.like(fit, np.random.default_rng(0))
    run = Run(params, [loglike(task.sample, params) - task.sample.constant], converged=False)
    found = by_share(task.sample, Estimate(run, fit.penalty))
    return task.diagnosed(found, merged=True)


def merge_to(fit: Fit, k: int, standardize: bool, rng: np.random.Generator | None) -> Fit:
    """The fit with ``k`` experts: refitted with ``rng``, or the barycentres with None."""
    merging = Merging.of(fit, standardize)
    near = merging.params[merging.tree.check_size(k)]
    is_final = not fit.is_merged and fit.settings.alpha != "firm"
    if k == fit.n_experts and (rng is None or is_final):
        return fit
    if rng is None:
        return unrefitted(fit, near)
    return refitted(task_for_estimates(fit, rng), near)
