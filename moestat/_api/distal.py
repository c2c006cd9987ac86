"""The experts' means of variables outside the model."""

import pandas as pd

from moestat._api.handle import Displayed, Handle
from moestat._inference.distal import DistalMeans
from moestat._report.distal import distal_table, renamed_means, summarise_distal
from moestat._report.estimate_table import EstimateTable, Style
from moestat._report.renaming import Rename, Renamer
from moestat._report.shrinkage import noted
from moestat._report.summary_tables import Summary
from moestat._utils.arguments import public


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
