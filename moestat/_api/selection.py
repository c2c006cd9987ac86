"""A choice of the number of experts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.handle import Displayed, Field, Handle, unwrap, wrap, wrap_as
from moestat._api.measure import Dendrogram
from moestat._fitting.fit import Fit
from moestat._report.notes import warn_about
from moestat._report.selection import by_scale, marks_of, summarise_selection, with_selection_notes
from moestat._report.summary_tables import Summary
from moestat._selection.selected import SelectedModel
from moestat._utils import progress
from moestat._utils.arguments import check_count, check_flag, check_rng, public
from moestat._utils.errors import InputError
from moestat._utils.parallel import check_n_jobs
from moestat._utils.typing import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Selection(Displayed, Handle[SelectedModel], holds=SelectedModel):
    """A choice of the number of experts, from `select_experts` or `sweep`.

    Attributes
    ----------
    n_experts : int
        The number chosen.
    results : SGMLMoEResults
        The fit at that number.
    criterion : str
        The criterion that chose.
    table : DataFrame
        A row per number of experts. ``llf``, ``n_params``, ``aic``, ``bic``, ``caic``, ``icl``,
        ``relative_entropy`` and ``smallest_share`` are those of the unshrunk fits, which
        ``results_at(k, shrunk=False)`` returns. ``is_bound`` marks a row whose ``llf`` is only a
        lower bound on the maximum. ``height``, ``dsc`` and ``dsc_scaled`` come from `dendrogram`,
        and ``dsc_likelihood`` from merging the same fit by likelihood.
        ``log_evidence``, and ``evidence`` which is -2 times it, are there if fits with a learnt
        penalty were made, as they always are by `SGMLMoE.select_experts`. Cross-validation adds
        ``cv``, the held-out log loss per observation, and ``cv_se``, the standard error of its
        difference from the lowest.
    path : str
        ``"grown"``, ``"refitted"``, ``"merged"`` or ``"sweep"``.
    """

    criterion = Field[str]()
    table = Field[pd.DataFrame]()
    path = Field[str]()

    @cached_property
    def results(self) -> Any:
        return wrap(self._plain.fit)

    def _to_save(self) -> SelectedModel:
        """If the user has removed the rows from `results`, they are left out of the file too."""
        fit, logit = unwrap(self.results), self._plain.one_logit
        if fit.model.data is None and (logit or self._plain.logit_lag):
            logit = self._plain.logit_on_all_rows
            logit = logit._replace(fit=logit.fit.without_rows())
        return replace(self._plain, fit=fit, one_logit=logit)

    @property
    def n_experts(self) -> int:
        return self._plain.fit.n_experts

    @property
    def choices(self) -> pd.Series:
        """Each criterion's choice. DSC has none unless a row has two or more experts."""
        return self._plain.by_criterion

    def _display(self) -> Summary:
        return self.summary()

    @property
    def dendrogram(self) -> Dendrogram:
        """The tree behind the DSC columns. From `SGMLMoE.select_experts`, a firm over-fit's."""
        if self._plain.tree is None:
            raise InputError("This selection was saved without its dendrogram. Select again.")
        return wrap_as(Dendrogram, self._plain.tree)

    @cached_property
    @public
    def one_logit(self) -> Any:
        """The results of the best single logit: see `SGMLMoEResults.one_logit`.

        On large data, one that was far behind on a subsample is fitted to all rows only now.
        """
        return self._results_of(self._plain.logit_on_all_rows.fit)

    def _results_of(self, fit: Fit) -> Any:
        results = self.results
        return wrap_as(type(results), fit, model=wrap_as(type(results.model), fit.model))

    @public
    def results_at(
        self, k: int, *, shrunk: bool | None = None, rng: Seed = 0, n_jobs: int | None = None
    ) -> Any:
        """Full results for any row of `table`.

        The unshrunk fit is the one in that row. A shrunk fit, or a row that was stopped early
        on large data, is searched for now, and may be better than its row.

        Parameters
        ----------
        k : int
            The number of experts.
        shrunk : bool, optional
            Whether to give the fit with ``alpha="evidence"``; by default, as for `results`.
        rng, n_jobs
            As for `SGMLMoE.fit`.
        """
        selected, k = self._plain, check_count("k", k)
        shrunk = selected.is_shrunk if shrunk is None else check_flag("shrunk", shrunk)
        if k == self.n_experts and shrunk == selected.is_shrunk:
            return self.results
        with progress.shown("results_at"):
            fit = self._plain.fit_at(k, shrunk, check_rng(rng), check_n_jobs(n_jobs))
        if not fit.is_merged:
            warn_about(fit)
        return self._results_of(with_selection_notes(fit, selected))

    def summary(self) -> Summary:
        """The table's main columns, with a row for one logit and a star on each choice."""
        return summarise_selection(self._plain)

    @public
    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """Draw the criteria in their own units, with a ring on each choice, and bars for CV.

        Criteria on one scale share a panel, and the one that chose comes first. Given one
        ``ax``, only that panel is drawn. A dashed line is the BIC of `one_logit`. Returns the
        figure.
        """
        from moestat._report import plots

        return plots.criteria(by_scale(self._plain), *marks_of(self._plain), ax)
