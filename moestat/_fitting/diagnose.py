"""Signs that a fit has more experts than the data support."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from moestat._fitting.search import sprint, thinned
from moestat._likelihood.passes import Tally, loglike
from moestat._likelihood.predict import predict
from moestat._likelihood.sample import Sample
from moestat._measure.voronoi import total_variation
from moestat._optimize.objective import Objective
from moestat._optimize.stationary import Escape
from moestat._utils.typing import Array

_EMPTY_BELOW = 2.0  # expected observations
_DUPLICATE_BELOW = 0.01  # mean total variation between two experts' probabilities
# On one-expert data the search gains 0.6 to 1.3 log-likelihood units per extra parameter.
_CHANCE_GAIN = 1.4


@dataclass(frozen=True)
class Diagnosis:
    """Experts are counted from 0."""

    empty: tuple[int, ...] = ()
    duplicates: tuple[tuple[int, int], ...] = ()
    gate_separates: bool = False
    separating_experts: tuple[int, ...] = ()
    flat: bool = False
    no_better_than_one: bool = False

    @property
    def separation(self) -> bool:
        return self.gate_separates or bool(self.separating_experts)


def _duplicates(sample: Sample, theta: Array) -> tuple[tuple[int, int], ...]:
    gate, experts = sample.layout_of(theta).unpack(theta)
    x = sample.x[:, :: sample.n_rows // 2000 + 1]
    each = predict(gate[:, :1], experts, x[:1], x, "experts")
    pairs = combinations(range(len(gate)), 2)
    return tuple((i, j) for i, j in pairs if total_variation(each[i], each[j]) < _DUPLICATE_BELOW)


def _no_better_than_one(sample: Sample, theta: Array, llf: float) -> bool:
    single = Objective(sample, 1, 0.0)
    allowance = _CHANCE_GAIN * (len(theta) - single.layout.size)
    part = thinned(single, np.random.default_rng(0))
    rough = sprint(part, np.zeros(single.layout.size), 50, warm=True).theta
    # A fit to the subsample falls short on all rows by about its size times the thinning.
    slack = 10 * len(rough) * (sample.n_rows / part.sample.n_rows - 1)
    if llf - loglike(sample, rough) > allowance + slack:
        return False
    return llf - sprint(single, rough, 50, warm=True).value < allowance


def diagnose(
    sample: Sample, theta: Array, tally: Tally, escape: Escape | None, at_maximum: bool
) -> Diagnosis:
    layout = sample.layout_of(theta)
    sizes = np.zeros(1 + layout.n_experts)
    if escape is not None and escape.separation:
        gate, experts = layout.split(escape.direction)
        sizes = np.array([np.linalg.norm(part) for part in (gate, *experts)])
    growing = sizes > 0.2 * sizes.max()
    mixture = layout.n_experts > 1
    return Diagnosis(
        empty=tuple(
            np.flatnonzero(mixture & (tally.shares * sample.unit_total < _EMPTY_BELOW)).tolist()
        ),
        duplicates=_duplicates(sample, theta) if mixture else (),
        gate_separates=bool(growing[0]),
        separating_experts=tuple(np.flatnonzero(growing[1:]).tolist()),
        flat=escape is not None and not escape.separation,
        no_better_than_one=mixture and at_maximum and _no_better_than_one(sample, theta, tally.llf),
    )
