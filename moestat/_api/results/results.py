"""The results of a fit. Each method hands its work to the module that owns it."""

import copy
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.bootstrap import BootstrapResults, LikelihoodRatioTest
from moestat._api.dendrogram import Dendrogram
from moestat._api.frames import DiagnosticFrame
from moestat._api.handle import load, wrap_as
from moestat._api.marginal_effects import MarginalEffects
from moestat._api.measure import MixingMeasure
from moestat._api.prediction import Prediction
from moestat._api.results.goodness_of_fit import GoodnessOfFit
from moestat._api.results.scenarios import Scenarios
from moestat._api.results.tables_and_profiles import TablesAndProfiles
from moestat._api.results.validation import Validation
from moestat._api.results.willingness_to_pay import WillingnessToPay
from moestat._api.selection import Selection
from moestat._api.voronoi import voronoi_diagnostics, voronoi_loss
from moestat._fitting.fit import Fit
from moestat._inference import prediction
from moestat._inference.averages import average_prediction
from moestat._inference.bootstrap import bootstrap, bootstrap_lrtest
from moestat._inference.effects.curves import probability_curves
from moestat._inference.effects.elasticities import METHODS, Scale
from moestat._inference.effects.marginal_effects import marginal_effects
from moestat._model.new_data import NewData
from moestat._report.fit_summary import summarise, summarise_flat
from moestat._report.notes import warn_about
from moestat._report.renaming import Rename, labels_of, renamed_curves
from moestat._report.selection_notes import (
    UNRELIABLE_DSC,
    warn_about_dsc,
    warn_about_selection,
    with_selection_notes,
)
from moestat._report.summary_tables import Summary
from moestat._selection import merging
from moestat._selection.select import (
    check_criterion,
    select_by_merging,
    select_by_refitting,
    with_one_logit,
)
from moestat._selection.selected import SelectedModel
from moestat._simulation.frames import simulate_fit
from moestat._storage import files
from moestat._utils import progress
from moestat._utils.arguments import check_flag, check_min_share, check_option, check_rng, public
from moestat._utils.errors import InputError
from moestat._utils.typing import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SGMLMoEResults(
    TablesAndProfiles, GoodnessOfFit, Validation, Scenarios, WillingnessToPay, holds=Fit
):
    """A fitted mixture of experts, as `SGMLMoE.fit` returns it."""

    def __init__(self) -> None:
        raise TypeError("Results come from SGMLMoE.fit() or moestat.load().")

    def __repr__(self) -> str:
        return f"<SGMLMoEResults: n_experts={self.n_experts}, nobs={self.nobs}, llf={self.llf:.2f}>"

    @public
    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        yname_list: Sequence[str] | None = None,
        rename: Rename = None,
    ) -> Summary:
        """A header, the gate's table, a table per expert, and notes on any trouble.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        title, yname : str, optional
            Another title, and another name for the response.
        xname, yname_list : list of str, optional
            A name for each of the experts' columns, and a heading for each class that has
            coefficients.
        rename : dict or function, optional
            New names for experts, variables, levels and classes, as for `table`.
        """
        with self._names(rename) as names:
            return summarise(self._plain, alpha, title, yname, xname, yname_list, names)

    @public
    def summary2(
        self,
        alpha: float = 0.05,
        float_format: str | None = None,
        *,
        title: str | None = None,
        yname: str | None = None,
        rename: Rename = None,
    ) -> Summary:
        """The header and one table of all parameters, whose ``tables`` are DataFrames.

        Parameters
        ----------
        alpha, title, yname, rename
            As for `summary`.
        float_format : str, optional
            A format such as ``"%.2f"`` for every number of that table.
        """
        with self._names(rename) as names:
            return summarise_flat(self._plain, alpha, float_format, title, yname, names)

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
        available: Any = None,
        transform: bool = True,
        linear: bool | None = None,
        history: Any = None,
    ) -> Any:
        """Predict for new rows, or for the fitting rows.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array, optional
            The new rows. One with a missing value gets NaN. A selected model takes long
            data, and gives a row for each case.
        which : str
            ``"prob"``: each class's probability. ``"label"``: the likeliest class.
            ``"gate"``: each expert's probability. ``"expert"``: the class probabilities
            within each expert. ``"posterior"``: each expert's probability given the
            response too, which the new rows must then hold. ``"linear"``: each class's
            log odds against the reference class. ``"var"``: ``p (1 - p)`` for each class.
        exog_gate : array_like, optional
            The gate's new rows, for a model made from arrays with ``exog_gate``.
        endog, groups : array_like, optional
            For ``"posterior"``: the responses and groups, if ``exog`` does not hold them.
            ``history`` needs the groups too.
        available : dict or table, optional
            As for the model, if ``exog`` does not hold those columns.
        transform : bool
            False takes ``exog`` and ``exog_gate`` as a formula's design matrices.
        linear : bool, optional
            statsmodels' older spelling of ``which="linear"``.
        history : True, DataFrame or dict, optional
            Earlier responses of the groups, which tell of their experts. True takes the
            fitting rows, and a frame needs the model's variables, response and groups. For
            arrays, pass a dict of ``exog``, ``endog``, ``groups`` and any ``exog_gate``,
            ``available`` or ``weights``. A group with no history gets the gate.
            ``"gate"`` is then each expert's probability given the history, ``"posterior"``
            uses the new responses as well, and ``"expert"`` is unchanged.

        Returns
        -------
        DataFrame or Series
            With the index of the new rows.
        """
        fit, given = self._plain, NewData(exog, exog_gate, available, endog, groups)
        return prediction.predict_rows(
            fit.model, fit.params, given, which, transform, linear, history
        )

    @public
    def get_prediction(
        self,
        exog: Any = None,
        which: str = "prob",
        *,
        exog_gate: Any = None,
        available: Any = None,
        history: Any = None,
        groups: Any = None,
        average: bool = False,
        agg_weights: Any = None,
    ) -> Prediction:
        """Probabilities, as from `predict`, with errors and intervals.

        Parameters
        ----------
        exog, exog_gate, available, history, groups
            As for `predict`.
        which : {"prob", "gate", "expert"}
            The probabilities of the classes, of the experts, or of the classes within each
            expert.
        average : bool
            Give one row: the weighted mean over the cases, such as the market shares. Cases
            with a missing value are left out, with an `AverageWarning`.
        agg_weights : str, array_like or 1, optional
            The weights of that mean, as a column's name or a value for each row; 1 counts all
            cases equally. They are scaled to sum to 1. By default they are the model's own
            weights, read from the same column of ``exog``. If it has none, the cases count
            equally, with an `AverageWarning`.
        """
        given = NewData(exog, exog_gate, available, groups=groups)
        if check_flag("average", average):
            found = average_prediction(self._plain, given, which, agg_weights, history)
        elif agg_weights is not None:
            raise InputError("agg_weights= weights an average, so pass average=True too.")
        else:
            found = prediction.get_prediction(self._plain, given, which, history)
        return self._derived(Prediction, found)

    @property
    @public
    def responsibilities(self) -> pd.DataFrame:
        """Each expert's posterior probability: a row per observation, or per group."""
        return prediction.responsibilities(self._plain)

    @public
    def shares_conf_int(self, alpha: float = 0.05, *, rename: Rename = None) -> pd.DataFrame:
        """The mean gate probabilities, with errors and intervals, the covariates held fixed.

        They equal `shares` unless the gate's intercepts are fixed or penalised. ``rename``
        names the experts, as for `table`.
        """
        return self._renamed(prediction.share_table(self._plain, alpha), rename)

    @public
    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        *,
        variables: Sequence[str] | None = None,
        which: str = "prob",
        aggregate: bool = False,
    ) -> MarginalEffects:
        """The effect of each variable on the class probabilities, through gate and experts.

        A numeric variable gets a slope, through every term it appears in. A factor, or a
        number that enters only by steps, gets the change from its base level to each other.
        An `EffectWarning` names any variable with a kink, a jump or no effect at all. In
        selected data an attribute has a row for each alternative, such as ``car.price``, which
        holds its own and cross effects.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"} or dict
            Average the effects over the rows, or take them where each numeric variable
            has that value and each factor's levels have their shares. A dict is short
            for ``atexog``.
        method : {"dydx", "eyex", "dyex", "eydx"}
            ``"eyex"`` gives elasticities. An ``e`` takes the log of the probability (``y``) or
            of the variable (``x``). A factor's levels have no log, and keep their changes.
        atexog : dict, optional
            Variables to hold at given values, as in ``{"age": 40}``.
        dummy : bool
            Treat numeric variables that are all 0 or 1 as factors.
        variables : list of str, optional
            The variables to report; by default all.
        which : {"prob", "gate", "expert"}
            ``"gate"`` gives the effects on each expert's probability, with every group
            counted once. ``"expert"`` gives those on the class probabilities within each
            expert, as if it had all the rows.
        aggregate : bool
            For ``"eyex"`` and ``"eydx"``: the effect on the log of the mean probability, which
            is a market share, rather than the mean of the effects on each row's.
        """
        scale = Scale(check_option("method", method, METHODS), check_flag("aggregate", aggregate))
        dummy = check_flag("dummy", dummy)
        effects = marginal_effects(self._plain, at, atexog, dummy, variables, which, scale)
        return self._derived(MarginalEffects, effects)

    # The mixing measure, and the number of experts

    @cached_property
    def mixing_measure(self) -> MixingMeasure:
        """The fitted mixing measure, in the user's units."""
        return wrap_as(MixingMeasure, self._plain.measure())

    @public
    def voronoi_loss(self, truth: Any, kind: str = "D_V") -> float:
        """`moestat.voronoi_loss` of the fitted measure against ``truth``."""
        return voronoi_loss(self.mixing_measure, truth, kind)

    @public
    def voronoi_diagnostics(self, truth: Any = None) -> DiagnosticFrame:
        """`moestat.voronoi_diagnostics` of the fitted measure: a row per Voronoi cell.

        With no ``truth``, the cells are those of the model that `select_experts` chooses,
        and both measures are taken on standardised columns.
        """
        if truth is not None:
            return voronoi_diagnostics(self.mixing_measure, truth)
        with progress.shown("voronoi_diagnostics"):
            chosen = select_by_refitting(self._plain, "bic", None, True, 0.0, check_rng(0)).fit
        return voronoi_diagnostics(self._plain.measure(True), chosen.measure(True))

    @public
    def dendrogram(self, standardize: bool = True, *, merge: str = "distance") -> Dendrogram:
        """The chain of merges from this fit down to one expert.

        Parameters
        ----------
        standardize : bool
            Take distances on standardised columns, so that they ignore your units.
        merge : {"distance", "likelihood"}
            ``"distance"`` is the paper's rule: join the two experts whose coefficients are
            nearest. ``"likelihood"`` makes the merge or deletion that costs the least
            likelihood, and lets the other experts adjust. Its heights are the mean
            log-likelihood lost. It needs the fitting rows, and no distances.
        """
        with progress.shown("dendrogram"):
            path = merging.Merging.of(self._plain, check_flag("standardize", standardize), merge)
        return wrap_as(Dendrogram, path.tree, _fit_labels=labels_of(self._plain))

    @public
    def dsc_path(
        self, weight: float | None = None, standardize: bool = True, *, merge: str = "distance"
    ) -> DiagnosticFrame:
        """The criteria along the merge path, with no refit.

        From the data alone they need a fit with ``alpha="firm"``. Any other table says so in
        ``attrs["note"]`` and, unless the fit was given its start, in a `SelectionWarning`.

        Parameters
        ----------
        weight : float, optional
            The weight on the mean log-likelihood in DSC; by default log N.
        standardize, merge
            As for `dendrogram`. From the data alone, DSC is right far more often with
            ``merge="likelihood"``.

        Returns
        -------
        DiagnosticFrame
            By number of experts: ``height``, ``mean_llf``, ``dsc``, ``dsc_scaled``,
            ``aic``, ``bic`` and ``icl``. One expert has no height, and so no DSC.
        """
        with progress.shown("dsc_path"):
            path = merging.Merging.of(self._plain, check_flag("standardize", standardize), merge)
        table = path.table(self._plain.model.rows("The merge path").sample, weight)
        warn_about_dsc(self._plain)
        return DiagnosticFrame(
            table[["height", "mean_llf", "dsc", "dsc_scaled", "aic", "bic", "icl"]],
            title=f"Criteria along the path of merges by {merge}",
            note="" if merging.is_firm(self._plain) else UNRELIABLE_DSC,
        )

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
            covariance; ``"firm"`` gives way to ``"auto"``. False keeps the barycentres, which
            have no standard errors.
        standardize : bool
            As for `dendrogram`.
        rng : int or Generator
            The seed of the search.
        """
        generator = check_rng(rng) if check_flag("refit", refit) else None
        standardize = check_flag("standardize", standardize)
        with progress.shown("merge_to"):
            fit = merging.merge_to(self._plain, k, standardize, generator)
        if fit is self._plain:
            return self
        if refit:
            warn_about(fit)
        return _results_of(fit, self.model)

    @public
    def select_experts(
        self,
        criterion: str = "bic",
        *,
        refit: bool = True,
        min_share: float | None = None,
        weight: float | None = None,
        standardize: bool = True,
        rng: Seed = 0,
        disp: bool | None = None,
    ) -> Selection:
        """Choose the number of experts from this one over-fitted model.

        Parameters
        ----------
        criterion : {"bic", "caic", "aic", "icl", "evidence", "dsc_likelihood", "dsc", "dsc_scaled"}
            The DSCs are read off this fit's merge paths, and need ``alpha="firm"``. The others
            judge a search for each number of experts, which starts from the merges by
            likelihood. The evidence returns a shrunk fit.
        refit : bool
            False scores every criterion on the paper's path, and returns its merged atoms. With
            ``"dsc_likelihood"`` that is the path of merges by likelihood.
        min_share : float, optional
            A number of experts cannot be chosen if one of them has a smaller share than this.
        weight, standardize
            As for `dsc_path`.
        rng : int or Generator
            The seed of the searches.
        disp : bool, optional
            False hides the progress line.
        """
        check_criterion(criterion, from_data=False)
        standardize = check_flag("standardize", standardize)
        arguments = self._plain, criterion, weight, standardize, check_min_share(min_share)
        with progress.shown("select_experts", disp is None or check_flag("disp", disp)):
            if check_flag("refit", refit):
                selected = with_one_logit(select_by_refitting(*arguments, check_rng(rng)))
            else:
                selected = select_by_merging(*arguments)
        if criterion.startswith("dsc") or not refit:
            warn_about_dsc(self._plain)
        return selection_of(selected, self.model, self if selected.fit is self._plain else None)

    # Simulation and the bootstrap

    @public
    def simulate(self, rng: Seed = 0) -> pd.DataFrame:
        """The fitting rows' variables, with a response drawn from the fit.

        Groups and weights come along as columns. A weighted row is listed once for each
        class that its observations drew, with their count as its weight.
        """
        return simulate_fit(self._plain, check_rng(rng))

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
        kind : {"resample", "parametric", "rows", "groups", "clusters"}
            ``"resample"`` draws whole clusters if the fit has them, else groups, else rows.
            ``"parametric"`` draws responses from the fit.
        rng : int or Generator
            The seed.
        n_jobs : int, optional
            joblib workers. The result is the same for any number.
        disp : bool
            False hides the progress bar.
        """
        draws = bootstrap(self._plain, n_draws, kind, rng, n_jobs, check_flag("disp", disp))
        return self._derived(BootstrapResults, draws)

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
        progress = check_flag("disp", disp)
        test = bootstrap_lrtest(self._plain, n_draws, n_starts, rng, n_jobs, progress)
        return self._derived(LikelihoodRatioTest, test)

    # Plots

    @public
    def plot_history(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the objective at each step of the winning run, and return the figure."""
        from moestat._report import plots

        return plots.history(self._plain.history, ax)

    @public
    def plot_probabilities(
        self,
        variable: str,
        which: str = "prob",
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        alpha: float | None = 0.05,
        limits: tuple[float, float] | None = None,
        atexog: Mapping[str, Any] | None = None,
        rug: bool = True,
        rename: Rename = None,
    ) -> "Figure":
        """Draw probabilities along one variable, with pointwise intervals, and return the figure.

        Each point is the mean over the fitting rows (a sample of 2,000, if there are more)
        with the variable set to that value. A number gets lines with bands, and a factor
        points with bars.

        Parameters
        ----------
        variable : str
            A column that the model uses.
        which : {"prob", "gate", "expert"}
            The probabilities of the classes, of the experts, or of the classes within each
            expert, in a panel for each.
        ax : matplotlib Axes, optional
            Where to draw. ``which="expert"`` also takes one for each expert.
        alpha : float or None
            One minus the level of the intervals. None leaves them out.
        limits : (float, float), optional
            The range of a number; by default that of the data, less any far outliers.
        atexog : dict, optional
            Other variables to hold at given values, as in ``{"age": 40}``.
        rug : bool
            Mark the observed values along the axis.
        rename : dict or function, optional
            New names for experts, variables, levels and classes, as for `table`.
        """
        from moestat._report import plots

        found = probability_curves(self._plain, variable, which, alpha, limits, atexog)
        with self._names(rename) as names:
            found = renamed_curves(found, names)
        return plots.curves(found, which == "gate", check_flag("rug", rug), ax)

    # Saving

    def remove_data(self) -> None:
        """Forget the fitting rows. `summary`, tests and `predict` on new rows still work.

        The model that was fitted, and other results made from it, keep theirs.
        """
        self._plain = self._plain.without_rows()
        self.model = wrap_as(type(self.model), self._plain.model)

    @public
    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or a binary file.

        An earlier file at the path stays whole if the save fails. ``remove_data=True``
        leaves the fitting rows out of the file, and these results as they are.
        """
        results = copy.copy(self)
        if check_flag("remove_data", remove_data):
            results.remove_data()
        files.write(pickle.dumps(results, protocol=4), fname)

    @classmethod
    @public
    def load(cls, fname: Any, functions: Mapping[str, Any] | None = None) -> "SGMLMoEResults":
        """Read results that `save` wrote. See `moestat.load`."""
        value = load(fname, functions)
        if not isinstance(value, cls):
            raise InputError(
                f"The file holds a {type(value).__name__}, not {cls.__name__}. Use moestat.load."
            )
        return value


def _results_of(fit: Fit, like: Any) -> SGMLMoEResults:
    """Results whose model has the class of ``like``, which a user may have derived."""
    return wrap_as(SGMLMoEResults, fit, model=wrap_as(type(like), fit.model))


def selection_of(
    selected: SelectedModel, model: Any, results: SGMLMoEResults | None = None
) -> Selection:
    """Warn about the choice, and about the chosen fit unless the user has its ``results``."""
    if results is None:
        warn_about(selected.fit)
    warn_about_selection(selected)
    fit = with_selection_notes(selected.fit, selected)
    if results is None or fit.selection_notes:
        results = _results_of(fit, model)
    return wrap_as(Selection, replace(selected, fit=fit), results=results)
