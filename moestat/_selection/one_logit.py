"""The best single logit on a model's variables, which a mixture must beat to be believed.

It starts from the terms of the formula and the gate, and adds products and squares while BIC
falls. Score tests propose the terms, and a full fit accepts or rejects them.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from moestat._fitting.fit import Fit
from moestat._fitting.search.subsample import Subsample
from moestat._fitting.settings import Settings
from moestat._fitting.task import FitTask
from moestat._likelihood.passes import loglike
from moestat._model.logit_family import LogitFamily, LogitTerm
from moestat._model.model import Model
from moestat._optimize.objective import Objective
from moestat._optimize.penalty import NO_PENALTY
from moestat._selection.logit_candidates import Candidate, Candidates
from moestat._utils.errors import InputError

# The fits after the first: as many as have `_LOGITS_TO_FIT` logits in all, within these limits.
_FEWEST_FITS, _MOST_FITS, _LOGITS_TO_FIT = 2, 8, 300_000
# The logit may double its parameters, or gain as many as keep rows times their square below this.
_GROWTH_WORK = 2 * 10**8
# A term that promises less than this share of the best one's gain waits for the next fit, as
# score tests mislead while a strong term is still missing.
_WAIT_BELOW = 0.1
# A difference in log-likelihood of this size is about five of its standard errors.
_CLEAR_LAG = 50


class OneLogit(NamedTuple):
    """``base_bic`` is that of the logit with only the terms of the formula and the gate."""

    fit: Fit
    base_bic: float


class LogitLag(NamedTuple):
    """On ``n_units`` of the units, the best logit's log-likelihood is ``lag`` below a mixture's."""

    n_units: int
    lag: float


def _fitted(model: Model, task: FitTask) -> Fit:
    settings = Settings(reference=model.spec.reference)
    return replace(task, model=model, settings=settings, use_t=False).search(1)


def _with_gate_terms(family: LogitFamily) -> tuple[list[LogitTerm], Model]:
    """The experts' terms with as many of the gate's as are independent of them, and that logit."""
    terms = family.expert_terms
    present = {term.key for term in terms}
    extra = [t for t in map(family.placed, family.gate_terms) if t and t.key not in present]
    with suppress(InputError):
        return terms + extra, family.logit(terms + extra)

    def variables(term: LogitTerm) -> set[str]:
        return {v for name in term.factors for v in family.factors[name].expression.variables}

    model = family.logit(terms)
    for term in extra:
        # A spline of x in the gate cannot join x, which it contains, but it can replace x.
        for kept in (terms, [each for each in terms if variables(each) != variables(term)]):
            with suppress(InputError):
                wider = family.logit([*kept, term])
                if wider.layout.size > model.layout.size:
                    terms, model = [*kept, term], wider
                    break
    return terms, model


def _term(family: LogitFamily, candidate: Candidate) -> LogitTerm:
    first, second = candidate.term.factors
    factors = (family.square(first),) if first == second else (first, second)
    return candidate.term._replace(factors=factors)


def _next_batch(candidates: Candidates, fit: Fit, room: float, is_last: bool) -> list[Candidate]:
    """The terms to add together, with at most ``room`` coefficients."""
    candidates.left = [each for each in candidates.left if each.size <= room]
    steps, batch = candidates.promising(fit), []
    for candidate, gain in steps:
        room -= candidate.size
        if room < 0 or (gain < _WAIT_BELOW * steps[0][1] and not is_last):
            break
        batch.append(candidate)
    return batch


def _search(model: Model, task: FitTask) -> tuple[OneLogit, float]:
    """The best logit on the model's rows, and the parameters that it might still gain.

    The limits are those for the task's rows, of which the model's may be a part.
    """
    family = LogitFamily(model)
    terms, start = _with_gate_terms(family)
    best = base = _fitted(start, task)
    candidates = Candidates(family, terms, base)
    n_logits = task.sample.n_rows * (task.sample.n_classes - 1)
    n_fits = min(max(_LOGITS_TO_FIT // n_logits, _FEWEST_FITS), _MOST_FITS)
    most = base.n_params + max(base.n_params, (_GROWTH_WORK / task.sample.n_rows) ** 0.5)
    batch: list[Candidate] = []
    for fits_left in range(n_fits, 0, -1):
        batch = batch or _next_batch(candidates, best, most - best.n_params, fits_left == 1)
        if not batch:
            break
        try:
            wider = [*terms, *(_term(family, each) for each in batch)]
            trial = _fitted(family.logit(wider), task)
        except InputError:  # the columns are dependent, overflow, or are too many
            trial = best
        if trial.criteria["bic"] < best.criteria["bic"]:
            terms, best = wider, trial
        elif len(batch) > 1:
            batch = batch[: len(batch) // 2]
            continue
        candidates.left = [each for each in candidates.left if each not in batch]
        batch = []
    room = min(most - best.n_params, sum(candidate.size for candidate in candidates.left))
    return OneLogit(best, base.criteria["bic"]), room


def best_one_logit(mixture: Fit) -> OneLogit:
    """The logit has the mixture's rows, N, kind of covariance and clusters."""
    return _search(mixture.model, FitTask.like(mixture, np.random.default_rng(0)))[0]


def ruled_out(mixture: Fit) -> LogitLag | None:
    """How far the best logit trails on a subsample of large data, if all rows could not mend that.

    Each term that only all rows would show gains less than BIC's price on the subsample.
    """
    rows, task = mixture.model.rows("one_logit()"), FitTask.like(mixture, np.random.default_rng(0))
    sample = rows.sample
    some = Subsample(Objective(sample, 1, NO_PENALTY), task.rng)
    if mixture.n_experts == 1 or not some.is_thin:
        return None
    part = rows.take(np.sort(task.rng.choice(sample.n_units, some.sample.n_units, replace=False)))
    try:
        plain = replace(task, cov_type="nonrobust", clusters=None)
        (best, _), room = _search(replace(mixture.model, data=part), plain)
    except InputError:  # the subsample lacks a rare level
        return None
    lag = loglike(part.sample, mixture.params) - best.statistics.llf
    fraction = part.sample.unit_total / sample.unit_total
    charged = room + (mixture.n_params - best.n_params) * fraction
    if lag < _CLEAR_LAG + max(charged, 0) * np.log(sample.unit_total) / 2:
        return None
    return LogitLag(part.sample.n_units, lag)
