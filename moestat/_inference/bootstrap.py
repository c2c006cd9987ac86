"""The bootstrap of a fit, and the bootstrap likelihood-ratio test."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from moestat._data.columns import expert_names
from moestat._fitting.covariance import are_coarse
from moestat._fitting.estimate import estimate_from
from moestat._fitting.fit import Fit
from moestat._fitting.search.multistart import resume, short_search
from moestat._fitting.search.settings import LONG_RUN, PARALLEL_RUNS, Effort
from moestat._fitting.search.starts import Start, split
from moestat._fitting.settings import Settings
from moestat._inference.delta import FromFit
from moestat._likelihood.layout import Params
from moestat._likelihood.outcomes import Observations
from moestat._likelihood.passes import fit_statistics, loglike, unit_posteriors
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Sample
from moestat._measure.atoms import squared_distances
from moestat._optimize.objective import Objective, Penalty, Shrinkage
from moestat._simulation.frames import check_whole_weights
from moestat._simulation.responses import parametric, resampled, resampled_clusters
from moestat._utils.arguments import check_count, check_level, check_option, check_rng
from moestat._utils.errors import FailedRunWarning, InputError, warn
from moestat._utils.limits import TASK_BYTES, check_memory
from moestat._utils.parallel import run_tasks
from moestat._utils.typing import Array, Seed

_NUMERICAL_ERRORS = (FloatingPointError, np.linalg.LinAlgError)
# The likelihood-ratio test makes one short search, as it is repeated on every draw.
_RUNS_PER_START = 3

Sampler: TypeAlias = Callable[[np.random.Generator], Sample]


class Draw(NamedTuple):
    params: Params
    shares: Array
    penalty: Penalty


def aligned(sample: Sample, params: Params, target: Params) -> Params:
    """``params`` with its experts reordered so that their responsibilities match ``target``'s."""
    step = sample.n_units // 5000 + 1
    some = sample if step == 1 else sample.take(np.arange(0, sample.n_units, step))
    root = None if some.unit_weights is None else np.sqrt(some.unit_weights)
    posteriors = [weigh(unit_posteriors(some, point)[1], root) for point in (target, params)]
    order = linear_sum_assignment(squared_distances(*posteriors))[1]
    return params.reordered(order)


def _why_unfittable(sample: Sample, n_experts: int) -> str | None:
    if not sample.class_totals.all():
        return "a class was not drawn"
    gate_gram, expert_grams = sample.robust_grams
    layout, expert = sample.layout(n_experts), sample.expert.bound(expert_grams, None)[0]
    grams = [expert, gate_gram]
    if layout.fixed:  # columns may be dependent, so long as the free coefficients are determined
        gate = layout.gate.bound(gate_gram[None], None)[0]
        grams = [layout.reduce(layout.block_diagonal(gate, expert))]
    for gram in grams:
        values = np.linalg.eigvalsh(gram)
        if values[0] < 1e-12 * values[-1]:
            return "the columns were dependent (a level was not drawn)"
    return None


def bootstrap_draw(
    sample: Sample, params: Params, settings: Settings, sampler: Sampler, rng: np.random.Generator
) -> Draw | str:
    """Refit in one run from ``params``, and align the experts to it."""
    drawn = sampler(rng)
    if defect := _why_unfittable(drawn, params.n_experts):
        return defect
    try:
        found = estimate_from(drawn, params, settings)
    except _NUMERICAL_ERRORS:
        return "the arithmetic broke down"
    if found.degeneracy is not None and not found.penalty:
        return "the maximum was not finite"
    if not found.run.converged:
        return "the fit did not converge"
    result = aligned(sample, found.run.params, params)
    return Draw(result, fit_statistics(drawn, result).shares, found.penalty)


