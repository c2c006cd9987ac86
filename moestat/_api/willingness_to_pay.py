"""The frame of willingness to pay, which also makes its own table and plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.handle import Renamable
from moestat._inference.willingness_to_pay import Valuation
from moestat._report.derived import wtp_cells, wtp_table, wtp_title
from moestat._report.estimate_table import EstimateTable, Style
from moestat._report.renaming import Rename
from moestat._report.shrinkage import heading
from moestat._utils.arguments import public

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class WillingnessToPayFrame(Renamable, pd.DataFrame):
    """The DataFrame from `SGMLMoEResults.willingness_to_pay`, with `table` and `plot_intervals`.

    All else is pandas' own, including ``plot``. A slice or a copy is an ordinary DataFrame.
    """

    _metadata = ["_about"]  # noqa: RUF012  pandas pickles the attributes that are listed here.
    _about: Valuation

    def __init__(
        self,
        *args: Any,
        about: Valuation | None = None,
        fit_labels: frozenset[str] = frozenset(),
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        if about is not None:
            self._about, self._fit_labels = about, fit_labels

    @public
    def table(
        self,
        *,
        digits: int | None = None,
        stars: bool | Sequence[float] = True,
        below: str | None = "se",
        rename: Rename = None,
        title: str | None = None,
        notes: bool = True,
    ) -> EstimateTable:
        """A row for each attribute and a column for each expert, with errors beneath.

        Parameters
        ----------
        digits, stars, below, rename, title, notes
            As for `SGMLMoEResults.table`. ``below="ci"`` shows this frame's intervals. Stars
            come from the delta method. A ratio has none if its price is near 0, or if they would
            contradict a simulated interval.
        """
        style = Style.checked(digits, stars, below, self._about.alpha, title, notes)
        with self._names(rename, lenient=True) as names:
            return wtp_table(self, self._about, style, names)

    @public
    def plot_intervals(
        self,
        ax: "Axes | None" = None,
        *,
        rename: Rename = None,
    ) -> "Figure":
        """Draw each expert's willingness to pay with its interval, and return the figure.

        The attributes share one axis, so ask `willingness_to_pay` for those on like scales.
        A ratio whose price is near 0 could be of any size, and may run off the axis.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        rename : dict or function, optional
            As for `table`.
        """
        from moestat._report import plots

        level = heading(f"with {100 * (1 - self._about.alpha):g}% interval", self._about)
        with self._names(rename, lenient=True) as names:
            cells, headings = wtp_cells(self, names)
            label = f"{wtp_title(self._about, names)},\n{level}"
        overall = self.index[-1][0] == "overall"
        return plots.coefficients(cells, headings, label, ax, overall)
