"""From settings to an estimate: search under a penalty, finish the best, order the experts."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from moestat._fitting.search.explore import same_maximum
from moestat._fitting.search.multistart import (
    SearchResult,
    StartRecord,
    one_expert_start,
    search,
    short_search,
    single_run,
)
from moestat._fitting.search.settings import Effort
from moestat._fitting.search.starts import Start, kmeans_start
from moestat._fitting.search.subsample import Candidate, Subsample
from moestat._fitting.settings import DEFAULT_TOL, INITIAL_PRIOR, Settings
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import FitStatistics, fit_statistics
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import LOOSE_TOL, approach, maximise
from moestat._optimize.batched_lbfgs import SinglePrecision
from moestat._optimize.evidence import LOOSE_PRECISION_TOL, learn
from moestat._optimize.mm import plain_mm
from moestat._optimize.objective import NO_PENALTY, WEAK_RIDGE, Callback, Objective, Penalty, Run
from moestat._optimize.other_methods import em, run_scipy
from moestat._optimize.stationary import (
    Degeneracy,
    Divergence,
    cholesky,
    find_degeneracy,
    has_run_away,
)
from moestat._utils import progress
from moestat._utils.typing import Array

# An unpenalised run that has not converged in this many steps is taken to be running away.
_UNPENALISED_STEPS = 400
# With this many logits the weak ridge barely moves a finite maximum, so fewer steps suffice.
_MANY_LOGITS, _FEWER_STEPS = 500_000, 50
# A rival must gain more than rounding error to displace the winner.
_TIE = 1e-6
# The most that a search's run may still gain when it is finished.
_UNFINISHED_GAIN = 0.5


# The weak ridge lowers the objective at a finite maximum by about this much.
_RIDGE_COST = 3.0


@dataclass(frozen=True)
class Estimate:
    """Where a fit ended, before it is diagnosed and given its errors."""

    run: Run
    penalty: Penalty
    # Why the unpenalised maximum is not the result, or is not to be trusted.
    degeneracy: Degeneracy | None = None
    starts: list[StartRecord] = field(default_factory=list)
    n_perturbations: int = 0
    n_reached: int = 1
    statistics: FitStatistics | None = None  # at the run's end, if they were needed already

    @property
    def fell_back(self) -> bool:
        """Is there a penalty only because the unpenalised maximum was not finite?"""
        return bool(self.penalty) and self.degeneracy is not None


def _climb(
    sample: Sample,
    start: Params,
    settings: Settings,
    callback: Callback,
    earlier: Run | None,
    curvature: Array | None,
    penalty: Penalty,
    cautious: bool = False,
) -> Estimate:
    """One run to full tolerance, checked for degeneracy. If ``cautious``, it stops on diverging."""
    objective = Objective(sample, start.n_experts, penalty)
    steps = settings.steps - (earlier.iterations if earlier else 0)
    is_close = earlier is not None and sample.n_rows * start.layout.n_logits > _MANY_LOGITS
    limit = min(steps, _FEWER_STEPS if is_close else _UNPENALISED_STEPS) if cautious else steps
    theta, give_up = start.theta, Divergence(objective, start.theta) if cautious else None
    curvature = None if curvature is None else objective.with_penalty(curvature)
    is_weak = is_close and curvature is not None and cholesky(curvature) is None
    if is_weak and SinglePrecision.suits(objective):
        # A poorly determined maximum takes many steps, so most are in single precision.
        single = SinglePrecision(objective)
        lead = maximise(single, theta, limit, LOOSE_TOL, warm=True, give_up=give_up)
        theta, curvature = lead.theta, lead.information
        steps, limit = steps - lead.iterations, limit - lead.iterations
    warm = earlier is not None
    run = maximise(
        objective,
        theta,
        limit,
        settings.tol,
        callback,
        warm=warm,
        curvature=curvature,
        give_up=give_up,
    )
    degeneracy = None
    assert run.information is not None
    out_of_steps = not run.converged and run.iterations >= steps
    if not penalty and (
        not out_of_steps or has_run_away(objective, start.theta, run.theta, run.information)
    ):
        # A loose tolerance can hide separation, so test at the default tolerance.
        ahead = run
        if run.converged and settings.tol > DEFAULT_TOL:
            ahead = maximise(objective, run.theta, _UNPENALISED_STEPS, DEFAULT_TOL, warm=True)
        degeneracy = find_degeneracy(objective, start.theta, ahead)
    return Estimate(run.after(earlier) if earlier else run, penalty, degeneracy)


def _finish(
    sample: Sample, start: Candidate, settings: Settings, callback: Callback, is_new: bool = False
) -> Estimate:
    """Continue a run to a maximum under the penalty that ``alpha`` asks for.

    ``"evidence"`` first learns its precisions. ``"auto"`` has no penalty if the maximum is finite,
    and else the weak ridge. A run that ``is_new`` has made no steps yet.
    """
    run, curvature, reached = start
    penalty: Penalty | None = settings.ridge(sample)
    if settings.alpha == "evidence":
        objective = Objective(sample, run.params.n_experts, settings.search_penalty(sample))
        metric = None if curvature is None else objective.with_penalty(curvature)
        # An error in the precisions moves the estimates in inverse proportion to the rows.
        tol = 1e-9 * max(sample.n_rows, 10_000)
        with progress.stage("learning the penalty"):
            if not run.converged:
                run = approach(objective, run.theta, settings.steps, curvature=metric)
            penalty, run, curvature, _ = learn(objective, run, tol, settings.steps)
        is_new = False
    climb = partial(
        _climb, sample, run.params, settings, callback, None if is_new else run, curvature
    )
    found = climb(NO_PENALTY, cautious=True) if penalty is None else climb(penalty)
    if penalty is None and found.degeneracy is not None:
        found = replace(climb(WEAK_RIDGE), degeneracy=found.degeneracy)
    return replace(found, n_reached=reached)


def _margin(sample: Sample, settings: Settings, best: Estimate) -> float:
    """How far behind ``best`` in the search a maximum may lie, and overtake it when finished."""
    if settings.alpha == "evidence":
        return -np.inf  # objectives under different precisions cannot be compared
    if best.penalty == settings.search_penalty(sample):
        return 0.0
    return _RIDGE_COST if settings.alpha == "auto" else np.inf


def _finish_best(
    sample: Sample, found: SearchResult, settings: Settings, callback: Callback
) -> Estimate:
    """Finish the winner, and the rivals that might overtake it under the fit's penalty."""
    first, *rivals = found.finalists
    best = _finish(sample, first, settings, callback)
    lowest = first.run.value - _margin(sample, settings, best) - _UNFINISHED_GAIN
    for rival in (other for other in rivals if other.run.value >= lowest):
        other = _finish(sample, rival, settings, callback)
        if other.penalty != best.penalty:
            continue
        reached = min(best.n_reached + other.n_reached, len(found.starts))
        same = same_maximum(best.run.value, other.run.value)
        if other.run.value > best.run.value + _TIE:
            best = other
        if same:
            best = replace(best, n_reached=reached)
    # Searches that end with a redundant expert are not counted, but one did find this maximum.
    return replace(
        best,
        starts=found.starts,
        n_perturbations=found.n_perturbations,
        n_reached=max(best.n_reached, 1),
    )


