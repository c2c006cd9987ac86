"""Results that are computed from a fit: predictions, effects, outside means and bootstraps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from moestat._api.handle import Displayed, Field, Handle, P, Renamable
from moestat._inference.bootstrap import Draws, RatioTest
from moestat._inference.delta import z_and_p
from moestat._inference.distal import DistalMeans
from moestat._inference.effects.marginal_effects import Effects
from moestat._inference.prediction import Predicted
from moestat._report.derived import (
    distal_table,
    effects_table,
    renamed_means,
    summarise_distal,
    summarise_draws,
    summarise_effects,
    summarise_ratio_test,
)
from moestat._report.displays import show_prediction
from moestat._report.estimate_table import EstimateTable, Style
from moestat._report.renaming import Rename, Renamer
from moestat._report.shrinkage import noted
from moestat._report.summary_tables import Summary
from moestat._utils.arguments import public
from moestat._utils.typing import Array


class Prediction(Displayed, Handle[Predicted], holds=Predicted):
    """Probabilities with delta-method errors, from `SGMLMoEResults.get_prediction`.

    Attributes
    ----------
    predicted, se : DataFrame
        A row per observation, and the columns that `SGMLMoEResults.predict` gives.
    """

    predicted = Field[pd.DataFrame]()
    se = Field[pd.DataFrame]()

    def __init__(self, predicted: pd.DataFrame, se: pd.DataFrame) -> None:
        self._plain = Predicted(predicted, se)

    @public
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits inside [0, 1], under the columns ``("lower" or "upper", class)``."""
        limits = self._plain.limits(alpha)
        frames = [pd.DataFrame(limit, self.se.index, self.se.columns) for limit in limits]
        return noted(pd.concat(frames, axis=1, keys=["lower", "upper"]), self._plain)

    @public
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per observation and class: ``predicted``, ``se``, ``ci_lower``, ``ci_upper``."""
        values, errors = self.predicted.to_numpy().ravel(), self.se.to_numpy().ravel()
        low, high = (limit.ravel() for limit in self._plain.limits(alpha))
        rows, classes = self.se.index, self.se.columns
        frame = pd.DataFrame(
            {"predicted": values, "se": errors, "ci_lower": low, "ci_upper": high},
            index=rows.repeat(len(classes)),
        )
        inner = classes[np.tile(np.arange(len(classes)), len(rows))]
        levels = [inner.get_level_values(i) for i in range(inner.nlevels)]
        return noted(frame.set_index(levels, append=True), self._plain)

    def _display(self) -> Summary:
        return show_prediction(self._plain)


class MarginalEffects(Renamable, Displayed, Handle[Effects], holds=Effects):
    """Effects on probabilities, from `SGMLMoEResults.get_margeff`.

    Attributes
    ----------
    margeff, margeff_se : DataFrame
        The effects and their delta-method errors: a row per variable (or per level of a
        factor, against its base), and the columns that `SGMLMoEResults.predict` gives.
        NaN where a variable has no effect; `summary` says why.
    """

    margeff = Field[pd.DataFrame]()
    margeff_se = Field[pd.DataFrame]()

    def __init__(
        self, margeff: pd.DataFrame, margeff_se: pd.DataFrame, where: str, notes: list[str]
    ) -> None:
        self._plain = Effects(margeff, margeff_se, where, notes)

    def _like(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.margeff.index, self.margeff.columns)

    @property
    def tvalues(self) -> pd.DataFrame:
        """The z statistics."""
        return self._like(z_and_p(self.margeff.to_numpy(), self.margeff_se.to_numpy())[0])

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values."""
        return self._like(z_and_p(self.margeff.to_numpy(), self.margeff_se.to_numpy())[1])

    @public
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits, with the rows of `summary_frame`."""
        return self.summary_frame(alpha).iloc[:, -2:]

    @public
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per class and variable, with the columns that statsmodels gives."""
        return noted(self._plain.frame(alpha), self._plain)

    @public
    def summary(self, alpha: float = 0.05, *, rename: Rename = None) -> Summary:
        """The effects as a table to print or export. ``rename`` is as for `table`."""
        with self._names(rename) as names:
            return summarise_effects(self._plain, alpha, names)

    @public
    def table(
        self,
        *,
        digits: int | None = None,
        stars: bool | Sequence[float] = True,
        below: str | None = "se",
        alpha: float = 0.05,
        rename: Rename = None,
        title: str | None = None,
        notes: bool = True,
    ) -> EstimateTable:
        """The effects side by side, a column per class or expert, with errors beneath.

        The options are those of `SGMLMoEResults.table`.
        """
        style = Style.checked(digits, stars, below, alpha, title, notes)
        with self._names(rename, lenient=True) as names:
            return effects_table(self._plain, style, names)

    def _display(self) -> Summary:
        return self.table()


