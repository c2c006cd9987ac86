"""The results of a fit. Each method hands its work to the module that owns it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from moestat._api import selection as _selection
from moestat._api.dendrogram import Dendrogram
from moestat._api.estimates import Estimates
from moestat._api.measure import MixingMeasure
from moestat._api.simulate import simulate_fit
from moestat._api.voronoi import voronoi_diagnostics, voronoi_loss
from moestat._fitting.covariance import Clusters
from moestat._fitting.estimate import Estimate, by_share, estimate
from moestat._fitting.record import FitTask
from moestat._inference import margins, prediction
from moestat._inference.bootstrap import (
    BootstrapResults,
    LikelihoodRatioTest,
    bootstrap,
    bootstrap_lrtest,
)
from moestat._inference.intervals import probability_interval
from moestat._likelihood.passes import loglike
from moestat._optimize.objective import Run
from moestat._report.notes import warn_about
from moestat._report.summary import summarise
from moestat._report.tables import Summary
from moestat._storage.saveable import Saveable, load_as, save
from moestat._utils.arguments import check_choice, check_count, check_flag, check_rng, public
from moestat._utils.typing import Array, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SGMLMoEResults(Saveable, Estimates):
    """A fitted mixture of experts, as `SGMLMoE.fit` returns it.

    Attributes
    ----------
    model : SGMLMoE
        The model that was fitted.
    """

    _saved = ("model", "_fit", "_clusters")
    _clusters: Clusters | None

    def __init__(self) -> None:
        raise TypeError("Results come from SGMLMoE.fit() or moestat.load().")

    def __repr__(self) -> str:
        return f"<SGMLMoEResults: n_experts={self.n_experts}, nobs={self.nobs}, llf={self.llf:.2f}>"

    def _warn(self) -> None:
        warn_about(self.model._spec, self._fit)

    def _with_rows(self, what: str) -> tuple[Any, ...]:
        """The arguments that the functions of the fitting rows start with."""
        model = self.model
        return model._spec, model._rows(what), model._layout, self._fit.theta

    @public
    def summary(
        self, alpha: float = 0.05, *, title: str | None = None, yname: str | None = None
    ) -> Summary:
        """A header, the gate's table, a table per expert, and notes on any trouble.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        title, yname : str, optional
            Another title, and another name for the response.
        """
        return summarise(self, alpha, title, yname)

    # Prediction

    @public
    def predict(
        self,
        exog: Any = None,
        which: str = "prob",
        *,
        exog_gate: Any = None,
        endog: Any = None,
        groups: Any = None,
    ) -> Any:
        """Predict for new rows, or for the fitting rows.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array, optional
            The new rows. One with a missing value gets NaN.
        which : str
            ``"prob"``: each class's probability. ``"label"``: the likeliest class.
            ``"gate"``: each expert's probability. ``"expert"``: the class probabilities
            within each expert. ``"posterior"``: each expert's probability given the
            response too, which the new rows must then hold.
        exog_gate : array_like, optional
            The gate's new rows, for a model made from arrays with ``exog_gate``.
        endog, groups : array_like, optional
            For ``"posterior"``: the responses and groups, if ``exog`` does not hold them.

        Returns
        -------
        DataFrame or Series
            With the index of the new rows.
        """
        return self.model._predict(self._fit.theta, exog, which, exog_gate, endog, groups)

    @public
    def get_prediction(self, exog: Any = None, *, exog_gate: Any = None) -> prediction.Prediction:
        """Class probabilities, as from `predict`, with errors and intervals."""
        model, fit = self.model, self._fit
        new = model._new_rows(exog, exog_gate)
        return prediction.get_prediction(model._spec, model._layout, fit.theta, fit.covariance, new)

    @property
    @public
    def responsibilities(self) -> pd.DataFrame:
        """Each expert's posterior probability: a row per observation, or per group."""
        return prediction.responsibilities(self.model._rows("responsibilities"), self._fit.theta)

    @public
    def pred_table(self) -> pd.DataFrame:
        """Counts of the observed classes (rows) against the likeliest ones (columns)."""
        return prediction.pred_table(*self._with_rows("pred_table()"))

    @public
    def shares_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """`shares` with delta-method errors and intervals, the covariates held fixed."""
        model, fit, shares = self.model, self._fit, self.shares
        sample = model._rows("shares_conf_int()").sample
        errors = prediction.share_errors(sample, model._layout, fit.theta, fit.covariance)
        low, high = probability_interval(shares.to_numpy(), errors, alpha)
        return shares.to_frame().assign(se=errors, ci_lower=low, ci_upper=high)

    @public
    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        *,
        variables: Sequence[str] | None = None,
    ) -> margins.MarginalEffects:
        """The effect of each variable on the class probabilities, through gate and experts.

        A numeric variable gets a slope, through every term it appears in. A factor gets
        the change from its first level to each other.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"} or dict
            Average the effects over the rows, or take them where each numeric variable
            has that value and each factor's levels have their shares. A dict is short
            for ``atexog``.
        method : {"dydx"}
            Elasticities are not offered.
        atexog : dict, optional
            Variables to hold at given values, as in ``{"age": 40}``.
        dummy : bool
            Treat numeric variables that are all 0 or 1 as factors.
        variables : list of str, optional
            The variables to report; by default all.
        """
        check_choice("method", method, ["dydx"])
        spec, rows, layout, theta = self._with_rows("get_margeff()")
        dummy, covariance = check_flag("dummy", dummy), self._fit.covariance
        return margins.marginal_effects(
            spec, rows, layout, theta, covariance, at, atexog, dummy, variables
        )

    # The mixing measure, and the number of experts

    @cached_property
    def mixing_measure(self) -> MixingMeasure:
        """The fitted mixing measure, in the user's units."""
        return self.model._measure(self._fit.theta)

    @public
    def voronoi_loss(self, truth: Any, kind: str = "D_V") -> float:
        """`moestat.voronoi_loss` of the fitted measure against ``truth``."""
        return voronoi_loss(self.mixing_measure, truth, kind)

    @public
    def voronoi_diagnostics(self, truth: Any = None) -> pd.DataFrame:
        """`moestat.voronoi_diagnostics` of the fitted measure: a row per Voronoi cell.

        With no ``truth``, the cells are those of the model that `select_experts` chooses,
        and both measures are taken on standardised columns.
        """
        if truth is not None:
            return voronoi_diagnostics(self.mixing_measure, truth)
        chosen = _selection.select_experts(self, "bic", True, None, True, 0).results
        pair = (each.model._measure(each._fit.theta, True) for each in (self, chosen))
        return voronoi_diagnostics(*pair)

    @public
    def dendrogram(self, standardize: bool = True) -> Dendrogram:
        """The paper's chain of merges, on standardised columns unless told otherwise."""
        if not check_flag("standardize", standardize):
            return Dendrogram(self.mixing_measure)
        spec = self.model._spec
        to_user = spec.gate_basis.standard_to_user, spec.expert_basis.standard_to_user
        return Dendrogram(self.model._measure(self._fit.theta, True), to_user)

    @public
    def dsc_path(self, weight: float | None = None, standardize: bool = True) -> pd.DataFrame:
        """The criteria along the paper's merge path, with no refit.

        Parameters
        ----------
        weight : float, optional
            The weight on the mean log-likelihood in DSC; by default log N.
        standardize : bool
            As for `dendrogram`.

        Returns
        -------
        DataFrame
            By number of experts: ``height``, ``mean_llf``, ``dsc``, ``dsc_scaled``,
            ``aic``, ``bic`` and ``icl``. One expert has no height, and so no DSC.
        """
        return _selection.dsc_path(self, weight, standardize)

    def _task(self, rng: np.random.Generator) -> FitTask:
        model, fit = self.model, self._fit
        settings = replace(fit.settings.by_default_method(), maxiter=None)
        sample = model._rows("Merging").sample
        return FitTask(sample, model._spec.n_patterns, settings, fit.cov_type, self._clusters, rng)

    def _refitted(self, near: Array, rng: np.random.Generator) -> "SGMLMoEResults":
        task = self._task(rng)
        k = task.sample.layout_of(near).n_experts
        record = task.record(estimate(task.sample, k, task.settings, rng, near=near))
        return self.model._resized(k)._results(record, self._clusters)

    def _merged(self, k: int, standardize: bool) -> "SGMLMoEResults":
        theta = _selection.merged_theta(self, k, standardize)
        if k == self.n_experts:
            return self
        task = self._task(check_rng(0))
        run = Run(theta, [loglike(task.sample, theta)], converged=False)
        record = task.record(by_share(task.sample, Estimate(run, self.alpha)), merged=True)
        return self.model._resized(k)._results(record, self._clusters)

    @public
    def merge_to(
        self, k: int, refit: bool = True, *, standardize: bool = True, rng: Seed = 0
    ) -> "SGMLMoEResults":
        """The results at ``k`` experts, from the paper's merge path.

        Parameters
        ----------
        k : int
            From 1 to the fitted number of experts.
        refit : bool
            Search for the maximum from the merged atoms, with this fit's ``alpha`` and
            covariance. False keeps the barycentres, which have no standard errors.
        standardize : bool
            As for `dendrogram`.
        rng : int or Generator
            The seed of the search.
        """
        near = _selection.merged_theta(self, k, standardize)
        if not check_flag("refit", refit) or (
            k == self.n_experts and self._fit.withheld != "merged"
        ):
            return self._merged(k, standardize)
        results = self._refitted(near, check_rng(rng))
        results._warn()
        return results

    @public
    def select_experts(
        self,
        criterion: str = "bic",
        *,
        refit: bool = True,
        weight: float | None = None,
        standardize: bool = True,
        rng: Seed = 0,
    ) -> _selection.Selection:
        """Choose the number of experts from this one over-fitted model.

        Parameters
        ----------
        criterion : {"bic", "aic", "icl", "dsc", "dsc_scaled"}
            The first three are scored on the refitted path: at each level the likeliest
            merge or deletion, briefly refitted. The DSCs are scored on the paper's path.
        refit : bool
            False scores every criterion on the paper's path, and returns its barycentres.
        weight, standardize
            As for `dsc_path`.
        rng : int or Generator
            The seed of the search at the chosen level.
        """
        refit = check_flag("refit", refit)
        selection = _selection.select_experts(self, criterion, refit, weight, standardize, rng)
        return _selection.finish_selection(selection, self)

    # Simulation and the bootstrap

    @public
    def simulate(self, rng: Seed = 0) -> pd.DataFrame:
        """The fitting rows' variables, with a response drawn from the fit.

        Groups and weights come along as columns. A weighted row is listed once for each
        class that its observations drew, with their count as its weight.
        """
        spec, rows, _, theta = self._with_rows("simulate()")
        return simulate_fit(spec, rows, theta, check_rng(rng))

    @public
    def bootstrap(
        self,
        n_draws: int = 200,
        kind: str = "resample",
        *,
        rng: Seed = 0,
        n_jobs: int | None = None,
        disp: bool = True,
    ) -> BootstrapResults:
        """Refit on bootstrap samples, each in one run from the estimates.

        Parameters
        ----------
        n_draws : int
            The number of samples.
        kind : {"resample", "parametric", "rows", "groups"}
            ``"resample"`` draws groups if the model has them, and rows otherwise.
            ``"parametric"`` draws responses from the fit.
        rng : int or Generator
            The seed.
        n_jobs : int, optional
            joblib workers. The result is the same for any number.
        disp : bool
            False hides the progress bar.
        """
        return bootstrap(self, n_draws, kind, rng, n_jobs, check_flag("disp", disp))

    @public
    def bootstrap_lrtest(
        self,
        n_draws: int = 99,
        *,
        n_starts: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        disp: bool = True,
    ) -> LikelihoodRatioTest:
        """Test this number of experts against one more, by simulating from this fit.

        Parameters
        ----------
        n_draws : int
            The number of simulated samples; each costs two fits.
        n_starts : int, optional
            The starts of each fit; by default as many as this fit had.
        rng, n_jobs, disp
            As for `bootstrap`.
        """
        return bootstrap_lrtest(self, n_draws, n_starts, rng, n_jobs, check_flag("disp", disp))

    # Plots

    @public
    def plot_history(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the objective at each step of the winning run, and return the figure."""
        from moestat._report import plots

        return plots.history(self._fit.history, ax)

    @public
    def plot_probabilities(
        self, variable: str, which: str = "prob", ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the class (``"prob"``) or ``"gate"`` probabilities along one variable.

        Each point is the mean over the fitting rows (at most 2,000 of them) with the
        variable set to that value. Returns the figure.
        """
        from moestat._report import plots

        check_choice("which", which, ["prob", "gate"])
        spec, rows, layout, theta = self._with_rows("plot_probabilities()")
        table, numeric = margins.probability_curves(spec, rows, layout, theta, variable, which)
        label = "gate probability" if which == "gate" else "class probability"
        return plots.curves(table, numeric, label, ax)

    @public
    def plot_calibration(self, bins: int = 10, ax: "Axes | None" = None) -> "Figure":
        """Draw each class's observed frequency against its fitted probability.

        Bins with fewer than ten observations are left out. Returns the figure.
        """
        from moestat._report import plots

        spec, rows, layout, theta = self._with_rows("plot_calibration()")
        points = prediction.calibration_points(spec, rows, layout, theta, check_count("bins", bins))
        return plots.calibration(points, spec.response_name, ax)

    # Saving

    def remove_data(self) -> None:
        """Forget the fitting rows. `summary`, tests and `predict` on new rows still work.

        The model that was fitted, and other results made from it, keep theirs.
        """
        self.model, self._clusters = self.model._copy(self.n_experts, None), None

    @public
    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or a binary file.

        An earlier file at the path stays whole if the save fails. ``remove_data=True``
        leaves the fitting rows out of the file, and these results as they are.
        """
        results = self
        if check_flag("remove_data", remove_data):
            results = self.model._results(self._fit, None)
            results.remove_data()
        save(results, fname)

    @classmethod
    @public
    def load(cls, fname: Any, functions: Mapping[str, Any] | None = None) -> "SGMLMoEResults":
        """Read results that `save` wrote. See `moestat.load`."""
        return load_as(cls, fname, functions)
