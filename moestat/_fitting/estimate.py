"""From settings to an estimate: search, lift the ridge, run the chosen method, tidy up."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from moestat._fitting.search import (
    DEFAULT_STARTS,
    Found,
    Mapper,
    StartRecord,
    one_expert_start,
    search,
    search_near,
)
from moestat._fitting.starts import make_start
from moestat._likelihood.passes import tally
from moestat._likelihood.sample import Sample
from moestat._optimize.accelerated import accelerated_mm
from moestat._optimize.em import em
from moestat._optimize.generic import generic
from moestat._optimize.mm import plain_mm
from moestat._optimize.objective import WEAK_RIDGE, Callback, Objective, Run
from moestat._optimize.stationary import Escape, find_escape, has_run_away
from moestat._utils.typing import Array

# An unpenalised run that has not converged in this many steps is taken to be running away.
_LIFT_STEPS = 400
DEFAULT_TOL = 1e-8


@dataclass(frozen=True)
class Settings:
    """How to fit. ``alpha=None`` is ``"auto"``; ``reference`` is a class code."""

    method: str = "mm"
    accelerate: bool = True
    alpha: float | None = None
    n_starts: int = DEFAULT_STARTS
    maxiter: int | None = None
    tol: float = DEFAULT_TOL
    reference: int = 0

    @property
    def is_default_method(self) -> bool:
        return self.method == "mm" and self.accelerate

    @property
    def steps(self) -> int:
        if self.maxiter is not None:
            return self.maxiter
        return 2000 if self.is_default_method else 50_000

    @property
    def search_alpha(self) -> float:
        return max(self.alpha or 0.0, WEAK_RIDGE)

    def by_default_method(self) -> "Settings":
        if self.is_default_method:
            return self
        return Settings(alpha=self.alpha, n_starts=self.n_starts)


@dataclass(frozen=True)
class Estimate:
    run: Run
    alpha: float
    # Why the unpenalised maximum is not the result, or is not to be trusted.
    escape: Escape | None = None
    starts: list[StartRecord] = field(default_factory=list)
    shakes: int = 0


def _climb(
    objective: Objective,
    theta: Array,
    settings: Settings,
    callback: Callback,
    earlier: Run | None = None,
    guess: Array | None = None,
    cautious: bool = False,
) -> Estimate:
    """One verified run. A ``cautious`` one is given up as soon as it runs away."""
    steps = settings.steps - (earlier.iterations if earlier else 0)
    limited = cautious and steps > _LIFT_STEPS
    concave = objective.layout.n_experts == 1
    ran_away = partial(has_run_away, objective.sample, theta)
    run = accelerated_mm(
        objective,
        theta,
        _LIFT_STEPS if limited else steps,
        settings.tol,
        callback,
        warm=earlier is not None,
        guess=None if guess is None else guess + objective.ridge,
        give_up=ran_away if cautious and not concave else None,
    )
    escape = None
    assert run.information is not None
    out_of_steps = not run.converged and run.iterations >= steps
    if not objective.alpha and (not out_of_steps or ran_away(run.theta, run.information)):
        # A loose tolerance stops short of any maximum, finite or not, so look ahead.
        ahead = run
        if run.converged and settings.tol > DEFAULT_TOL:
            ahead = accelerated_mm(objective, run.theta, _LIFT_STEPS, DEFAULT_TOL, warm=True)
        escape = find_escape(objective, theta, ahead)
    return Estimate(run.after(earlier) if earlier else run, objective.alpha, escape)


def _finish(
    sample: Sample, run: Run, guess: Array | None, settings: Settings, callback: Callback
) -> Estimate:
    """Take a maximum under the search's ridge to the penalty that was asked for."""
    at = partial(Objective, sample, sample.layout_of(run.theta).n_experts)
    climb = partial(
        _climb, theta=run.theta, settings=settings, callback=callback, earlier=run, guess=guess
    )
    if settings.alpha is not None:
        return climb(at(settings.alpha))
    lifted = climb(at(0.0), cautious=True)
    if lifted.escape is None:
        return lifted
    return replace(climb(at(WEAK_RIDGE)), escape=lifted.escape)


def _finish_best(sample: Sample, found: Found, settings: Settings, callback: Callback) -> Estimate:
    """Finish the winner, and the finalists that might overtake it once the ridge is gone."""
    (first, guess), *others = found.finalists
    best = _finish(sample, first, guess, settings, callback)
    automatic = settings.alpha is None
    for run, guess in others if best.alpha < WEAK_RIDGE else []:
        if automatic and run.value < first.value - 3:
            break
        other = _finish(sample, run, guess, settings, callback)
        if other.alpha == best.alpha and other.run.value > best.run.value + 1e-6:
            best = other
    return replace(best, starts=found.starts, shakes=found.shakes)


