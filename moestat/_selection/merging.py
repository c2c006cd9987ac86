"""Merge paths: an over-fit merged down by distance or by likelihood, and the criteria on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._data.columns import expert_names
from moestat._fitting.estimate import Estimate, by_share, estimate
from moestat._fitting.fit import Fit
from moestat._fitting.search import settings
from moestat._fitting.search.multistart import short_search
from moestat._fitting.search.settings import LONG_RUN, SHORT_RUN, Effort
from moestat._fitting.search.starts import reductions
from moestat._fitting.search.subsample import Subsample
from moestat._fitting.settings import firm_ridge
from moestat._fitting.task import FitTask
from moestat._likelihood import criteria
from moestat._likelihood.layout import Params, from_atoms
from moestat._likelihood.passes import fit_statistics, loglike
from moestat._likelihood.sample import Sample
from moestat._measure import atoms
from moestat._measure.atoms import Merge
from moestat._model.measure import Measure
from moestat._model.model import Model
from moestat._optimize.accelerated import approach
from moestat._optimize.objective import WEAK_RIDGE, Objective, Penalty, Run, Shrinkage
from moestat._selection.table import criteria_table
from moestat._utils import progress
from moestat._utils.arguments import check_count, check_number, check_option
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Tree:
    """The merges of ``top``. If it is standardised, ``to_user`` maps back to the user's units.

    The paper's merges follow from ``top`` alone. Those ``by_likelihood`` need the data, so they
    are kept, with the atoms at each number of experts from the top down.
    """

    top: Measure
    to_user: tuple[Array, Array] | None = None
    by_likelihood: tuple[list[atoms.Merge], list[tuple[Array, Array]]] | None = None

    @classmethod
    def of(cls, model: Model, params: Params, standardize: bool) -> "Tree":
        model.check_exchangeable("Merging experts")
        top, layout = model.measure(params, standardize), params.layout
        if not standardize:
            return cls(top)
        return cls(top, (layout.gate.atoms_to_user, layout.expert.atoms_to_user))

    @cached_property
    def _chain(self) -> tuple[list[atoms.Merge], list[tuple[Array, Array]]]:
        return self.by_likelihood or atoms.merge_chain(*self.top.atoms)

    @property
    def merges(self) -> list[atoms.Merge]:
        return self._chain[0]

    def check_n_experts(self, n_experts: Any) -> int:
        top = self.top.n_experts
        if check_count("The number of experts", n_experts) > top:
            raise InputError(
                f"Merging gives 1 to {top} experts here, not {n_experts}. For more, fit a "
                "larger model."
            )
        return int(n_experts)

    def atoms_at(self, n_experts: Any) -> tuple[Array, Array]:
        """The atoms with ``n_experts`` left, in the units of ``top``."""
        return self._chain[1][self.top.n_experts - self.check_n_experts(n_experts)]

    def measure(self, n_experts: int) -> Measure:
        """The atoms, in the user's units."""
        gate, experts = self.atoms_at(n_experts)
        if self.to_user is not None:
            gate, experts = gate @ self.to_user[0].T, experts @ self.to_user[1].T
        return self.top.with_atoms(gate, experts)

    @property
    def heights(self) -> pd.Series:
        heights = [merge.height for merge in reversed(self.merges)]
        index = pd.RangeIndex(2, self.top.n_experts + 1, name="n_experts")
        return pd.Series(heights, index, dtype=float, name="height")

    @property
    def linkage(self) -> Array:
        return atoms.linkage(self.merges)

    def dissimilarity(self, n_experts: int) -> pd.DataFrame:
        matrix = atoms.dissimilarities(*self.atoms_at(n_experts))
        names = expert_names(len(matrix))
        return pd.DataFrame(matrix, index=names, columns=names)


def cluster_names(linkage: Array) -> list[str]:
    """A label for each node: the experts' numbers, then each merge's members, as in ``1+3``."""
    members = [[k + 1] for k in range(len(linkage) + 1)]
    for first, second in linkage[:, :2].astype(int):
        members.append(sorted(members[first] + members[second]))
    return ["+".join(map(str, cluster)) for cluster in members]


# The best few merges or deletions each get a few steps, in which the other experts adjust.
_TRIED, _STEPS = 3, 5
# A path's subsample is sized for this many experts. Smaller experts are looked for later.
_SIZED_FOR = 4