def _from_start(
    sample: Sample,
    start: Params,
    settings: Settings,
    callback: Callback,
    curvature: Array | None = None,
) -> Estimate:
    unclimbed = Candidate(Run(start, [np.nan], converged=False), curvature)
    found = _finish(sample, unclimbed, settings, callback, is_new=True)
    if found.fell_back and found.run.converged and start.n_experts > 1:
        # The ridge may have steered the run to another maximum, which is finite without it.
        return _finish(sample, Candidate(found.run), settings, callback)
    return found


def _by_other_method(
    sample: Sample, start: Params, guide: Estimate | None, settings: Settings, callback: Callback
) -> Estimate:
    """Run plain MM, EM or SciPy, under the penalty of ``guide``, the default method's fit."""
    penalty: Penalty | None = settings.ridge(sample)
    if penalty is None:
        guide = guide or _from_start(sample, start, settings.by_default_method(), None)
        penalty = guide.penalty
    objective = Objective(sample, start.n_experts, penalty)
    arguments = (objective, start.theta, settings.steps, settings.tol, callback)
    if settings.method == "mm":
        run = plain_mm(*arguments, settings.reference)
    else:
        run = em(*arguments) if settings.method == "em" else run_scipy(*arguments, settings.method)
    if not penalty and run.converged:
        ahead = _climb(sample, run.params, Settings(), None, None, None, penalty, cautious=True)
        degeneracy = ahead.degeneracy
    else:
        degeneracy = guide.degeneracy if guide and penalty else None
    return replace(guide or Estimate(run, penalty), run=run, degeneracy=degeneracy)


