"""Working on part of a large sample, and carrying the result over to all of it."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from moestat._fitting.search.settings import (
    EXACT_STEPS,
    THIN,
    TO_COMPARE,
    UNITS_PER_EXPERT,
    SubsampleSize,
)
from moestat._likelihood.information import information
from moestat._likelihood.layout import Params
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import approach
from moestat._optimize.batched_lbfgs import SinglePrecision
from moestat._optimize.objective import Objective, Penalty, Run
from moestat._utils.typing import Array


class Candidate(NamedTuple):
    """A run, an estimate of the unpenalised information there, and how many searches found it."""

    run: Run
    curvature: Array | None = None
    reached: int = 1


def _drawn(sample: Sample, units: int, rng: np.random.Generator) -> Sample:
    """Random units and, without groups, the most unusual rows, down-weighted to avoid bias.

    A fit that leaves out those rows can be very far from the fit to all rows.
    """
    drawn = np.sort(rng.choice(sample.n_units, units, replace=False))
    if sample.offsets is not None or not len(sure := sample.unusual_rows[: units // 10]):
        return sample.take(drawn)
    rows = np.union1d(drawn, sure)
    some, scales = sample.take(rows), np.where(np.isin(rows, sure), units / sample.n_units, 1.0)
    return replace(some, weights=weigh(scales, some.weights))


class Subsample:
    """``part`` is the objective ``whole`` on a subsample, or itself if the data are small."""

    def __init__(
        self, whole: Objective, rng: np.random.Generator, size: SubsampleSize = TO_COMPARE
    ) -> None:
        self.whole = self.part = whole
        sample, layout = whole.sample, whole.layout
        rows = max(
            size.least_rows, size.rows_per_parameter * layout.size, size.least_share * sample.n_rows
        )
        units = max(int(rows * sample.n_units / sample.n_rows), UNITS_PER_EXPERT * layout.n_experts)
        if 2 * units <= sample.n_units:
            some = _drawn(sample, units, rng)
            penalty = whole.penalty.for_subsample(some.row_total / sample.row_total)
            self.part = Objective(some, layout.n_experts, penalty)

    @property
    def sample(self) -> Sample:
        return self.part.sample

    @property
    def is_whole(self) -> bool:
        return self.part is self.whole

    @property
    def is_thin(self) -> bool:
        """Is it so small a part that a `WIDE` subsample would show much more?"""
        return self.whole.sample.n_rows >= THIN * self.sample.n_rows

    @property
    def has_outlying_rows(self) -> bool:
        """Do the whole data have outlying rows? Their maxima take more passes than a race has."""
        return not self.is_whole and self.whole.sample.has_outlying_rows

    def under(self, penalty: Penalty, n_experts: int | None = None) -> "Subsample":
        """The same rows under another penalty, and perhaps with another number of experts."""
        other, count = copy.copy(self), n_experts or self.whole.layout.n_experts
        other.whole = other.part = Objective(self.whole.sample, count, penalty)
        if not self.is_whole:
            fraction = self.sample.row_total / self.whole.sample.row_total
            other.part = Objective(self.sample, count, penalty.for_subsample(fraction))
        return other

    def information(self, params: Params) -> Array:
        """The unpenalised information of all rows, as the subsample estimates it."""
        scale = self.whole.sample.row_total / self.sample.row_total
        return scale * information(self.sample, params)

    def carry(self, run: Run, maxiter: int, threshold: float = -np.inf) -> Candidate:
        """Continue a subsample's run on all rows, giving up if it cannot reach ``threshold``.

        The subsample's information steers the steps, so a well-determined maximum takes a few.
        Any other goes on in single precision.
        """
        if self.is_whole:
            return Candidate(run)
        whole, curvature = self.whole, self.information(run.params)
        metric, steps = whole.with_penalty(curvature), min(maxiter, EXACT_STEPS)
        run = approach(whole, run.theta, steps, curvature=metric, threshold=threshold)
        if run.iterations == steps < maxiter and not run.converged:
            climbed = SinglePrecision(whole) if SinglePrecision.suits(whole) else whole
            run = approach(
                climbed, run.theta, maxiter - steps, curvature=metric, threshold=threshold
            )
            run = replace(run, history=[whole.at(run.theta).value])
        return Candidate(Run(run.params, [run.value], run.converged), curvature)
