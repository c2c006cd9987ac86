"""Data sets drawn from a mixing measure, and simulation studies over sample sizes."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.handle import Displayed, Field, Handle, as_measure, wrap_as
from moestat._api.measure import MixingMeasure
from moestat._inference.convergence import theory_metrics
from moestat._measure.atoms import noisy_copies
from moestat._report.displays import show_study
from moestat._report.summary_tables import Summary
from moestat._simulation.frames import read_drawn, simulate_grid, simulate_measure
from moestat._simulation.study import Experiment, Replications, replicate
from moestat._utils.arguments import (
    check_count,
    check_flag,
    check_level,
    check_number,
    check_option,
    check_rng,
    public,
)
from moestat._utils.errors import InputError
from moestat._utils.limits import TASK_BYTES, check_memory, check_size
from moestat._utils.typing import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@public
def simulate(
    measure: MixingMeasure,
    nobs: int | None = None,
    rng: Seed = 0,
    *,
    exog: Any = None,
    exog_gate: Any = None,
) -> pd.DataFrame:
    """Draw a data set from a mixing measure.

    Parameters
    ----------
    measure : MixingMeasure
        The true model.
    nobs : int, optional
        The number of rows. The covariates are independent N(0, 1), except that a power or a
        product of others, such as ``x1^2`` or ``x1:x2``, is computed from them.
    rng : int or Generator
        The seed.
    exog, exog_gate : array_like or DataFrame, optional
        Covariates to use instead, as for `MixingMeasure.predict`.

    Returns
    -------
    DataFrame
        The covariates (``x1``, ``x2``, ... unless the measure names them) and ``y``.

    Examples
    --------
    >>> G = MixingMeasure([[0, 0]], [[[0, 0], [0.5, 2]]])
    >>> simulate(G, 100, rng=1).columns.tolist()
    ['x1', 'y']
    """
    return simulate_measure(as_measure(measure), nobs, exog, exog_gate, check_rng(rng))


@public
def simulate_counts(measure: MixingMeasure, nobs: int, rng: Seed = 0, *, grid: Any) -> pd.DataFrame:
    """Draw a sample of any size as counts on a fixed grid of covariates.

    Each observation takes one of the grid's points at random, and then a class. Fitted with
    ``freq_weights="count"``, a billion observations cost no more than the grid's rows.

    Parameters
    ----------
    measure : MixingMeasure
        The true model.
    nobs : int
        The number of observations, which the counts add up to.
    rng : int or Generator
        The seed.
    grid : array_like or DataFrame
        The equally likely rows of covariates, as for `MixingMeasure.predict`. If the gate has
        columns of its own, give a frame that names them.

    Returns
    -------
    DataFrame
        A row for each point and class: the covariates, ``y`` and ``count``, which may be 0.

    Examples
    --------
    >>> G = MixingMeasure([[0, 0]], [[[0, 0], [0.5, 2]]])
    >>> data = simulate_counts(G, 10**9, grid=[[-1], [0], [1]])
    >>> data.shape, int(data["count"].sum())
    ((6, 3), 1000000000)
    """
    return simulate_grid(as_measure(measure), nobs, grid, check_rng(rng))


class Study(Displayed, Handle[Replications], holds=Replications):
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

    frame = Field[pd.DataFrame]()
    failures = Field[pd.DataFrame]()
    warnings = Field[dict[str, int]]()

    def _display(self) -> Summary:
        return show_study(self.table(), len(self.failures))

    def _metrics(self, metrics: Sequence[str] | None) -> list[str]:
        every = self.frame["metric"].unique().tolist()
        chosen = [metrics] if isinstance(metrics, str) else every if metrics is None else metrics
        return [check_option("metric", name, every) for name in chosen]

    @public
    def table(
        self, statistic: str = "median", metrics: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """The ``"median"``, ``"mean"`` or ``"std"`` of each metric, by sample size."""
        check_option("statistic", statistic, ["median", "mean", "std"])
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
        return self._plain.slopes(self._metrics(metrics), check_level(alpha))

    @public
    def plot(self, metrics: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw the medians and their fitted lines on log-log axes, and return the figure."""
        from moestat._report import plots

        return plots.rates(self.table(metrics=metrics), self.slopes(metrics), ax)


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
    count = check_count("replications", replications)
    check_memory("replications", count, TASK_BYTES * len(rounded))
    cases = [(n, i) for n in rounded for i in range(count)]
    if not cases:
        raise InputError("sizes must hold at least one sample size.")
    progress = check_flag("disp", disp)
    return wrap_as(Study, replicate(experiment, cases, check_rng(rng), n_jobs, progress))


