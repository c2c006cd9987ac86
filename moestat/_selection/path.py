"""The refitted path: from one over-fitted model down to one expert, by likelihood."""

from itertools import combinations

import numpy as np

from moestat._fitting.search import SHORT_RUN, resume
from moestat._fitting.subsample import Subsample
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import loglike, tally
from moestat._likelihood.sample import Sample
from moestat._measure.atoms import merge
from moestat._optimize.accelerated import approach
from moestat._optimize.objective import Objective
from moestat._optimize.penalty import Penalty

_CONTENDERS = 3
_TRIAL_STEPS = 7
_REFIT_STEPS = 2 * SHORT_RUN


def _reductions(sample: Sample, params: Params) -> list[Params]:
    """Every merge of a pair, weighted by their shares, and every deletion; best first."""
    pack, (gate, experts) = params.layout.pack, params.unpack()
    shares = tally(sample, params).shares + 1e-300
    options = [
        pack(*merge(gate, experts, i, j, shares[i] / (shares[i] + shares[j])))
        for i, j in combinations(range(len(gate)), 2)
    ]
    options += [pack(np.delete(gate, k, 0), np.delete(experts, k, 0)) for k in range(len(gate))]
    return sorted(options, key=lambda option: -loglike(sample, option))


def refitted_path(
    sample: Sample, params: Params, penalty: Penalty, rng: np.random.Generator
) -> dict[int, Params]:
    """Briefly refitted parameters for every smaller number of experts."""
    some, path = Subsample(Objective(sample, params.n_experts, penalty), rng), {}
    for n_experts in range(params.n_experts - 1, 0, -1):
        part = some.part.resized(n_experts)
        options = _reductions(some.sample, params)[:_CONTENDERS]
        trials = [approach(part, option.theta, _TRIAL_STEPS) for option in options]
        run = resume(part, max(trials, key=lambda run: run.value), _REFIT_STEPS)
        params = path[n_experts] = some.carry(run, SHORT_RUN).run.params
    return path
