"""The best single logit on a model's variables, which a mixture must beat to be believed.

It starts from the terms of the formula and the gate, and adds products and squares while BIC
falls. Score tests propose the terms, and a full fit accepts or rejects them.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from moestat._fitting.fit import Fit
from moestat._fitting.search.subsample import Subsample
from moestat._fitting.settings import Settings
from moestat._fitting.task import FitTask
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import loglike
from moestat._likelihood.row_blocks import slices
from moestat._likelihood.sample import Sample
from moestat._likelihood.score_tests import (
    Addition,
    Role,
    Widened,
    coefficients_per_column,
    forward_steps,
)
from moestat._model.logit_family import LogitFamily, LogitTerm
from moestat._model.model import Model
from moestat._optimize.objective import NO_PENALTY, Objective
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

# Products are formed among this many factors, those most related to the response.
_MOST_FACTORS = 64
# The most coefficients that get full score tests at once. Screening tests choose them.
_SHORTLIST = 200
# Screening tests and the information read at most this many rows.
_MOST_ROWS = 8000
# They read fewer where rows times coefficients, or times their square, would exceed these.
_SCREENING_WORK, _INFORMATION_WORK = 10**7, 4 * 10**8
_FEWEST_ROWS = 1500
# Additions are built this many coefficients at a time for the screening tests.
_CHUNK = 100


class Candidate(NamedTuple):
    """A square has its factor twice. ``size`` counts the coefficients."""

    term: LogitTerm
    role: Role
    size: int


def _standardised(values: Array, n_levels: int | None) -> Array:
    """A factor's (width, n) columns, centred so that products are far from their margins."""
    if n_levels is not None:
        values = (values == np.arange(1, n_levels)[:, None]).astype(float)
    values = values - values.mean(axis=1, keepdims=True)
    sizes = np.abs(values).max(axis=1, keepdims=True)
    return values / np.where(sizes > 0, sizes, 1)


def _spread_rows(n: int, count: int) -> Array:
    """Up to ``count`` of the rows. The fixed seed makes the terms depend on the data alone."""
    if count >= n:
        return np.arange(n)
    return np.sort(np.random.default_rng(0).choice(n, count, replace=False))


