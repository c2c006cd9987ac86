"""A path: the best maximum known at each number of experts, under one kind of penalty.

A fit's *size* is its number of experts. Its short search starts from splits of the next smaller fit
and merges of the next larger, so a good maximum improves (*repairs*) its neighbours. On large data
the searches use a subsample, and a size is refitted on all rows only while it may be chosen.
"""

import numpy as np

from moestat._fitting.record import FitRecord
from moestat._fitting.search.carry import bic_penalty
from moestat._fitting.search.multistart import short_search
from moestat._fitting.search.race import Start
from moestat._fitting.search.settings import SEEDED, SHORT, Effort
from moestat._fitting.search.starts import reductions, split
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import FitStatistics
from moestat._likelihood.sample import Sample
from moestat._optimize.objective import Objective
from moestat._optimize.penalty import Penalty, Shrinkage
from moestat._selection.path_fits import PathFit, PathFits, learnt
from moestat._utils import progress

_REDUCTIONS = 3  # the likeliest, of those of the next larger fit
# A maximum that is higher by less is the same one.
_LEAST_GAIN = 0.05


class Path:
    """``penalty`` is a ridge, or the first guess at precisions that each fit learns.

    A path with a ``leader`` also starts from the leader's fits and, on large data, from
    those alone.
    """

    def __init__(
        self,
        sample: Sample,
        penalty: Penalty,
        rng: np.random.Generator,
        leader: "Path | None" = None,
    ) -> None:
        self._penalty, self._rng, self._leader = penalty, rng, leader
        self.fits: PathFits = PathFits(sample, penalty, rng, leader.fits if leader else None)
        self._found, self._final = self.fits.found, self.fits.final

    @property
    def top(self) -> int:
        return max(self._found, default=0)

    def _seeds(self, k: int, hint: Params | None) -> list[Start]:
        sample, found = self.fits.some(k).sample, self._found
        options = [found[k].params] if k in found else []
        options += [] if hint is None else [hint]
        if k + 1 in found:
            merged = reductions(sample, found[k + 1].params)[:_REDUCTIONS]
            options += [reduction.params for reduction in merged]
        if k - 1 in found:
            options += [split(sample, found[k - 1].params, j, self._rng) for j in range(k - 1)]
        return [Start("given", params.theta) for params in options]

    def _objective(self, k: int) -> Objective:
        """The objective of size ``k``, with any precisions from the nearest fitted mixture."""
        some = self.fits.some(k)
        nearest = [j for j in (k, k + 1, k - 1) if j in self._found and j > 1]
        if isinstance(self._penalty, Shrinkage) and nearest:
            return some.under(self._found[nearest[0]].penalty).part
        return some.part

    def search(self, k: int, hint: Params | None = None, effort: Effort = SHORT) -> None:
        """Find a fit of size ``k``, or a better one. The ``hint`` is one more start."""
        if k in self._final or (k == 1 and k in self._found) or self.fits.follows(k):
            return
        if self._leader is not None:
            hint = self._leader.found(k)
        with progress.stage(f"K = {k}"):
            objective = self._objective(k)
            fit = learnt(
                objective, short_search(objective, self._rng, self._seeds(k, hint), effort=effort)
            )
        # What a spare expert gains on a subsample is noise, and no reason to try all rows again.
        is_spare = self.fits.is_known_spare(k)
        least = bic_penalty(objective) * objective.layout.expert.size if is_spare else _LEAST_GAIN
        if k not in self._found or fit.score > self._found[k].score + least:
            self._found[k] = fit
            self.fits.forget(k)

    def repair(self, k: int, hint: Params | None = None) -> None:
        if k in self._found:
            self.search(k, hint, SEEDED)

    def finish(self, record: FitRecord) -> None:
        """Store a finished fit. Its size is not searched again."""
        self.fits.finish(record)

    def fit(self, k: int) -> PathFit:
        """The fit with ``k`` experts on all rows."""
        return self.fits.fit(k)

    def statistics(self, k: int) -> FitStatistics:
        return self.fits.statistics(k)

    def found(self, k: int) -> Params | None:
        """Its maximum with ``k`` experts. None where it only follows its leader."""
        return self._found[k].params if k in self._found else None