def by_share(sample: Sample, estimate: Estimate) -> Estimate:
    """The same estimate with its experts by falling share, unless ``fixed=`` gives their order."""
    run, degeneracy, layout = estimate.run, estimate.degeneracy, estimate.run.params.layout
    statistics = fit_statistics(sample, run.params)
    if not layout.exchangeable:
        return replace(estimate, statistics=statistics)
    order = np.argsort(-statistics.shares, kind="stable")
    matrix = run.information
    if matrix is not None:
        back = np.argsort(order)
        change = np.array(
            [Params(layout, row).reordered(back).theta for row in np.eye(layout.size)]
        )
        matrix = change @ matrix @ change.T
    if degeneracy is not None:
        direction = Params(layout, degeneracy.direction).reordered(order).theta
        degeneracy = degeneracy._replace(direction=direction)
    run = replace(run, params=run.params.reordered(order), information=matrix)
    statistics = statistics._replace(shares=statistics.shares[order])
    return replace(estimate, run=run, degeneracy=degeneracy, statistics=statistics)


def estimate_from(
    sample: Sample,
    start: Params,
    settings: Settings,
    callback: Callback = None,
    kind: str = "given",
    curvature: Array | None = None,
) -> Estimate:
    """One run from ``start``, with the experts kept in its order."""
    if settings.is_default_method:
        result = _from_start(sample, start, settings, callback, curvature)
    else:
        result = _by_other_method(sample, start, None, settings, callback)
    record = StartRecord(kind, result.run.value, result.run.iterations, "best")
    return replace(result, starts=[record])


def finish_run(
    sample: Sample, run: Run, settings: Settings, curvature: Array | None = None
) -> Estimate:
    """Finish the best run of one search, which was made under the search's penalty."""
    record = StartRecord("random", run.value, run.iterations, "best")
    return by_share(
        sample, replace(_finish(sample, Candidate(run, curvature), settings, None), starts=[record])
    )


def _after_pilot(
    sample: Sample,
    n_experts: int,
    settings: Settings,
    rng: np.random.Generator,
    near: Params | None,
) -> tuple[Settings, Params]:
    """Learn approximate precisions from a short search, as the full search's penalty."""
    part = Subsample(Objective(sample, n_experts, INITIAL_PRIOR), rng).part
    steps = settings.by_default_method().steps
    seeds = [] if near is None else [Start("merged", near.theta)]
    pilot = learn(part, short_search(part, rng, seeds, steps), LOOSE_PRECISION_TOL, steps)
    return replace(settings, learnt=pilot.penalty), near or pilot.run.params


def estimate(
    sample: Sample,
    n_experts: int,
    settings: Settings,
    rng: np.random.Generator,
    callback: Callback = None,
    n_jobs: int | None = 1,
    near: Params | None = None,
    effort: Effort | None = None,
) -> Estimate:
    """Fit from the data. The search also starts from ``near``."""
    if n_experts == 1:
        start, curvature = one_expert_start(
            sample, settings.steps if settings.is_default_method else 0
        )
        return estimate_from(sample, start, settings, callback, "zero", curvature)
    single = settings.n_starts == 1 and near is None
    if single and not settings.is_default_method:
        start = kmeans_start(sample, n_experts, rng)
        return by_share(sample, estimate_from(sample, start, settings, callback, "kmeans"))

    with progress.stage("searching"):
        if settings.alpha == "evidence" and settings.learnt is None and not single:
            settings, near = _after_pilot(sample, n_experts, settings, rng, near)
        fast = settings.by_default_method()
        objective = Objective(sample, n_experts, settings.search_penalty(sample))
        if single:
            found = single_run(objective, fast.steps, rng)
        else:
            found = search(objective, settings.n_starts, fast.steps, rng, n_jobs, near, effort)
    if settings.is_default_method:
        return by_share(sample, _finish_best(sample, found, settings, callback))
    guide = _finish_best(sample, found, fast, None)
    start = found.finalists[0].run.params
    return by_share(sample, _by_other_method(sample, start, guide, settings, callback))
