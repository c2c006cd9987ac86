"""Large data: taking a selection's fits from the subsample that found them to all rows."""

from dataclasses import replace

import numpy as np

from moestat._fitting.estimate import finish_run
from moestat._fitting.fit import Fit
from moestat._fitting.penalty_rules import FIRST_GUESS
from moestat._fitting.search import settings
from moestat._fitting.search.carry import Found, bic_penalty, on_all_rows
from moestat._fitting.search.settings import LONG_RUN, SHORT_RUN
from moestat._fitting.search.subsample import Candidate, Subsample
from moestat._fitting.task import FitTask
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import fit_statistics
from moestat._optimize.accelerated import approach
from moestat._optimize.evidence import ROUGH_PRECISIONS, evidence, learn
from moestat._optimize.objective import Objective, Run
from moestat._optimize.penalty import Shrinkage
from moestat._selection.maxima import Maximum


def carried(
    some: Subsample, params: Params, below: Maximum | None, rng: np.random.Generator
) -> Candidate | None:
    """The maximum of all rows near a subsample's.

    Given the fit ``below`` it, None if the subsample is thin and the extra expert is spare: it
    cannot gain what BIC charges for it.
    """
    own, bar = Found(some, Run(params, [some.part.at(params.theta).value], False)), -np.inf
    if below is not None and some.is_thin:
        if own.is_doubtful(below.params):
            own = own.widened(below.params, [], rng, LONG_RUN)
            if own.gain_over(below.params) < settings.CHANCE_GAIN:
                return None
        bar = below.score + bic_penalty(some.whole) * (len(params.theta) - len(below.params.theta))
    (found,) = on_all_rows(own.some, [Candidate(own.run)], LONG_RUN, bar)
    return found if found.run.value > bar else None


def shrunk_beside(some: Subsample, fit: Maximum, is_finished: bool) -> Maximum:
    """The shrunk fit beside an unshrunk one, which on so many rows needs no search of its own.

    Its precisions and its information are the subsample's. If ``fit`` is only the subsample's
    maximum, the evidence is taken at ``fit`` itself, and is as much too low as its likelihood.
    """
    params, statistics, part = fit.params, fit.statistics, some.under(FIRST_GUESS).part
    near = approach(part, params.theta, SHORT_RUN, warm=True)
    prior = learn(part, near, ROUGH_PRECISIONS, SHORT_RUN)
    whole = some.under(prior.penalty).whole
    if is_finished:
        guess = Subsample(whole, np.random.default_rng(0), settings.WIDE).guess(params)
        params = approach(whole, params.theta, SHORT_RUN, guess=whole.with_penalty(guess)).params
        statistics = fit_statistics(whole.sample, params)
    else:
        guess = some.guess(params)
    llf = statistics.llf - whole.sample.constant
    value = whole.penalise(params.theta, llf, np.zeros_like(params.theta)).value
    return Maximum(params, prior.penalty, statistics, evidence(whole, value, guess).log)


def finish_shrunk(task: FitTask, shrunk: Maximum, unshrunk: Fit) -> Fit:
    """Finish `shrunk_beside`. It is the unshrunk maximum, so it has that one's record of search."""
    assert isinstance(shrunk.penalty, Shrinkage)
    whole = Objective(task.sample, shrunk.params.n_experts, shrunk.penalty)
    run = Run(shrunk.params, [whole.at(shrunk.params.theta).value], converged=True)
    found = finish_run(task.sample, run, replace(task.settings, learnt=shrunk.penalty))
    search = {name: getattr(unshrunk, name) for name in ("starts", "shakes", "n_reached")}
    return replace(task.diagnosed(found), **search)
