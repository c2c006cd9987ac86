"""Merging by likelihood: each step gives up the expert that the data miss least."""

import numpy as np

from moestat._fitting.search.starts import reductions
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import fit_statistics
from moestat._measure.atoms import Merge
from moestat._optimize.accelerated import approach
from moestat._optimize.objective import Objective

# The likeliest reductions each get a few steps, in which the other experts fill the gap.
_TRIED, _STEPS = 3, 5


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
