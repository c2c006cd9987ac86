"""The refitted path: from one over-fitted model down to one expert, by likelihood."""

from itertools import combinations

import numpy as np

from moestat._fitting.search import HEAT, on_all_rows, resume, sprint, thinned
from moestat._likelihood.layout import pack
from moestat._likelihood.passes import loglike, tally
from moestat._likelihood.sample import Sample
from moestat._measure.atoms import merge
from moestat._optimize.objective import Objective
from moestat._utils.typing import Array

_CONTENDERS = 3
_TRIAL_STEPS = 7
_REFIT_STEPS = 2 * HEAT


def _reductions(sample: Sample, theta: Array) -> list[Array]:
    """Every merge of a pair, weighted by their shares, and every deletion; best first."""
    gate, experts = sample.layout_of(theta).unpack(theta)
    shares = tally(sample, theta).shares + 1e-300
    options = [
        pack(*merge(gate, experts, i, j, shares[i] / (shares[i] + shares[j])))
        for i, j in combinations(range(len(gate)), 2)
    ]
    options += [pack(np.delete(gate, k, 0), np.delete(experts, k, 0)) for k in range(len(gate))]
    return sorted(options, key=lambda option: -loglike(sample, option))


def refitted_path(
    sample: Sample, theta: Array, alpha: float, rng: np.random.Generator
) -> dict[int, Array]:
    """A briefly refitted parameter vector for every smaller number of experts."""
    top = sample.layout_of(theta).n_experts
    thin = thinned(Objective(sample, top, alpha), rng)
    path = {}
    for n_experts in range(top - 1, 0, -1):
        part = Objective(thin.sample, n_experts, thin.alpha)
        options = _reductions(thin.sample, theta)[:_CONTENDERS]
        trials = [sprint(part, option, _TRIAL_STEPS) for option in options]
        run = resume(part, max(trials, key=lambda run: run.value), _REFIT_STEPS)
        run, _ = on_all_rows(Objective(sample, n_experts, alpha), part, run, HEAT)
        theta = path[n_experts] = run.theta
    return path