@public
def start_near(truth: Any, n_experts: int, rng: Seed = 0, *, noise: float = 0.5) -> MixingMeasure:
    """A start for a simulation: the truth, with spare atoms and noise.

    The spare atoms copy the first true atom, then the second, and so on. Copies share their
    original's weight equally, so that without noise the start predicts as the truth does.

    Parameters
    ----------
    truth : MixingMeasure or SGMLMoEResults
        The true model.
    n_experts : int
        The number of atoms: the truth's, or more.
    rng : int or Generator
        The seed.
    noise : float
        The standard deviation of the Gaussian noise on every coefficient.

    Examples
    --------
    >>> truth = MixingMeasure([[0, 0], [0, 6]], [[[0, 0], [4, 4]], [[0, 0], [-4, 4]]])
    >>> start_near(truth, 3, noise=0).weights
    array([0.25, 0.5 , 0.25])
    """
    true = as_measure(truth)
    count = check_count("n_experts", n_experts, true.n_experts)
    check_size(count * true.experts[0].size, f"n_experts={count:,}")
    atoms = noisy_copies(*true.atoms, count, check_number("noise", noise), check_rng(rng))
    return wrap_as(MixingMeasure, true.with_atoms(*atoms))


@public
def convergence_metrics(measure: Any, truth: Any, data: pd.DataFrame) -> dict[str, float]:
    """The errors of a fit that the paper's theorems bound, as metrics for `run_study`.

    The *chain* is the fit's `MixingMeasure.dendrogram`, and the *merged* measure is the one on
    it with the truth's number of atoms, K0. Distances are in the covariates' own units.

    Parameters
    ----------
    measure : MixingMeasure or SGMLMoEResults
        The fit, with K0 experts or more.
    truth : MixingMeasure or SGMLMoEResults
        The true model.
    data : DataFrame
        The fitted sample, as `simulate` or `simulate_counts` drew it from ``truth``. Expectations
        over the covariates are plain means over its rows, whatever their counts, so neither
        drop the rows whose count is 0 nor pool equal rows.

    Returns
    -------
    dict
        Those of these metrics that the fit has. The last five need spare experts.

        ``"Voronoi loss"``, ``"total variation"``
            See `voronoi_loss` and `MixingMeasure.total_variation`.
        ``"inverse ratio"``
            The total variation over the Voronoi loss.
        ``"lone atoms"``
            The largest distance from the truth of an atom that is alone in its cell.
        ``"sharing atoms"``
            The root of the weighted mean squared distance of the atoms that share a cell.
        ``"height error"``
            The largest gap between the chain's heights and the truth's, at K0 atoms or fewer.
        ``"likelihood error"``
            The same for the mean log-likelihood, against its expectation on the truth's chain.
        ``"spare likelihood"``
            The largest gap between the mean log-likelihood with more than K0 atoms and the
            truth's expected one.
        ``"spare height"``
            The largest height with more than K0 atoms.
        ``"merged loss"``, ``"merged atoms"``
            The merged measure's Voronoi loss, and its atoms' largest distance from the truth.
        ``"chain growth"``
            The largest factor by which one merge, down to K0 atoms, multiplies the Voronoi loss.

    Examples
    --------
    >>> truth = MixingMeasure([[0, 0]], [[[0, 0], [1, 2]]])
    >>> fitted = MixingMeasure([[0, 0], [0, 0]], [[[0, 0], [0.5, 2]], [[0, 0], [1.5, 2]]])
    >>> metrics = convergence_metrics(fitted, truth, simulate(truth, 100))
    >>> metrics["sharing atoms"], metrics["merged atoms"]
    (0.5, 0.0)
    """
    true = as_measure(truth)
    return theory_metrics(as_measure(measure), true, read_drawn(true, data))