class DistalOutcomes(Displayed, Handle[DistalMeans], holds=DistalMeans):
    """Each expert's means of outside variables, from `SGMLMoEResults.distal_outcomes`."""

    def _noted(self, frame: pd.DataFrame) -> pd.DataFrame:
        return noted(frame.copy(), self._plain)

    @property
    def means(self) -> pd.DataFrame:
        """A row for each number or level, and a column for each expert and ``overall``."""
        return self._noted(self._plain.means)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `means`, which include the uncertainty of the fit."""
        return self._noted(self._plain.bse)

    @property
    def tests(self) -> pd.DataFrame:
        """For each variable, the Wald test that all experts have the same mean or shares.

        The columns are the chi-squared ``statistic``, ``df`` and ``pvalue``. With one expert,
        or a variable that is constant, ``df`` is 0 and the rest NaN.
        """
        return self._noted(self._plain.tests)

    @property
    def pvalues(self) -> pd.Series:
        """The p-values of `tests`: one for each variable, over all its levels."""
        return self.tests["pvalue"]

    @public
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per variable and expert: ``mean``, ``se``, ``ci_lower``, ``ci_upper``."""
        return self._noted(self._plain.frame(alpha))

    @public
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits, with the rows of `summary_frame`."""
        return self.summary_frame(alpha).iloc[:, -2:]

    @public
    def summary(self, alpha: float = 0.05, *, rename: Rename = None) -> Summary:
        """The means with their intervals, and the tests, to print or export.

        ``rename`` is as for `SGMLMoEResults.table`.
        """
        with Renamer(rename, self._plain.labels) as names:
            return summarise_distal(renamed_means(self._plain, names), alpha)

    @public
    def table(
        self,
        *,
        digits: int | None = None,
        below: str | None = "se",
        alpha: float = 0.05,
        rename: Rename = None,
        title: str | None = None,
        notes: bool = True,
    ) -> EstimateTable:
        """The experts side by side, with errors beneath and the p-values of `tests` beside.

        The options are those of `SGMLMoEResults.table`.
        """
        style = Style.checked(digits, False, below, alpha, title, notes)
        with Renamer(rename, self._plain.labels) as names:
            return distal_table(self._plain, style, names)

    def _display(self) -> Summary:
        return self.table()


class _Draws(Displayed, Handle[P]):
    n_draws = Field[int]()
    failures = Field[dict[str, int]]()

    @property
    def n_failed(self) -> int:
        """The number of draws that were left out."""
        return sum(self.failures.values())

    def _display(self) -> Summary:
        return self.summary()

    def summary(self) -> Summary:
        raise NotImplementedError


class BootstrapResults(Renamable, _Draws[Draws], holds=Draws):
    """Refits on bootstrap samples, from `SGMLMoEResults.bootstrap`.

    Attributes
    ----------
    params : Series
        The original estimates.
    draws, shares : DataFrame
        The parameters and expert shares of each draw that succeeded, aligned to the fit.
    kind : str
        ``"parametric"``, ``"rows"``, ``"groups"`` or ``"clusters"``.
    n_draws : int
        The number of draws made, failures included.
    n_penalised : int
        How many draws separated and fell back on the ridge, where the fit did not.
    failures : dict
        The number of failed draws, by reason.
    """

    params = Field[pd.Series]()
    draws = Field[pd.DataFrame]()
    shares = Field[pd.DataFrame]()
    n_penalised = Field[int]()

    @property
    def kind(self) -> str:
        return self._plain.scheme

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self._plain.errors

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the draws."""
        return self._plain.centred.cov()

    @public
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, in the columns 0 and 1."""
        return noted(self._plain.intervals(alpha), self._plain)

    @public
    def summary(self, alpha: float = 0.05, *, rename: Rename = None) -> Summary:
        """The estimates with their bootstrap bias, errors and percentile intervals.

        ``rename`` is as for `SGMLMoEResults.table`.
        """
        with self._names(rename) as names:
            return summarise_draws(self._plain, alpha, names)


class LikelihoodRatioTest(_Draws[RatioTest], holds=RatioTest):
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

    n_experts = Field[int]()
    statistic = Field[float]()
    draws = Field[Array]()

    @property
    def pvalue(self) -> float:
        """``(1 + draws at or above the statistic) / (1 + draws)``."""
        return self._plain.pvalue

    def summary(self) -> Summary:
        """The test as a table to print or export."""
        return summarise_ratio_test(self._plain)