def likelihood_ratio(
    sample: Sample, params: Params, settings: Settings, rng: np.random.Generator
) -> float:
    """Twice the gain from one more expert, both fits searched under the weak ridge.

    The ridge keeps the statistic finite where the larger model separates, as it mostly
    does under the null. The test stays valid, as the data and every draw get this same
    procedure.
    """
    count, fresh_starts = params.n_experts, settings.n_starts or PARALLEL_RUNS
    effort = Effort(_RUNS_PER_START * fresh_starts, np.inf, fresh_starts)
    fits: list[float] = []
    for n_experts in (count, count + 1):
        objective = Objective(sample, n_experts, settings.search_penalty(sample))
        starts = [params] if not fits else [split(sample, params, k, rng) for k in range(count)]
        seeds = [Start("given", start.theta) for start in starts]
        run = short_search(objective, rng, seeds, effort=effort)
        params = resume(objective, run, LONG_RUN).params
        fits.append(loglike(sample, params))
    return max(2 * (fits[1] - fits[0]), 0.0)


def likelihood_ratio_draw(
    observed: Observations, params: Params, settings: Settings, rng: np.random.Generator
) -> float | str:
    drawn = parametric(observed, params, rng)
    try:
        return likelihood_ratio(drawn, params, settings, rng)
    except _NUMERICAL_ERRORS:
        return "the arithmetic broke down"


def failure_note(failures: dict[str, int], n_draws: int) -> list[str]:
    reasons = "; ".join(f"in {count}, {reason}" for reason, count in failures.items())
    total = sum(failures.values())
    return [f"{total} of {n_draws} draws failed and were left out: {reasons}."] * (total > 0)


def _count_failures(outcomes: Sequence[Any]) -> dict[str, int]:
    failures = dict(Counter(outcome for outcome in outcomes if isinstance(outcome, str)))
    for note in failure_note(failures, len(outcomes)):
        if sum(failures.values()) == len(outcomes):
            raise InputError(f"{note} Use fewer experts, or fit with alpha='auto'.")
        warn(note, FailedRunWarning)
    return failures


@dataclass(frozen=True, eq=False)
class Draws(FromFit):
    params: pd.Series
    draws: pd.DataFrame
    shares: pd.DataFrame
    scheme: str
    n_draws: int
    n_penalised: int
    failures: dict[str, int]

    @property
    def centred(self) -> pd.DataFrame:
        """The draws less the estimates: exactly 0, with no rounding error, for a fixed value."""
        return self.draws - self.params.to_numpy()

    @property
    def errors(self) -> pd.Series:
        return self.centred.std()

    def intervals(self, alpha: float) -> pd.DataFrame:
        half = check_level(alpha) / 2
        return self.draws.quantile([half, 1 - half]).T.set_axis([0, 1], axis=1)


@dataclass(frozen=True, eq=False)
class RatioTest(FromFit):
    n_experts: int
    statistic: float
    draws: Array
    n_draws: int
    failures: dict[str, int]

    @property
    def pvalue(self) -> float:
        return float(1 + (self.draws >= self.statistic).sum()) / (1 + len(self.draws))


def _check_is_maximum(fit: Fit, what: str) -> None:
    if fit.is_merged:
        raise InputError(f"{what} needs a fitted model: use merge_to(k, refit=True).")


def _check_independent(fit: Fit, what: str, fix: str) -> None:
    if are_coarse(fit.n_clusters, fit.spec):
        units = "observations" if fit.spec.n_groups is None else "groups"
        raise InputError(
            f"{what} treats {units} as independent, but this fit has cov_type='cluster' with "
            f"several in a cluster. {fix}"
        )


