"""The outcomes of the two bootstraps."""

import pandas as pd

from moestat._api.handle import Displayed, Field, Handle, P, Renamable
from moestat._inference.bootstrap import Draws, RatioTest
from moestat._report.inference import summarise_draws, summarise_ratio_test
from moestat._report.renaming import Rename
from moestat._report.shrinkage import noted
from moestat._report.summary_tables import Summary
from moestat._utils.arguments import public
from moestat._utils.typing import Array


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
