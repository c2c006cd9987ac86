"""Merging by likelihood: each step gives up the expert that the data miss least."""

import numpy as np

from moestat._fitting.penalty_rules import firm_ridge
from moestat._fitting.search import settings
from moestat._fitting.search.multistart import short_search
from moestat._fitting.search.starts import reductions
from moestat._fitting.search.subsample import Subsample
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import fit_statistics
from moestat._likelihood.sample import Sample
from moestat._measure.atoms import Merge
from moestat._optimize.accelerated import approach
from moestat._optimize.objective import Objective
from moestat._optimize.penalty import WEAK_RIDGE
from moestat._utils import progress

# The likeliest reductions each get a few steps, in which the other experts fill the gap.
_TRIED, _STEPS = 3, 5
# A path's subsample suits this many experts. Those that it is too small to show are found later.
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
        smaller, tried = objective.resized(k), reductions(sample, path[-1])[:_TRIED]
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
