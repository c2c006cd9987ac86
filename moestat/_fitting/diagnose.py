"""What is wrong with a fit: separation, or more experts than the data support."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from moestat._fitting.search.settings import CHANCE_GAIN
from moestat._fitting.search.starts import duplicate_experts
from moestat._fitting.search.subsample import Subsample
from moestat._fitting.settings import DEFAULT_TOL, INITIAL_PRIOR
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import FitStatistics, loglike
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import approach, maximise
from moestat._optimize.evidence import LOOSE_PRECISION_TOL, Evidence, learn
from moestat._optimize.objective import NO_PENALTY, Objective
from moestat._optimize.stationary import Degeneracy, find_degeneracy, has_run_away
from moestat._utils import progress
from moestat._utils.typing import Array

_EMPTY_BELOW = 2.0  # expected observations
_CONCAVE_STEPS = 50  # ample for one expert
# The gate or an expert separates if its part of the direction is this fraction of the largest.
_GROWING_SHARE = 0.2


@dataclass(frozen=True)
class Diagnosis:
    """Experts are counted from 0.

    Under separation, ``direction`` is where the solver's parameters run away to. It is put into
    words from the rows, and ``boundaries`` keeps those words once the rows are removed.
    ``radius`` is `Sample.radius`, which the intervals of probabilities need.
    """

    empty: tuple[int, ...] = ()
    duplicates: tuple[tuple[int, int], ...] = ()
    gate_separates: bool = False
    separating_experts: tuple[int, ...] = ()
    flat: bool = False
    no_better_than_one: bool = False
    direction: tuple[float, ...] = ()
    boundaries: tuple[str, ...] = ()
    radius: float = 0.0

    @property
    def separation(self) -> bool:
        return self.gate_separates or bool(self.separating_experts)


def _no_better_than_one(
    sample: Sample, params: Params, llf: float, evidence: Evidence | None
) -> bool:
    """Is the gain over one expert within chance? A shrunk fit must also have less evidence."""
    single = Objective(sample, 1, NO_PENALTY)
    size = single.layout.size
    allowance = CHANCE_GAIN * (params.layout.size - size)
    subsample = Subsample(single, np.random.default_rng(0))
    on_subsample = approach(subsample.part, np.zeros(size), _CONCAVE_STEPS, warm=True)
    # On all N rows, a fit to n of them loses about size * (N / n - 1) in log-likelihood.
    slack = 10 * size * (sample.n_rows / subsample.sample.n_rows - 1)
    if llf - loglike(sample, on_subsample.params) > allowance + slack:
        return False
    run = subsample.carry(on_subsample, _CONCAVE_STEPS).run
    gain = llf - sample.constant - run.value
    if evidence is None or gain >= allowance:
        return gain < allowance
    shrunk = Objective(sample, 1, INITIAL_PRIOR)
    run = approach(shrunk, np.zeros(size), _CONCAVE_STEPS, warm=True)
    return evidence.log < learn(shrunk, run, LOOSE_PRECISION_TOL, _CONCAVE_STEPS).evidence.log


def diagnose(
    sample: Sample,
    params: Params,
    statistics: FitStatistics,
    degeneracy: Degeneracy | None,
    at_maximum: bool,
    evidence: Evidence | None,
) -> Diagnosis:
    layout = params.layout
    sizes, direction = np.zeros(1 + layout.n_experts), np.zeros(0)
    if degeneracy is not None and degeneracy.separation:
        direction = degeneracy.direction
        gate, experts = layout.split(layout.lift(direction))
        sizes = np.array([np.linalg.norm(part) for part in (gate, *experts)])
    growing = sizes > _GROWING_SHARE * sizes.max()
    mixture = layout.n_experts > 1
    is_empty = mixture & (statistics.shares * sample.unit_total < _EMPTY_BELOW)
    return Diagnosis(
        empty=tuple(np.flatnonzero(is_empty).tolist()),
        duplicates=duplicate_experts(sample, params) if mixture else (),
        gate_separates=bool(growing[0]),
        separating_experts=tuple(np.flatnonzero(growing[1:]).tolist()),
        flat=degeneracy is not None and not degeneracy.separation,
        no_better_than_one=mixture
        and at_maximum
        and layout.exchangeable
        and _no_better_than_one(sample, params, statistics.llf, evidence),
        direction=tuple(direction.tolist()),
        radius=sample.radius,
    )


# From a shrunk fit, a finite maximum is reached in fewer steps than this.
_STEPS = 200


def hides_separation(sample: Sample, shrunk: Params, information: Array) -> bool:
    """Remove the prior, and see whether one run diverges. ``information`` is unpenalised."""
    objective, origin = Objective(sample, shrunk.n_experts, NO_PENALTY), shrunk.theta
    ran_away = partial(has_run_away, objective, origin)
    with progress.stage("checking for separation"):
        run = maximise(
            objective,
            origin,
            _STEPS,
            DEFAULT_TOL,
            warm=True,
            curvature=information,
            give_up=ran_away,
        )
    degeneracy = find_degeneracy(objective, origin, run)
    return degeneracy is not None and degeneracy.separation
