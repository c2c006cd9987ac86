"""Choosing the number of experts by how well shrunk fits predict units that they have not seen."""

from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from moestat._fitting.search.settings import SHORT_RUN
from moestat._fitting.settings import INITIAL_PRIOR
from moestat._fitting.task import FitTask
from moestat._likelihood.passes import unit_posteriors
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Sample
from moestat._optimize.objective import Run
from moestat._selection.maxima import Maxima
from moestat._selection.merging import firm_overfit, likelihood_path, rows_to_search
from moestat._selection.table import eligible_scores
from moestat._utils import progress
from moestat._utils.errors import InputError
from moestat._utils.parallel import results_in_order
from moestat._utils.typing import Array


class Fold(NamedTuple):
    """The weight that each unit has in the held-out part, and the fold's random stream."""

    held_out: Array
    rng: np.random.Generator


def _unit_weights(sample: Sample) -> Array:
    return weigh(np.ones(sample.n_units), sample.unit_weights)


def _folds(
    sample: Sample, clusters: Array | None, count: int, rng: np.random.Generator
) -> list[Fold]:
    """Clusters and groups stay whole. The repeats of a row are separate observations."""
    weights = _unit_weights(sample)
    if clusters is None and not sample.sampled and (weights > 1).any() and not (weights % 1).any():
        parts = rng.multinomial(weights.astype(np.int64), np.full(count, 1 / count)).T
        available = int(weights.sum())
    else:
        members = np.arange(sample.n_units) if clusters is None else clusters
        available = int(members.max()) + 1
        parts = weights * (rng.permutation(available)[members] % count == np.arange(count)[:, None])
    if not parts.any(axis=1).all():
        raise InputError(
            f"There are {available} independent units, too few for folds={count}. Use fewer folds, "
            "or criterion='evidence', which needs none."
        )
    return [Fold(*pair) for pair in zip(parts, rng.spawn(count), strict=True)]


def _held_out_loglikes(sample: Sample, top: int, fold: Fold) -> Array:
    """(top, held-out units). The fits start from the other units alone."""
    weights = _unit_weights(sample)
    kept = np.flatnonzero(weights > fold.held_out)
    training = sample.take(kept).scaled(1 - fold.held_out[kept] / weights[kept])
    subsample = rows_to_search(training, top, fold.rng)
    fits = Maxima(subsample.sample, INITIAL_PRIOR, fold.rng)
    for start in reversed(likelihood_path(*firm_overfit(subsample.sample, top, fold.rng))[1]):
        fits.add(start)
    testing, loglikes = sample.take(np.flatnonzero(fold.held_out)), []
    for k, fit in fits.items():
        found = subsample.under(fit.penalty, k).carry(Run(fit.params, [np.nan], False), SHORT_RUN)
        loglikes.append(unit_posteriors(testing, found.run.params)[0])
    return np.array(loglikes)


class HeldOut(NamedTuple):
    """Each held-out unit's log-likelihood (top, n), weight and cluster, over all the folds."""

    loglikes: Array
    weights: Array
    clusters: Array | None
    counted: bool  # the weights count repeats
    nobs: float

    def scores(self, eligible: Array) -> tuple[Array, Array]:
        """The log loss per observation, and the error of its difference from the eligible best."""
        losses = -self.loglikes @ self.weights
        differences = self.loglikes - self.loglikes[np.where(eligible, losses, np.inf).argmin()]
        differences -= np.average(differences, axis=1, weights=self.weights)[:, None]
        terms = differences * (np.sqrt(self.weights) if self.counted else self.weights)
        if self.clusters is not None:
            terms = np.array(
                [np.bincount(self.clusters, row * self.weights) for row in differences]
            )
        return losses / self.nobs, np.linalg.norm(terms, axis=1) / self.nobs


def cross_validate(
    task: FitTask, top: int, n_folds: int, nobs: float, n_jobs: int | None
) -> HeldOut:
    sample, clusters = task.sample, None if task.clusters is None else task.clusters.codes
    folds, parts = _folds(sample, clusters, n_folds, task.rng.spawn(1)[0]), []
    with closing(
        results_in_order(partial(_held_out_loglikes, sample, top), folds, n_jobs)
    ) as results:
        for number in range(1, n_folds + 1):
            with progress.stage(f"fold {number} of {n_folds}"):
                parts.append(next(results))
    units = np.concatenate([np.flatnonzero(fold.held_out) for fold in folds])
    weights = np.concatenate([fold.held_out[fold.held_out > 0] for fold in folds])
    members = None if clusters is None else clusters[units]
    return HeldOut(np.hstack(parts), weights, members, not sample.sampled, nobs)


def with_cross_validation(
    table: pd.DataFrame, held_out: HeldOut | None, min_share: float
) -> pd.DataFrame:
    if held_out is None:
        return table
    eligible = eligible_scores(table.assign(cv=0.0), min_share)["cv"].notna().to_numpy()
    losses, errors = held_out.scores(eligible)
    return table.assign(cv=losses, cv_se=errors)
