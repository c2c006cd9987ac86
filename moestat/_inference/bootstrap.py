"""The bootstrap of a fit, and the bootstrap likelihood-ratio test."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from moestat._api.simulate import check_whole_weights
from moestat._design.spec import expert_names
from moestat._inference.refits import Draw, bootstrap_draw, likelihood_ratio, likelihood_ratio_draw
from moestat._report.tables import Facts, Summary, Table, number
from moestat._storage.saveable import Saveable
from moestat._utils.arguments import check_choice, check_count, check_level, check_rng, public
from moestat._utils.errors import FailedRunWarning, InputError, warn
from moestat._utils.parallel import run_tasks
from moestat._utils.typing import Array, Seed

if TYPE_CHECKING:
    from moestat._api.results import SGMLMoEResults


def _failure_note(failures: dict[str, int], n_draws: int) -> list[str]:
    reasons = "; ".join(f"in {count}, {reason}" for reason, count in failures.items())
    total = sum(failures.values())
    return [f"{total} of {n_draws} draws failed and were left out: {reasons}."] * (total > 0)


def _count_failures(outcomes: Sequence[Any]) -> dict[str, int]:
    failures = dict(Counter(outcome for outcome in outcomes if isinstance(outcome, str)))
    for note in _failure_note(failures, len(outcomes)):
        if sum(failures.values()) == len(outcomes):
            raise InputError(f"{note} Use fewer experts, or fit with alpha='auto'.")
        warn(note, FailedRunWarning)
    return failures


class _Draws(Saveable):
    n_draws: int
    failures: dict[str, int]

    @property
    def n_failed(self) -> int:
        """The number of draws that were left out."""
        return sum(self.failures.values())

    def __repr__(self) -> str:
        return str(self.summary())

    def summary(self) -> Summary:
        raise NotImplementedError


class BootstrapResults(_Draws):
    """Refits on bootstrap samples, from `SGMLMoEResults.bootstrap`.

    Attributes
    ----------
    params : Series
        The original estimates.
    draws, shares : DataFrame
        The parameters and expert shares of each draw that succeeded, aligned to the fit.
    kind : str
        ``"parametric"``, ``"rows"`` or ``"groups"``.
    n_draws : int
        The number of draws made, failures included.
    n_penalised : int
        How many draws separated and fell back on the ridge, where the fit did not.
    failures : dict
        The number of failed draws, by reason.
    """

    _saved = ("params", "draws", "shares", "kind", "n_draws", "n_penalised", "failures")
    params: pd.Series
    draws: pd.DataFrame
    shares: pd.DataFrame
    kind: str
    n_penalised: int

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self.draws.std()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the draws."""
        return self.draws.cov()

    @public
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, in the columns 0 and 1."""
        half = check_level(alpha) / 2
        return self.draws.quantile([half, 1 - half]).T.set_axis([0, 1], axis=1)

    @public
    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates with their bootstrap bias, errors and percentile intervals."""
        bias = self.draws.mean() - self.params
        values = np.column_stack([self.params, bias, self.bse, self.conf_int(alpha)])
        rows = [
            [name, *map(number, row)] for name, row in zip(self.params.index, values, strict=True)
        ]
        header = ["", "coef", "bias", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        notes = _failure_note(self.failures, self.n_draws)
        if self.n_penalised:
            notes.append(f"{self.n_penalised} draws separated, and were fitted with a weak ridge.")
        title = f"Bootstrap ({self.kind}): {len(self.draws)} of {self.n_draws} draws"
        return Summary([Table(title, header, rows)], notes)


class LikelihoodRatioTest(_Draws):
    """A test of K experts against K + 1, from `SGMLMoEResults.bootstrap_lrtest`.

    Attributes
    ----------
    n_experts : int
        K, the number of experts under the null.
    statistic : float
        Twice the gain in log-likelihood on the data.
    draws : ndarray
        The statistic on each simulated sample that succeeded.
    n_draws : int
        The number of samples, failures included.
    failures : dict
        The number of failed draws, by reason.
    """

    _saved = ("n_experts", "statistic", "draws", "n_draws", "failures")
    n_experts: int
    statistic: float
    draws: Array

    @property
    def pvalue(self) -> float:
        """``(1 + draws at or above the statistic) / (1 + draws)``."""
        return float(1 + (self.draws >= self.statistic).sum()) / (1 + len(self.draws))

    def summary(self) -> Summary:
        """The test as a table to print or export."""
        left = [
            ("Experts (null):", str(self.n_experts)),
            ("Experts (alternative):", str(self.n_experts + 1)),
            ("Draws used:", f"{len(self.draws)} of {self.n_draws}"),
        ]
        right = [
            ("Statistic:", f"{self.statistic:.2f}"),
            ("95% point of the draws:", f"{np.quantile(self.draws, 0.95):.2f}"),
            ("p-value:", f"{self.pvalue:.4f}"),
        ]
        facts = Facts("Bootstrap Likelihood-Ratio Test", left, right)
        return Summary([facts], _failure_note(self.failures, self.n_draws))


def _check_is_maximum(results: "SGMLMoEResults", what: str) -> None:
    if results._fit.withheld == "merged":
        raise InputError(f"{what} needs a fitted model: use merge_to(k, refit=True).")


def bootstrap(
    results: "SGMLMoEResults",
    n_draws: int,
    kind: str,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> BootstrapResults:
    model, fit = results.model, results._fit
    sample = model._rows("bootstrap()").sample
    _check_is_maximum(results, "bootstrap()")
    unit = "rows" if sample.offsets is None else "groups"
    if check_choice("kind", kind, ["resample", "parametric", "rows", "groups"]) == "resample":
        kind = unit
    if kind not in (unit, "parametric"):
        having = "no groups" if unit == "rows" else "groups, which must be drawn whole"
        raise InputError(f"kind={kind!r} does not apply: this model has {having}. Use {unit!r}.")
    if kind != "groups":
        check_whole_weights(sample, "bootstrap()")
    if fit.n_clusters is not None and fit.n_clusters < sample.n_units:
        raise InputError(
            f"bootstrap() treats {unit} as independent, but this fit has cov_type='cluster'. "
            "Use its clustered errors, or fit with groups= and resample those."
        )
    settings = replace(fit.settings.by_default_method(), maxiter=None)
    if fit.alpha:
        settings = replace(settings, alpha=fit.alpha)
    task = partial(bootstrap_draw, sample, fit.theta, settings, kind == "parametric")
    streams = check_rng(rng).spawn(check_count("n_draws", n_draws, 2))
    outcomes = run_tasks(task, streams, n_jobs, "bootstrap", progress)
    failures = _count_failures(outcomes)

    good = {i: draw for i, draw in enumerate(outcomes) if isinstance(draw, Draw)}
    index = pd.Index(good, name="draw")
    params = model._coordinates.to_user(np.array([draw.theta for draw in good.values()]))
    return BootstrapResults._of(
        params=results.params.copy(),
        draws=pd.DataFrame(params, index, results.params.index),
        shares=pd.DataFrame(
            [d.shares for d in good.values()], index, expert_names(model.n_experts)
        ),
        kind=kind,
        n_draws=len(outcomes),
        n_penalised=sum(draw.alpha > fit.alpha for draw in good.values()),
        failures=failures,
    )


def bootstrap_lrtest(
    results: "SGMLMoEResults",
    n_draws: int,
    n_starts: int | None,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> LikelihoodRatioTest:
    model, fit = results.model, results._fit
    sample = model._rows("bootstrap_lrtest()").sample
    _check_is_maximum(results, "bootstrap_lrtest()")
    check_whole_weights(sample, "bootstrap_lrtest()")
    model._resized(model.n_experts + 1)  # refuses a model that would be too large
    settings = fit.settings
    if n_starts is not None:
        settings = replace(settings, n_starts=check_count("n_starts", n_starts))
    own, *streams = check_rng(rng).spawn(check_count("n_draws", n_draws) + 1)
    task = partial(likelihood_ratio_draw, sample, fit.theta, settings)
    outcomes = run_tasks(task, streams, n_jobs, "likelihood-ratio test", progress)
    return LikelihoodRatioTest._of(
        n_experts=model.n_experts,
        statistic=likelihood_ratio(sample, fit.theta, settings, own),
        draws=np.array([value for value in outcomes if not isinstance(value, str)]),
        n_draws=len(outcomes),
        failures=_count_failures(outcomes),
    )