def _from_start(
    sample: Sample, start: Array, settings: Settings, callback: Callback, guess: Array | None = None
) -> Estimate:
    """One run. With ``"auto"``, the ridge comes in only if the plain run escapes."""
    at = partial(Objective, sample, sample.layout_of(start).n_experts)
    automatic = settings.alpha is None
    plain = _climb(
        at(settings.alpha or 0.0), start, settings, callback, guess=guess, cautious=automatic
    )
    if not automatic or plain.escape is None:
        return plain
    ridged = _climb(at(WEAK_RIDGE), start, settings, callback)
    if len(start) == sample.layout(1).size or not ridged.run.converged:
        return replace(ridged, escape=plain.escape)
    return _finish(sample, ridged.run, None, settings, callback)


def _by_other_method(
    sample: Sample, start: Array, guide: Estimate | None, settings: Settings, callback: Callback
) -> Estimate:
    """Run plain MM, EM or a general optimiser. The ``guide`` has settled ``"auto"``."""
    if guide is None and settings.alpha is None:
        guide = _from_start(sample, start, settings.by_default_method(), None)
    alpha = guide.alpha if guide else settings.alpha or 0.0
    objective = Objective(sample, sample.layout_of(start).n_experts, alpha)
    arguments = (objective, start, settings.steps, settings.tol, callback)
    if settings.method == "mm":
        run = plain_mm(*arguments, settings.reference)
    else:
        run = em(*arguments) if settings.method == "em" else generic(*arguments, settings.method)
    if alpha == 0 and run.converged:
        ahead = _climb(objective, run.theta, Settings(), None, cautious=True)
        escape = ahead.escape
    else:
        escape = guide.escape if guide and alpha else None
    return replace(guide or Estimate(run, alpha), run=run, escape=escape)


def by_share(sample: Sample, estimate: Estimate) -> Estimate:
    """The same estimate with its experts in order of falling share."""
    run, escape = estimate.run, estimate.escape
    layout = sample.layout_of(run.theta)
    order = np.argsort(-tally(sample, run.theta).shares, kind="stable")
    matrix = run.information
    if matrix is not None:
        back = np.argsort(order)
        change = np.array([layout.reorder(row, back) for row in np.eye(layout.size)])
        matrix = change @ matrix @ change.T
    if escape is not None:
        escape = escape._replace(direction=layout.reorder(escape.direction, order))
    run = replace(run, theta=layout.reorder(run.theta, order), information=matrix)
    return replace(estimate, run=run, escape=escape)


def estimate_from(
    sample: Sample,
    start: Array,
    settings: Settings,
    callback: Callback = None,
    kind: str = "given",
    guess: Array | None = None,
) -> Estimate:
    """One run from ``start``, with the experts kept in its order."""
    if settings.is_default_method:
        result = _from_start(sample, start, settings, callback, guess)
    else:
        result = _by_other_method(sample, start, None, settings, callback)
    record = StartRecord(kind, result.run.value, result.run.iterations, "best")
    return replace(result, starts=[record])


def estimate(
    sample: Sample,
    n_experts: int,
    settings: Settings,
    rng: np.random.Generator,
    callback: Callback = None,
    mapper: Mapper = map,
    near: Array | None = None,
) -> Estimate:
    """Fit from the data alone, or by searching around the point ``near``."""
    if n_experts == 1:
        start, guess = one_expert_start(sample, settings.steps if settings.is_default_method else 0)
        return estimate_from(sample, start, settings, callback, "zero", guess)
    if settings.n_starts == 1 and near is None and not settings.is_default_method:
        start = make_start(sample, n_experts, "kmeans", rng)
        return by_share(sample, estimate_from(sample, start, settings, callback, "kmeans"))

    fast = settings.by_default_method()
    objective = Objective(sample, n_experts, settings.search_alpha)
    if near is None:
        found = search(objective, settings.n_starts, fast.steps, rng, mapper)
    else:
        found = search_near(objective, near, fast.steps, rng)
    if settings.is_default_method:
        return by_share(sample, _finish_best(sample, found, settings, callback))
    guide = _finish_best(sample, found, fast, None)
    start = found.finalists[0][0].theta
    return by_share(sample, _by_other_method(sample, start, guide, settings, callback))
