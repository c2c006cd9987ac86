"""The results of a fit, with the methods that merge, select, resample and save."""

import copy
import pickle
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.derived import BootstrapResults, LikelihoodRatioTest
from moestat._api.handle import load, wrap_as
from moestat._api.measure import (
    Dendrogram,
    DiagnosticFrame,
    MixingMeasure,
    voronoi_diagnostics,
    voronoi_loss,
)
from moestat._api.results.predictions import Predictions
from moestat._api.results.tables import Tables
from moestat._api.selection import Selection
from moestat._fitting.fit import Fit
from moestat._inference.bootstrap import bootstrap, bootstrap_lrtest
from moestat._report.notes import warn_about
from moestat._report.renaming import labels_of
from moestat._report.selection import (
    UNRELIABLE_DSC,
    warn_about_dsc,
    warn_about_selection,
    with_selection_notes,
)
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
from moestat._utils.arguments import check_flag, check_min_share, check_rng, public
from moestat._utils.errors import InputError
from moestat._utils.typing import Seed

if TYPE_CHECKING:
    pass


class SGMLMoEResults(Tables, Predictions, holds=Fit):
    """A fitted mixture of experts, as `SGMLMoE.fit` returns it."""

    def __init__(self) -> None:
        raise TypeError("Results come from SGMLMoE.fit() or moestat.load().")

    def __repr__(self) -> str:
        return f"<SGMLMoEResults: n_experts={self.n_experts}, nobs={self.nobs}, llf={self.llf:.2f}>"

    # Prediction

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
