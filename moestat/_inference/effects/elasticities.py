"""The scale of an effect: a slope, an elasticity or a semi-elasticity, and how it is averaged.

A *table* here has a row for each probability, in the linearised form of `delta`.
"""

from typing import NamedTuple

import numpy as np

from moestat._inference.delta import linearised, quotient
from moestat._likelihood.predict import Probabilities
from moestat._likelihood.products import weigh
from moestat._utils.typing import Array

# The methods, with statsmodels' headings for them.
METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class Scale(NamedTuple):
    """With ``aggregate``, a log is that of the mean probability rather than of each row's."""

    method: str = "dydx"
    aggregate: bool = False

    @property
    def log_x(self) -> bool:
        return self.method.endswith("ex")

    @property
    def log_y(self) -> bool:
        return self.method.startswith("ey")

    @property
    def logs_each_row(self) -> bool:
        return self.log_y and not self.aggregate

    def with_divisors(
        self, sums: Array, each: Probabilities, weights: Array | None, of_slopes: bool
    ) -> Array:
        """Pair each table of sums over these rows with the table of its denominators."""
        pairs = np.zeros((len(sums), 2, *sums.shape[1:]))
        pairs[:, 0] = sums
        if self.logs_each_row:
            pairs[:, 1, :, 0] = weigh(each.offered, weights).sum(axis=1)
        elif self.log_y and of_slopes:
            pairs[:, 1] = each.class_totals(weights)
        else:
            pairs[:, 1, :, 0] = each.x.shape[1] if weights is None else weights.sum()
        return pairs

    def average(self, pair: Array, of_slopes: bool) -> Array:
        """Divide the sums by their denominators, by the quotient rule. NaN if no row counts."""
        table = quotient(*pair)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.log_y and self.aggregate and not of_slopes:
                table = linearised(np.log(table[:, 0]), table[:, 1:] / table[:, :1])
        return np.where(np.isfinite(table[:, :1]), table, np.nan)
