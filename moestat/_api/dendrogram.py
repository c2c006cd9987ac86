"""The dendrogram of a mixing measure."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from moestat._api.measure import MixingMeasure
from moestat._api.voronoi import loss_parts
from moestat._design.spec import expert_names
from moestat._measure import atoms
from moestat._storage.saveable import Saveable
from moestat._utils.arguments import check_count, public
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def check_level_of(top: int, n_experts: Any) -> int:
    if check_count("The number of experts", n_experts) > top:
        raise InputError(
            f"Merging gives 1 to {top} experts here, not {n_experts}. For more, fit a larger model."
        )
    return int(n_experts)


class Dendrogram(Saveable):
    """The chain of measures made by merging the closest pair of atoms, again and again.

    Get one from `SGMLMoEResults.dendrogram` or `MixingMeasure.dendrogram`.
    """

    _saved = ("_top", "_to_user")

    def __init__(self, top: MixingMeasure, to_user: tuple[Array, Array] | None = None) -> None:
        # `top` is in the coordinates of the merging, and `to_user` leads back from them.
        self._top, self._to_user = top, to_user

    @cached_property
    def _chain(self) -> tuple[list[atoms.Merge], list[tuple[Array, Array]]]:
        return atoms.merge_chain(*self._top._atoms)

    def _level(self, n_experts: int) -> tuple[Array, Array]:
        return self._chain[1][self.n_experts - check_level_of(self.n_experts, n_experts)]

    @property
    def n_experts(self) -> int:
        """The number of atoms at the top."""
        return self._top.n_experts

    @property
    def heights(self) -> pd.Series:
        """The least dissimilarity between two atoms, at each number of experts from 2."""
        heights = [merge.height for merge in reversed(self._chain[0])]
        index = pd.RangeIndex(2, self.n_experts + 1, name="n_experts")
        return pd.Series(heights, index, dtype=float, name="height")

    @property
    def linkage(self) -> Array:
        """The merges as a linkage matrix for `scipy.cluster.hierarchy`."""
        return atoms.linkage(self._chain[0])

    @public
    def dissimilarity(self, k: int | None = None) -> pd.DataFrame:
        """The paper's dissimilarity between the atoms at ``k`` experts, by default the top."""
        matrix = atoms.dissimilarities(*self._level(self.n_experts if k is None else k))
        names = expert_names(len(matrix))
        return pd.DataFrame(matrix, index=names, columns=names)

    @public
    def measure(self, k: int) -> MixingMeasure:
        """The measure with ``k`` atoms, in the user's units."""
        gate, experts = self._level(k)
        if self._to_user is not None:
            gate, experts = gate @ self._to_user[0].T, experts @ self._to_user[1].T
        return self._top._with(gate, experts)

    @public
    def voronoi_path(self, truth: Any) -> pd.DataFrame:
        """The Voronoi loss and its parts (see `voronoi_loss`) at each number of experts."""
        index = pd.RangeIndex(1, self.n_experts + 1, name="n_experts")
        return pd.DataFrame([loss_parts(self.measure(k), truth) for k in index], index=index)

    def __repr__(self) -> str:
        heights = np.array2string(self.heights.to_numpy()[::-1], precision=4)
        return f"Dendrogram(n_experts={self.n_experts}, heights from the first merge={heights})"

    @public
    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the tree, and return the figure."""
        from moestat._report import plots

        return plots.dendrogram(self.linkage, ax)

    @public
    def plot_path(
        self,
        x: str | None = None,
        y: str | None = None,
        truth: Any = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the atoms merging, as in the paper's Figure 1, and return the figure.

        Parameters
        ----------
        x, y : str, optional
            Columns of `MixingMeasure.to_frame`; by default the two in which the atoms
            differ most.
        truth : MixingMeasure, optional
            Atoms to mark with stars.
        ax : matplotlib Axes, optional
            Where to draw.
        """
        from moestat._report import plots

        levels = [self.measure(k).to_frame() for k in range(self.n_experts, 0, -1)]
        top = self._top.to_frame()
        stars = None if truth is None else self._top._comparable(truth).to_frame()
        return plots.merge_path(levels, self._chain[0], top, stars, x, y, ax)
