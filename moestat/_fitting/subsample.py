"""Working on part of a large sample, and carrying the result over to all of it."""

from typing import NamedTuple

import numpy as np

from moestat._likelihood.information import information
from moestat._likelihood.layout import Params
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import approach
from moestat._optimize.objective import Objective, Run
from moestat._utils.typing import Array

_UNITS_PER_EXPERT = 200


class Size(NamedTuple):
    least_rows: int
    rows_per_parameter: int


# Enough to rank maxima nearly as all the rows do, and enough to find their neighbourhoods.
TO_COMPARE, TO_START = Size(10_000, 100), Size(3000, 75)


class Candidate(NamedTuple):
    """A run, a guess at the unpenalised information there, and how many searches found it."""

    run: Run
    guess: Array | None = None
    reached: int = 1


class Subsample:
    """``part`` is ``whole`` on a subsample that pins the parameters down, if that pays."""

    def __init__(self, whole: Objective, rng: np.random.Generator, size: Size = TO_COMPARE) -> None:
        self.whole = self.part = whole
        sample, layout = whole.sample, whole.layout
        rows = max(size.least_rows, size.rows_per_parameter * layout.size)
        units = max(
            int(rows * sample.n_units / sample.n_rows), _UNITS_PER_EXPERT * layout.n_experts
        )
        if 2 * units <= sample.n_units:
            some = sample.take(np.sort(rng.choice(sample.n_units, units, replace=False)))
            penalty = whole.penalty.for_subsample(some.row_total / sample.row_total)
            self.part = Objective(some, layout.n_experts, penalty)

    @property
    def sample(self) -> Sample:
        return self.part.sample

    @property
    def is_whole(self) -> bool:
        return self.part is self.whole

    def guess(self, params: Params) -> Array:
        """The unpenalised information of all rows, as the subsample estimates it."""
        scale = self.whole.sample.row_total / self.sample.row_total
        return scale * information(self.sample, params)

    def carry(self, run: Run, maxiter: int) -> Candidate:
        """Go on with a run, of any number of experts, on all rows. The guess is its metric."""
        if self.is_whole:
            return Candidate(run)
        whole, guess = self.whole.resized(run.params.n_experts), self.guess(run.params)
        return Candidate(
            approach(whole, run.theta, maxiter, guess=whole.with_penalty(guess)), guess
        )