def rows_to_search(sample: Sample, n_experts: int, rng: np.random.Generator) -> Subsample:
    """The rows on which a whole path is found: on large data, one subsample for all its fits."""
    return Subsample(Objective(sample, min(n_experts, _SIZED_FOR), WEAK_RIDGE), rng)


def firm_overfit(
    sample: Sample, n_experts: int, rng: np.random.Generator
) -> tuple[Objective, Params]:
    """A fit under `firm_ridge` by a short search, and its objective."""
    objective = Objective(sample, n_experts, firm_ridge(sample.unit_total))
    with progress.stage(f"fitting {n_experts} experts"):
        return objective, short_search(objective, rng, effort=settings.OVERFITTING).params


def likelihood_path(objective: Objective, top: Params) -> tuple[list[Merge], list[Params]]:
    """The K - 1 merges of ``top`` under the objective's penalty, and the K fits from it down.

    A merge's height is the mean log-likelihood that it lost, or 0 if its steps made that up.
    A deleted expert counts as merged into the one whose share grew most.
    """
    sample, merges, path = objective.sample, [], [top]
    before = fit_statistics(sample, top)
    for k in range(top.n_experts - 1, 0, -1):
        smaller, tried = objective.with_experts(k), reductions(sample, path[-1])[:_TRIED]
        runs = [approach(smaller, reduction.params.theta, _STEPS) for reduction in tried]
        run, (_, removed, heir) = max(zip(runs, tried, strict=True), key=lambda pair: pair[0].value)
        after, places = fit_statistics(sample, run.params), np.delete(np.arange(k + 1), removed)
        if heir is None:
            heir = int(places[(after.shares - before.shares[places]).argmax()])
        first, second = sorted([heir, removed])
        merges.append(Merge(first, second, max(before.llf - after.llf, 0.0) / sample.unit_total))
        # In a dendrogram, the merged expert takes the earlier of the pair's two places.
        order = np.argsort(np.where(places == heir, first, places))
        path.append(run.params.reordered(order))
        before = after._replace(shares=after.shares[order])
    return merges, path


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
    near = merging.params[merging.tree.check_n_experts(k)]
    is_final = not fit.is_merged and fit.settings.alpha != "firm"
    if k == fit.n_experts and (rng is None or is_final):
        return fit
    if rng is None:
        return unrefitted(fit, near)
    return refitted(task_for_estimates(fit, rng), near)


def _dsc_columns(by_distance: pd.DataFrame, by_likelihood: pd.DataFrame) -> pd.DataFrame:
    return by_distance[["height", "dsc", "dsc_scaled"]].assign(dsc_likelihood=by_likelihood["dsc"])


class OverFit(NamedTuple):
    """``path`` is merged by likelihood, on the rows of ``subsample``.

    For a table of so many rows, ``dsc`` gives the paper's merges and all the DSC columns.
    """

    subsample: Subsample
    path: Merging
    dsc: Callable[[int], tuple[Merging, pd.DataFrame]]
    is_firm: bool

    @classmethod
    def from_data(
        cls, model: Model, subsample: Subsample, rng: np.random.Generator, n_experts: int
    ) -> "OverFit":
        objective, top = firm_overfit(subsample.sample, n_experts, rng)
        path = Merging.by_likelihood(model, objective, top)

        @cache
        def dsc(n_rows: int) -> tuple[Merging, pd.DataFrame]:
            """The paper's merges begin at the last row, as more spare experts mislead them."""
            run = approach(objective.with_experts(n_rows), path.params[n_rows].theta, LONG_RUN)
            params = by_share(subsample.sample, Estimate(run, objective.penalty)).run.params
            papers = Merging.by_distance(model, params, True)
            return papers, _dsc_columns(
                papers.table(subsample.sample), path.table(subsample.sample)
            )

        return cls(subsample, path, dsc, is_firm=True)

    @classmethod
    def of(cls, fit: Fit, weight: Any = None, standardize: bool = True) -> "OverFit":
        papers, top = Merging.of(fit, standardize), fit.params
        sample = fit.model.rows("The merge path").sample
        subsample = rows_to_search(sample, fit.n_experts, np.random.default_rng(0))
        objective = subsample.under(fit.penalty, fit.n_experts).part
        if not subsample.is_whole:  # or the first merge's steps would also gain what these do
            top = approach(objective, top.theta, SHORT_RUN, warm=True).params
        path = Merging.by_likelihood(fit.model, objective, top, standardize)
        columns = _dsc_columns(papers.table(sample, weight), path.table(subsample.sample, weight))
        return cls(subsample, path, lambda _: (papers, columns), is_firm(fit))
