"""Simulation studies over sample sizes, and the rates that they show."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from moestat._storage.saveable import Saveable
from moestat._utils.arguments import (
    check_choice,
    check_count,
    check_flag,
    check_level,
    check_rng,
    public,
)
from moestat._utils.errors import FailedRunWarning, InputError, KeywordError, warn
from moestat._utils.parallel import run_tasks
from moestat._utils.typing import Array, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Experiment = Callable[[int, np.random.Generator], Mapping[str, float]]


class Study(Saveable):
    """The outcome of `run_study`.

    Attributes
    ----------
    frame : DataFrame
        Tidy: the columns ``nobs``, ``replication``, ``metric`` and ``value``.
    failures : DataFrame
        The replications that raised an error: ``nobs``, ``replication`` and ``error``.
    warnings : dict
        How many replications gave each class of warning.
    """

    _saved = ("frame", "failures", "warnings")
    frame: pd.DataFrame
    failures: pd.DataFrame
    warnings: dict[str, int]

    def __repr__(self) -> str:
        return f"Study, medians by sample size:\n{self.table()}"

    def _metrics(self, metrics: Sequence[str] | None) -> list[str]:
        every = self.frame["metric"].unique().tolist()
        chosen = [metrics] if isinstance(metrics, str) else every if metrics is None else metrics
        return [check_choice("metric", name, every) for name in chosen]

    @public
    def table(
        self, statistic: str = "median", metrics: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """The ``"median"``, ``"mean"`` or ``"std"`` of each metric, by sample size."""
        check_choice("statistic", statistic, ["median", "mean", "std"])
        table = self.frame.groupby(["nobs", "metric"])["value"].agg(statistic).unstack()
        return table[self._metrics(metrics)]

    @public
    def slopes(self, metrics: Sequence[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The slope of log median against log sample size, for each metric.

        Medians, because an over-fitted model now and then has a huge error. The interval
        is a percentile bootstrap over the replications at each size; it says nothing of
        curvature, so look at the plot too.

        Returns
        -------
        DataFrame
            ``slope``, ``lower``, ``upper`` and ``intercept``, by metric.
        """
        half, rows = check_level(alpha) / 2, {}
        for name in self._metrics(metrics):
            own = self.frame[self.frame["metric"] == name].dropna()
            samples = {n: values.to_numpy() for n, values in own.groupby("nobs")["value"]}
            rows[name] = _slope(name, samples, half)
        columns = ["slope", "lower", "upper", "intercept"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("metric")

    @public
    def plot(self, metrics: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw the medians and their fitted lines on log-log axes, and return the figure."""
        from moestat._report import plots

        return plots.rates(self.table(metrics=metrics), self.slopes(metrics), ax)


def _slope(name: str, samples: Mapping[int, Array], half: float) -> list[float]:
    medians = np.array([np.median(values) for values in samples.values()])
    if len(medians) < 2 or not (np.isfinite(medians) & (medians > 0)).all():
        raise InputError(
            f"A log-log slope of {name!r} needs positive, finite medians at two or more "
            "sample sizes. Choose other metrics with metrics=."
        )
    rng, log_sizes = np.random.default_rng(0), np.log(list(samples))
    redrawn = [np.median(rng.choice(v, (2000, len(v))), axis=1) for v in samples.values()]
    slope, intercept = np.polyfit(log_sizes, np.log(medians), 1)
    spread = np.polyfit(log_sizes, np.log(np.clip(redrawn, 1e-300, 1e300)), 1)[0]
    limits = np.quantile(spread, [half, 1 - half])
    if min(map(len, samples.values())) < 2:
        limits[:] = np.nan
    return [slope, *limits, intercept]


def _replicate(
    experiment: Experiment, task: tuple[int, np.random.Generator]
) -> tuple[dict[str, float] | str, set[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = experiment(*task)
        except KeywordError:
            raise
        except (InputError, FloatingPointError, np.linalg.LinAlgError) as error:
            return f"{type(error).__name__}: {error}", set()
    if not isinstance(outcome, Mapping | pd.Series):
        raise InputError(f"The experiment must return a dict of numbers; got {outcome!r}.")
    values = {str(name): float(value) for name, value in outcome.items()}
    return values, {warning.category.__name__ for warning in caught}


@public
def run_study(
    experiment: Experiment,
    sizes: Iterable[float],
    replications: int = 20,
    *,
    rng: Seed = 0,
    n_jobs: int | None = None,
    disp: bool = True,
) -> Study:
    """Repeat an experiment at several sample sizes.

    Each replication has its own random stream, which depends on the seed, its size and
    its number alone: adding sizes or replications leaves the earlier ones as they were.
    Warnings are counted, not shown. Data that cannot be fitted count as failures.

    Parameters
    ----------
    experiment : callable
        ``experiment(nobs, rng)`` returns a dict of numbers, the metrics.
    sizes : iterable of numbers
        The sample sizes, which are rounded.
    replications : int
        The number of repeats at each size.
    rng : int or Generator
        The seed.
    n_jobs : int, optional
        joblib workers. The result is the same for any number.
    disp : bool
        False hides the progress bar.

    Examples
    --------
    >>> def experiment(nobs, rng):
    ...     return {"error": abs(rng.normal(size=nobs).mean())}
    >>> study = run_study(experiment, [10, 1000, 100_000], replications=200)
    >>> float(study.slopes().loc["error", "slope"].round(1))
    -0.5
    """
    rounded = dict.fromkeys(check_count("A sample size", round(size)) for size in sizes)
    cases = [(n, i) for n in rounded for i in range(check_count("replications", replications))]
    if not cases:
        raise InputError("sizes must hold at least one sample size.")
    seed = int(check_rng(rng).integers(2**63))
    tasks = [(n, np.random.default_rng([seed, n, i])) for n, i in cases]
    outcomes = run_tasks(
        partial(_replicate, experiment), tasks, n_jobs, "study", check_flag("disp", disp)
    )

    rows, failures = [], []
    for case, (values, _) in zip(cases, outcomes, strict=True):
        if isinstance(values, str):
            failures.append((*case, values))
        else:
            rows += [(*case, *item) for item in values.items()]
    if failures:
        first = failures[0][2]
        message = f"{len(failures)} of {len(cases)} replications failed; the first with {first}"
        if len(failures) == len(cases):
            raise InputError(message)
        warn(f"{message} See study.failures.", FailedRunWarning)
    return Study._of(
        frame=pd.DataFrame(rows, columns=["nobs", "replication", "metric", "value"]),
        failures=pd.DataFrame(failures, columns=["nobs", "replication", "error"]),
        warnings=dict(Counter(name for _, names in outcomes for name in sorted(names))),
    )
