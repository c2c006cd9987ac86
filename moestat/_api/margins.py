"""Marginal effects."""

import pandas as pd

from moestat._api.handle import Field, Handle
from moestat._inference.intervals import z_and_p
from moestat._inference.margins import Effects
from moestat._report.inference import summarise_effects
from moestat._report.tables import Summary
from moestat._utils.arguments import public
from moestat._utils.typing import Array


class MarginalEffects(Handle[Effects], holds=Effects):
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
        return self._plain.frame(alpha)

    @public
    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as a table to print or export."""
        return summarise_effects(self._plain, alpha)

    def __repr__(self) -> str:
        return repr(self.margeff)
