"""The part of the results that explains the experts: summaries, profiles, tables and plots."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.derived import DistalOutcomes
from moestat._api.results.estimates import Estimates
from moestat._inference.distal import distal_means
from moestat._inference.effects.curves import probability_curves
from moestat._inference.profiles import profiles
from moestat._inference.wald_tests import equality_tests
from moestat._report.coefficients import chosen_cells, coefficient_cells, expert_table, meaning
from moestat._report.derived import renamed_means
from moestat._report.estimate_table import EstimateTable, Style
from moestat._report.fit_summary import summarise, summarise_flat
from moestat._report.renaming import Rename, labels_of, renamed_curves, renamed_profiles
from moestat._report.summary_tables import Summary
from moestat._utils.arguments import check_flag, public

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Tables(Estimates):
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

    @public
    def profiles(self, variables: Any = None, *, rename: Rename = None) -> pd.DataFrame:
        """Who is in each expert, and how they behave.

        Each figure is a mean over the fitting rows, weighted by their posterior probability
        of belonging to the expert, and by any weights of the model. With groups, a variable
        that never changes within a group counts each group once. In choice data, an attribute
        is described by its value in the chosen alternative.

        These means pull the experts together on a variable that is not in the model.
        `distal_outcomes` corrects that, and gives errors and tests.

        Parameters
        ----------
        variables : list of str, DataFrame or dict, optional
            Any columns of the model's data; by default those that it uses. ``"C(name)"``
            takes a number as levels. Columns from elsewhere can be given as a frame or a
            dict, with the rows of the model's data, or indexed by case or group.
        rename : dict or function, optional
            New names for experts, variables, levels and classes, as for `table`.

        Returns
        -------
        DataFrame
            A column per expert, and ``overall``. The rows are the ``share``; the expert's
            probability of each class; and a number's mean, or each level's share, among the
            rows that have a value. The share of missing values follows, if there are any.

        Examples
        --------
        >>> truth = MixingMeasure([[0, 0], [-1, 4]], [[[0, 0], [3, 2]], [[0, 0], [-3, 2]]])
        >>> res = SGMLMoE.from_formula("y ~ x1", simulate(truth, 2000), 2).fit(truth)
        >>> res.profiles().index.tolist()
        ['share', 'P(y = 0)', 'P(y = 1)', 'x1']
        """
        with self._names(rename) as names:
            frame = profiles(self._plain, variables)
            return self._noted(renamed_profiles(frame, self._plain.spec.class_index, names))

    @public
    def distal_outcomes(self, variables: Any, *, rename: Rename = None) -> DistalOutcomes:
        """Each expert's mean, or shares of levels, of variables that are not in the model.

        The figures are corrected for misclassification by the BCH method with proportional
        assignment: a weighted regression of the variable on the responsibilities. It assumes
        that, within an expert, the variable is unrelated to the model's responses and
        covariates. The errors are sandwich errors, under the fit's weights, groups and
        clusters, with the uncertainty of the responsibilities added by the delta method.

        With groups, a variable that never changes within a group counts each group once. Rows
        with no value are left out, and the share of them is reported as a further variable.
        It warns of a variable that the model uses, and of a relative entropy below 0.5.

        Parameters
        ----------
        variables : list of str, DataFrame or dict
            As for `profiles`. Loaded results keep only the model's own columns, so give them
            a frame or a dict.
        rename : dict or function, optional
            New names for variables, levels and experts, as for `table`.

        Returns
        -------
        DistalOutcomes
            It has ``means``, ``bse`` and ``pvalues``, and prints as a table.

        Examples
        --------
        >>> truth = MixingMeasure([[0, 0], [-1, 4]], [[[0, 0], [3, 2]], [[0, 0], [-3, 2]]])
        >>> data = simulate(truth, 2000).assign(wave=["first", "second"] * 1000)
        >>> res = SGMLMoE.from_formula("y ~ x1", data, 2).fit(truth)
        >>> res.distal_outcomes(["wave"]).means.index.tolist()
        ['wave[first]', 'wave[second]']
        """
        with self._names(rename) as names:
            found = distal_means(self._plain, variables, sorted(labels_of(self._plain)))
            return self._derived(DistalOutcomes, renamed_means(found, names))

    @public
    def equality_tests(self, *, rename: Rename = None) -> pd.DataFrame:
        """Test whether each of the experts' terms differs between them.

        Each is a Wald test, under the fit's covariance, that all the term's coefficients are
        the same in every expert. It takes the number of experts as right, and so cannot show
        that there is more than one. With ``alpha="evidence"`` the differences are shrunk
        towards zero, so the p-values are approximate and tend to be too large.

        Parameters
        ----------
        rename : dict or function, optional
            New names for the terms, as for `table`.

        Returns
        -------
        DataFrame
            A row per term, with the chi-squared ``statistic``, ``df`` and ``pvalue``. With
            `use_t` the statistic is F, and ``df_denom`` follows. Where the model settles the
            question, ``df`` is 0 and the rest NaN: with one expert, for a shared term, and
            where ``fixed=`` gives two experts different values.

        Examples
        --------
        >>> truth = MixingMeasure([[0, 0], [-1, 4]], [[[0, 0], [3, 2]], [[0, 0], [-3, 2]]])
        >>> res = SGMLMoE.from_formula("y ~ x1", simulate(truth, 2000), 2).fit(truth)
        >>> res.equality_tests()["df"].to_dict()
        {'Intercept': 1, 'x1': 1}
        """
        with self._names(rename) as names:
            return self._noted(equality_tests(self._plain).rename(index=names.column))

    @public
    def table(
        self,
        *,
        digits: int | None = None,
        stars: bool | Sequence[float] = True,
        below: str | None = "se",
        alpha: float = 0.05,
        rename: Rename = None,
        which: str = "all",
        terms: Sequence[str] | None = None,
        statistics: Sequence[str] | None = None,
        title: str | None = None,
        notes: bool = True,
        equality: bool = False,
    ) -> EstimateTable:
        """The experts side by side, with errors beneath and fit statistics at the foot.

        Parameters
        ----------
        digits : int, optional
            Decimal places. By default 3, or more where the errors need them.
        stars : bool or list of float
            The p-values below which an estimate gains a star. True is ``(0.1, 0.05, 0.01)``.
        below : {"se", "z", "pvalue", "ci"} or None
            What stands beneath each estimate.
        alpha : float
            One minus the level of the intervals, for ``below="ci"``.
        rename : dict or function, optional
            New names for variables, levels, terms, classes, experts or any other label, as
            in ``{"age": "Age (years)", "expert1": "Loyalists"}``. They are written as text.
        which : {"all", "expert", "gate"}
            Whose coefficients to show.
        terms : list of str, optional
            The terms to show; by default all.
        statistics : list of str, optional
            The foot, from ``share``, ``nobs``, ``n_groups``, ``n_params``, ``llf``,
            ``llnull``, ``prsquared``, ``log_evidence``, ``relative_entropy`` and criteria such
            as ``bic``. One that the fit does not have is left out.
        title : str, optional
            The caption. That of a fit with ``alpha="evidence"`` gains "(shrunk estimates)".
        notes : bool
            False leaves out the key, and the summary's notes on the fit.
        equality : bool
            Add a column with each term's p-value from `equality_tests`, if there are experts
            to compare.

        Returns
        -------
        EstimateTable
            It has ``as_latex``, ``as_html``, ``as_markdown``, ``as_csv`` and ``to_frame``.
        """
        fit, style = self._plain, Style.checked(digits, stars, below, alpha, title, notes)
        pvalues = self.equality_tests()["pvalue"] if check_flag("equality", equality) else None
        with self._names(rename, lenient=True) as names:
            cells = chosen_cells(coefficient_cells(fit, alpha, names), which, terms)
            return expert_table(fit, cells, style, names, statistics, pvalues)

    def _repr_html_(self) -> str:
        return self.table().as_html()

    @public
    def plot_coefficients(
        self,
        which: str = "expert",
        ax: "Axes | None" = None,
        *,
        terms: Sequence[str] | None = None,
        alpha: float = 0.05,
        rename: Rename = None,
    ) -> "Figure":
        """Draw each expert's coefficients with their intervals, and return the figure.

        Parameters
        ----------
        which : {"expert", "gate", "all"}
            Whose coefficients to draw.
        ax : matplotlib Axes, optional
            Where to draw.
        terms : list of str, optional
            The terms to draw; by default all but ``Intercept``, which would often dwarf the
            rest. They share one axis, so choose terms on like scales.
        alpha : float
            One minus the level of the intervals.
        rename : dict or function, optional
            As for `table`.
        """
        from moestat._report import plots

        with self._names(rename, lenient=True) as names:
            cells = chosen_cells(coefficient_cells(self._plain, alpha, names), which, terms)
            if terms is None and not cells["constant"].all():
                cells = cells[~cells["constant"]]
            said = list(meaning(self._plain, cells, names).values())
        label = f"{'coefficient' if said[1:] else said[0]}, with {100 * (1 - alpha):g}% interval"
        return plots.coefficients(cells, names.experts(self.n_experts), label, ax)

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

    @public
    def plot_history(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the objective at each step of the winning run, and return the figure."""
        from moestat._report import plots

        return plots.history(self._plain.history, ax)
