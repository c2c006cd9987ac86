"""Marginal effects."""

from collections.abc import Sequence

import pandas as pd

from moestat._api.handle import Displayed, Field, Handle, Renamable
from moestat._inference.effects.marginal_effects import Effects
from moestat._inference.intervals import z_and_p
from moestat._report.estimate_table import EstimateTable, Style
from moestat._report.inference import effects_table, summarise_effects
from moestat._report.renaming import Rename
from moestat._report.shrinkage import noted
from moestat._report.summary_tables import Summary
from moestat._utils.arguments import public
from moestat._utils.typing import Array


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
