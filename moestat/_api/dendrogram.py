"""The dendrogram of a mixing measure."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.handle import Displayed, Handle, Renamable, as_measure, wrap
from moestat._inference.voronoi_loss import loss_parts
from moestat._report.displays import show_tree
from moestat._report.renaming import Rename
from moestat._report.summary_tables import Summary
from moestat._selection.dendrogram import Tree
from moestat._utils.arguments import public
from moestat._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Dendrogram(Renamable, Displayed, Handle[Tree], holds=Tree):
    """The chain of measures made by merging the closest pair of atoms, again and again.

    An *atom* is an expert, taken as a weighted point (see `MixingMeasure`). A merge puts one
    atom at the pair's weighted mean, and its *height* is the pair's dissimilarity. With
    ``merge="likelihood"``, the closest pair is the one whose merge costs the least likelihood, and
    the height is the mean log-likelihood lost.

    Get one from `SGMLMoEResults.dendrogram` or `MixingMeasure.dendrogram`.
    """

    def __init__(self, top: Any, to_user: tuple[Array, Array] | None = None) -> None:
        self._plain = Tree(as_measure(top), to_user)

    @property
    def n_experts(self) -> int:
        """The number of atoms at the top."""
        return self._plain.top.n_experts

    @property
    def heights(self) -> pd.Series:
        """The height of the next merge, at each number of experts from 2."""
        return self._plain.heights

    @property
    def linkage(self) -> Array:
        """The merges as a linkage matrix for `scipy.cluster.hierarchy`."""
        return self._plain.linkage

    @public
    def dissimilarity(self, k: int | None = None) -> pd.DataFrame:
        """The paper's dissimilarity between the atoms at ``k`` experts, by default the top."""
        return self._plain.dissimilarity(self.n_experts if k is None else k)

    @public
    def measure(self, k: int) -> Any:
        """The `MixingMeasure` with ``k`` atoms, in the user's units."""
        return wrap(self._plain.measure(k))

    @public
    def voronoi_path(self, truth: Any) -> pd.DataFrame:
        """The Voronoi loss and its parts (see `voronoi_loss`) at each number of experts."""
        index = pd.RangeIndex(1, self.n_experts + 1, name="n_experts")
        truth = as_measure(truth)
        return pd.DataFrame([loss_parts(self._plain.measure(k), truth) for k in index], index=index)

    def _display(self) -> Summary:
        return show_tree(self._plain)

    @public
    def plot(self, ax: "Axes | None" = None, *, rename: Rename = None) -> "Figure":
        """Draw the tree, and return the figure.

        ``rename`` names the experts, as in ``{"expert1": "Loyalists"}``.
        """
        from moestat._report import plots

        with self._names(rename) as names:
            experts = names.experts(self.n_experts)
        return plots.dendrogram(self.linkage, experts, ax)

    @public
    def plot_path(
        self,
        x: str | None = None,
        y: str | None = None,
        truth: Any = None,
        ax: "Axes | None" = None,
        *,
        rename: Rename = None,
    ) -> "Figure":
        """Draw the atoms merging, as in the paper's Figure 1, and return the figure.

        Each atom is labelled with the numbers of the fitted experts that it holds. Gate slopes are
        centred anew after each merge, so along them a merged atom may lie off its parents' line.

        Parameters
        ----------
        x, y : str, optional
            Columns of `MixingMeasure.to_frame`; by default the two in which the atoms
            differ most.
        truth : MixingMeasure, optional
            Atoms to mark with crosses.
        ax : matplotlib Axes, optional
            Where to draw.
        rename : dict or function, optional
            New names for the experts and the columns, as for `SGMLMoEResults.table`.
        """
        from moestat._report import plots

        tree = self._plain
        chain = [tree.measure(k).to_frame() for k in range(self.n_experts, 0, -1)]
        stars = None if truth is None else tree.top.comparable(as_measure(truth)).to_frame()
        spread = tree.top.to_frame()
        with self._names(rename) as names:
            experts = names.experts(self.n_experts)
            shown = {column: names.coefficient(column) for column in spread}
        return plots.merge_path(chain, tree.merges, spread, stars, x, y, experts, shown, ax)
