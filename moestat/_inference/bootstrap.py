"""The bootstrap of a fit, and the bootstrap likelihood-ratio test."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from moestat._data.names import expert_names
from moestat._fitting.fit import Fit
from moestat._inference.bootstrap_draws import (
    Draw,
    Sampler,
    bootstrap_draw,
    likelihood_ratio,
    likelihood_ratio_draw,
)
from moestat._inference.delta import FromFit
from moestat._likelihood.outcomes import Observations
from moestat._model.clusters import are_coarse
from moestat._optimize.penalty import Shrinkage
from moestat._simulation.frames import check_whole_weights
from moestat._simulation.responses import parametric, resampled, resampled_clusters
from moestat._utils.arguments import check_count, check_level, check_option, check_rng
from moestat._utils.errors import FailedRunWarning, InputError, warn
from moestat._utils.limits import TASK_BYTES, check_memory
from moestat._utils.parallel import run_tasks
from moestat._utils.typing import Array, Seed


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
    each = TASK_BYTES + 8 * len(fit.coefficients)
    streams = check_rng(rng).spawn(
        check_memory("n_draws", check_count("n_draws", n_draws, 2), each)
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
    model.resized(model.n_experts + 1)  # refuses a model that would be too large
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