def _scheme(fit: Fit, observed: Observations, kind: str) -> tuple[str, Sampler]:
    """What ``kind`` means for this fit, and the function that draws one sample."""
    check_option("kind", kind, ["resample", "parametric", "rows", "groups", "clusters"])
    sample, unit = observed.sample, "rows" if observed.by_case.offsets is None else "groups"
    if kind == "resample":
        kind = "clusters" if are_coarse(fit.n_clusters, fit.spec) else unit
    if kind == "clusters":
        if fit.clusters is None:
            raise InputError("kind='clusters' needs a fit with cov_type='cluster'.")
        return kind, partial(resampled_clusters, sample, fit.clusters.codes)
    _check_independent(fit, f"kind={kind!r}", "Use kind='resample', which draws whole clusters.")
    if kind not in (unit, "parametric"):
        having = "no groups" if unit == "rows" else "groups, which must be drawn whole"
        raise InputError(f"kind={kind!r} does not apply: this model has {having}. Use {unit!r}.")
    if kind != "groups":
        check_whole_weights(observed.by_case, "bootstrap()")
    if kind == "parametric":
        if sample.sampled:
            raise InputError(
                "kind='parametric' draws responses without regard to how the sample was "
                "selected, so it cannot honour sampling_weights. Use kind='resample'."
            )
        return kind, partial(parametric, observed, fit.params)
    return kind, partial(resampled, sample)


def bootstrap(
    fit: Fit,
    n_draws: int,
    kind: str,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> Draws:
    model = fit.model
    observed = model.rows("bootstrap()").observed
    _check_is_maximum(fit, "bootstrap()")
    kind, sampler = _scheme(fit, observed, kind)
    settings = replace(fit.settings.by_default_method(), maxiter=None)
    if isinstance(fit.penalty, Shrinkage):
        settings = replace(settings, learnt=fit.penalty)  # and each draw learns its own
    elif fit.penalty:
        settings = replace(settings, alpha=fit.alpha)
    task = partial(bootstrap_draw, observed.sample, fit.params, settings, sampler)
    bytes_per_draw = TASK_BYTES + 8 * len(fit.coefficients)
    streams = check_rng(rng).spawn(
        check_memory("n_draws", check_count("n_draws", n_draws, 2), bytes_per_draw)
    )
    outcomes = run_tasks(task, streams, n_jobs, "bootstrap", progress)
    failures = _count_failures(outcomes)

    good = {i: draw for i, draw in enumerate(outcomes) if isinstance(draw, Draw)}
    index = pd.Index(good, name="draw")
    params = model.coordinates.to_user(np.array([draw.params.theta for draw in good.values()]))
    return Draws(
        params=pd.Series(fit.coefficients, model.param_names, copy=True),
        draws=pd.DataFrame(params, index, model.param_names),
        shares=pd.DataFrame(
            [d.shares for d in good.values()], index, expert_names(model.n_experts)
        ),
        scheme=kind,
        n_draws=len(outcomes),
        n_penalised=sum(bool(draw.penalty) and not fit.penalty for draw in good.values()),
        failures=failures,
    )


def bootstrap_lrtest(
    fit: Fit,
    n_draws: int,
    n_starts: int | None,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> RatioTest:
    model = fit.model
    observed = model.rows("bootstrap_lrtest()").observed
    sample = observed.sample
    _check_is_maximum(fit, "bootstrap_lrtest()")
    fix = "If each cluster has one expert, give the clusters to the model as groups=."
    _check_independent(fit, "bootstrap_lrtest()", fix)
    check_whole_weights(observed.by_case, "bootstrap_lrtest()")
    if sample.sampled:
        raise InputError(
            "bootstrap_lrtest() simulates a simple random sample, so it cannot honour "
            "sampling_weights. Compare the fits by their criteria, or test without the weights."
        )
    model.with_experts(model.n_experts + 1)  # refuses a model that would be too large
    settings = fit.settings
    if n_starts is not None:
        settings = replace(settings, n_starts=check_count("n_starts", n_starts))
    n_draws = check_memory("n_draws", check_count("n_draws", n_draws), TASK_BYTES)
    own, *streams = check_rng(rng).spawn(n_draws + 1)
    task = partial(likelihood_ratio_draw, observed, fit.params, settings)
    outcomes = run_tasks(task, streams, n_jobs, "likelihood-ratio test", progress)
    return RatioTest(
        n_experts=model.n_experts,
        statistic=likelihood_ratio(sample, fit.params, settings, own),
        draws=np.array([value for value in outcomes if not isinstance(value, str)]),
        n_draws=len(outcomes),
        failures=_count_failures(outcomes),
    )
