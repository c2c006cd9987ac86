"""A choice of the number of experts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.handle import Field, Handle, unwrap, wrap
from moestat._api.shown import Shown
from moestat._report.selection import by_scale, summarise_choice
from moestat._report.tables import Summary
from moestat._selection.choose import Choice
from moestat._utils.arguments import public

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Selection(Shown, Handle[Choice], holds=Choice):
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
        A row per number of experts. ``llf``, ``n_params``, ``aic``, ``bic`` and ``icl``
        come from `path`; ``height``, ``dsc`` and ``dsc_scaled`` always come from the
        paper's merge path of the largest fit.
    path : str
        ``"refitted"``, ``"merged"`` or ``"sweep"``.
    """

    criterion = Field[str]()
    table = Field[pd.DataFrame]()
    path = Field[str]()

    @cached_property
    def results(self) -> Any:
        return wrap(self._plain.fit)

    def _to_save(self) -> Choice:
        """The user may have taken the rows out of `results`."""
        return replace(self._plain, fit=unwrap(self.results))

    @property
    def n_experts(self) -> int:
        return self._plain.fit.n_experts

    @property
    def choices(self) -> pd.Series:
        """Each criterion's choice. DSC has none unless a level has two or more experts."""
        return self._plain.by_criterion

    def _display(self) -> Summary:
        return self.summary()

    def summary(self) -> Summary:
        """Every level, with a star on each criterion's choice."""
        return summarise_choice(self._plain)

    @public
    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """Draw the criteria in their own units, with a ring on each choice.

        Criteria on one scale share a panel, and the one that chose comes first. Given one
        ``ax``, only that panel is drawn. Returns the figure.
        """
        from moestat._report import plots

        return plots.criteria(by_scale(self._plain), ax)
