"""Predicted probabilities with their errors."""

import numpy as np
import pandas as pd

from moestat._api.handle import Displayed, Field, Handle
from moestat._inference.prediction import Predicted
from moestat._report.displays import show_prediction
from moestat._report.shrinkage import noted
from moestat._report.summary_tables import Summary
from moestat._utils.arguments import public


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
        frames = [pd.DataFrame(each, self.se.index, self.se.columns) for each in limits]
        return noted(pd.concat(frames, axis=1, keys=["lower", "upper"]), self._plain)

    @public
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per observation and class: ``predicted``, ``se``, ``ci_lower``, ``ci_upper``."""
        values, errors = self.predicted.to_numpy().ravel(), self.se.to_numpy().ravel()
        low, high = (each.ravel() for each in self._plain.limits(alpha))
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