def _representative_rows(sample: Sample, count: int) -> tuple[Array, Array]:
    """Some rows, and how many each stands for. Unusual rows stand only for themselves."""
    repeats, n = np.zeros(sample.n_rows), sample.n_rows
    repeats[_spread_rows(n, count)] = max(n / count, 1)
    if count < n:
        repeats[sample.unusual_rows[: count // 4]] = 1
    rows = np.flatnonzero(repeats)
    return rows, repeats[rows]


class Candidates:
    """The terms that are left to try, starting from the fitted logit ``base`` on ``terms``."""

    def __init__(self, family: LogitFamily, terms: Sequence[LogitTerm], base: Fit) -> None:
        self._family, self._columns = family, {}
        spec, rows = family.spec, family.rows
        self._n_slots, self._cases = rows.sample.n_classes, rows.cases.take(rows.order)
        self._signs = None
        if (stages := rows.observed.stages) is not None:
            self._cases, self._signs = self._cases.take(stages.cases), stages.signs
        self._opt_outs = None  # by slot and row of the sample
        if self._cases.opt_outs is not None:
            self._opt_outs = self._cases.opt_outs[self._rows_by_slot()]
        names = self._free_factors(terms)
        for name in names:
            levels = spec.factors[name].levels
            values = _standardised(family.values[name], None if levels is None else len(levels))
            self._columns[name] = self._by_case(name, values)
        if len(names) > _MOST_FACTORS:
            params = Params(base.model.layout, np.zeros(base.n_params))
            alone = [self._candidate(LogitTerm((name,))) for name in names]
            ranked = self._ranked(alone, base.model.rows("one_logit()").sample, params)
            names = [candidate.term.factors[0] for candidate in ranked[:_MOST_FACTORS]]
        squares = [(name, name) for name in names if self._has_square(name)]
        present = {term.key for term in terms if len(term.factors) > 1}
        placed = filter(None, map(family.placed, [*squares, *combinations(names, 2)]))
        found = (self._candidate(term) for term in placed if term.key not in present)
        self.left = [candidate for candidate in found if candidate.size <= _SHORTLIST]

    def _free_factors(self, terms: Sequence[LogitTerm]) -> list[str]:
        """The factors to multiply. Those of a term with a fixed value are left as they are."""
        family = self._family
        names = dict.fromkeys(chain(*(term.factors for term in terms)))
        if not family.spec.has_constants:  # the gate's terms may then be absent from the logit
            names |= dict.fromkeys(chain(*family.gate_terms))
        held = {coefficient.term for coefficient in family.held}
        parts = (part for design in family.spec.expert_designs for part in design.parts)
        fixed = {name for part in parts if part.term in held for name in part.factors}
        return [name for name in names if name not in fixed]

    def _by_case(self, name: str, values: Array) -> Array:
        """Columns in the sample's order: (width, 1, n), or (width, slots, n) for an attribute."""
        cases = self._cases
        if name in self._family.case_values:
            return values[:, None, cases.firsts]
        return values[:, self._rows_by_slot()]

    def _rows_by_slot(self) -> Array:
        cases = self._cases
        return np.array([cases.rows_in(np.full(len(cases), j)) for j in range(self._n_slots)])

    def _has_square(self, name: str) -> bool:
        factor, values = self._family.factors[name], self._family.values[name]
        if factor.levels is not None or factor.width > 1 or self._family.spec.degree > 1:
            return False
        return bool(((values > values.min()) & (values < values.max())).any())

    def _candidate(self, term: LogitTerm) -> Candidate:
        role: Role = "specific" if term.by_alternative else "generic"
        family = self._family
        of_case = family.case_values.keys() >= set(term.factors)
        # In a choice model's formula, such a term sets the alternatives against an opt-out.
        if of_case and (term.by_alternative or not family.choices):
            role = "generic" if family.is_ordinal(term.factors) else "own"
        width = math.prod(len(self._columns[name]) for name in term.factors)
        return Candidate(term, role, width * coefficients_per_column(role, self._n_slots))

    def _widened(
        self, some: Sequence[Candidate], sample: Sample, params: Params, rows: Array | slice
    ) -> Widened:
        names = set(chain(*(candidate.term.factors for candidate in some)))
        columns = {name: self._columns[name][..., rows] for name in names}
        additions = []
        for term, role, _ in some:
            factors = (columns[name] for name in term.factors)
            product = reduce(lambda a, b: a[..., None, :, :] * b, factors)
            product = product.reshape(-1, *product.shape[-2:])
            product = product if self._signs is None else product * self._signs[rows]
            if self._family.is_ordinal(term.factors):  # an attribute that grows with the place
                product = product * self._family.spec.places[:, None]
            if role != "own" and self._opt_outs is not None:
                product = product * ~self._opt_outs[:, rows]
            additions.append(Addition(role, product[:, 0] if role == "own" else product))
        return Widened(sample, params, rows, additions)

    def _ranked(self, some: list[Candidate], sample: Sample, params: Params) -> list[Candidate]:
        """The candidates in order of their screening tests, on a subsample."""
        total = sum(candidate.size for candidate in some)
        count = min(max(_SCREENING_WORK // total, _FEWEST_ROWS), _MOST_ROWS)
        rows, step = _spread_rows(sample.n_rows, count), max(len(some) * _CHUNK // total, 1)
        statistics = [
            self._widened(some[i : i + step], sample, params, rows).screening_statistics()
            for i in range(0, len(some), step)
        ]
        return [some[i] for i in np.argsort(-np.concatenate(statistics), kind="stable")]

    def promising(self, fit: Fit) -> list[tuple[Candidate, float]]:
        """The candidates that should lower the fit's BIC if added in turn, and by how much.

        Scores are summed over all rows, so a small effect in large data is found. Only their
        variance comes from a subsample.
        """
        some, sample, params = self.left, fit.model.rows("one_logit()").sample, fit.params
        if not some:
            return []
        if sum(candidate.size for candidate in some) > _SHORTLIST:
            some = self._ranked(some, sample, params)
            some = some[
                : int((np.cumsum([candidate.size for candidate in some]) <= _SHORTLIST).sum())
            ]
        size = fit.n_params + sum(candidate.size for candidate in some)
        count = min(max(_INFORMATION_WORK // size**2, _FEWEST_ROWS, 4 * size), _MOST_ROWS)
        rows, repeats = _representative_rows(sample, count)
        part = self._widened(some, sample, params, rows)
        score = part.score()
        if len(rows) < sample.n_rows:
            blocks = slices(sample.n_rows, 1 + size // 8)
            score = np.sum([self._widened(some, sample, params, b).score() for b in blocks], axis=0)
        price = math.log(fit.spec.n_units)
        steps = forward_steps(score, part.information(repeats), part.owners, price)
        return [(some[i], gain) for i, gain in steps]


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
        for kept in (terms, [other for other in terms if variables(other) != variables(term)]):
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
    candidates.left = [candidate for candidate in candidates.left if candidate.size <= room]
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
            wider = [*terms, *(_term(family, candidate) for candidate in batch)]
            trial = _fitted(family.logit(wider), task)
        except InputError:  # the columns are dependent, overflow, or are too many
            trial = best
        if trial.criteria["bic"] < best.criteria["bic"]:
            terms, best = wider, trial
        elif len(batch) > 1:
            batch = batch[: len(batch) // 2]
            continue
        candidates.left = [candidate for candidate in candidates.left if candidate not in batch]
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
