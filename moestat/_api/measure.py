"""The mixing measure, which is a model apart from any data, with its dendrogram and its loss."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.handle import Displayed, Handle, Renamable, as_measure, wrap, wrap_as
from moestat._inference.convergence import loss_by_cell, loss_parts
from moestat._measure import voronoi
from moestat._model.measure import Measure, normal_covariates, read_measure
from moestat._report.displays import (
    empty_cell_note,
    frame_latex,
    frame_text,
    show_measure,
    show_tree,
)
from moestat._report.renaming import Rename
from moestat._report.summary_tables import Summary
from moestat._selection.merging import Tree
from moestat._utils.arguments import check_number, check_option, check_rng, public
from moestat._utils.errors import InputError
from moestat._utils.typing import Array, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DiagnosticFrame(pd.DataFrame):
    """A DataFrame that prints every column within 80 characters, and has `as_latex`.

    ``attrs["note"]`` holds any caution about its values. All else is pandas' own, and a slice or a
    copy is an ordinary DataFrame.
    """

    __module__ = "moestat"  # so that a pickle names the public class
    _metadata = ["_title"]  # noqa: RUF012  pandas pickles the attributes that are listed here.

    def __init__(self, *args: Any, title: str = "", note: str = "", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._title = title
        if note:
            self.attrs["note"] = note

    def __repr__(self) -> str:
        return frame_text(self)

    @public
    def as_latex(self, label: str | None = None) -> str:
        """A LaTeX ``table`` with a caption, for the ``booktabs`` package.

        Parameters
        ----------
        label : str, optional
            The key by which to refer to it, such as ``"tab:dsc"``.
        """
        return frame_latex(self, self._title, label)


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


class MixingMeasure(Displayed, Handle[Measure], holds=Measure):
    """A mixture of experts apart from any data. It cannot be changed.

    Each expert is an *atom*: a point, whose coordinates are its coefficients, with a weight.

    Adding one vector to every expert's gate coefficients, or to every class's in an expert,
    changes no probability. So they may be given in any such form, and are kept in one: the
    weights, ``exp(gate[:, 0])``, sum to 1, the gate slopes have weighted mean 0, and each
    expert's first class is 0.

    Parameters
    ----------
    gate : array_like, shape (K, p_gate)
        Gate coefficients. Column 0 is the intercept, unless ``gate_columns`` names another.
    experts : array_like, shape (K, M, p)
        Each expert's coefficients for each class. For a choice model the shape is (K, p):
        the rows are the columns of `SGMLMoEResults.expert_params`.
    classes : sequence, optional
        Class labels; by default 0 to M - 1.
    gate_columns, expert_columns : sequence of str, optional
        Column names; by default ``Intercept``, ``x1``, ``x2``, ... The intercept is the
        column called ``Intercept`` or ``const``. Comparisons match these labels, and the
        classes', by name.

    Examples
    --------
    >>> G = MixingMeasure([[0, 0], [0, -8]], [[[0, 0], [10, -20]], [[0, 0], [-10, -20]]])
    >>> G.weights
    array([0.5, 0.5])
    >>> G.predict([[1.0, 0.0]]).round(3)
    array([[0.5, 0.5]])
    """

    @public
    def __init__(
        self,
        gate: Any,
        experts: Any,
        *,
        classes: Iterable[Any] | None = None,
        gate_columns: Iterable[str] | None = None,
        expert_columns: Iterable[str] | None = None,
    ) -> None:
        vars(self)["_plain"] = read_measure(gate, experts, classes, gate_columns, expert_columns)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A MixingMeasure cannot be changed. Make a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @staticmethod
    def _frozen(array: Array) -> Array:
        array = array.copy()
        array.flags.writeable = False
        return array

    @property
    def gate(self) -> Array:
        """Gate coefficients, (K, p_gate). Column 0 holds the log weights."""
        return self._frozen(self._plain.gate)

    @property
    def experts(self) -> Array:
        """Expert coefficients, (K, M, p)."""
        return self._frozen(self._plain.experts)

    @property
    def weights(self) -> Array:
        """The gate's probabilities where every covariate is 0. They are not the shares."""
        return self._frozen(self._plain.weights)

    @property
    def n_experts(self) -> int:
        """The number of atoms, K."""
        return self._plain.n_experts

    @property
    def classes(self) -> tuple[Any, ...]:
        """The class labels."""
        return self._plain.classes

    @property
    def gate_columns(self) -> tuple[str, ...]:
        """The names of the gate's columns."""
        return self._plain.gate_columns

    @property
    def expert_columns(self) -> tuple[str, ...]:
        """The names of the experts' columns."""
        return self._plain.expert_columns

    def to_frame(self) -> pd.DataFrame:
        """A row per atom: its weight, gate slopes, and coefficients against the first class."""
        return self._plain.to_frame()

    def _display(self) -> Summary:
        return show_measure(self._plain)

    @public
    def predict(self, exog: Any, exog_gate: Any = None) -> Array:
        """Class probabilities, (N, M).

        Parameters
        ----------
        exog : array_like or DataFrame
            The experts' design, with or without its constant. A frame that has
            the measure's column names is read by name.
        exog_gate : array_like or DataFrame, optional
            The gate's design, where it has columns that the experts lack.
        """
        return self._plain.predict(*self._plain.designs(exog, exog_gate)).T

    def dendrogram(self) -> Dendrogram:
        """Merge the closest atoms, pair by pair, in the measure's own coordinates."""
        return wrap_as(Dendrogram, Tree(self._plain))

    @public
    def total_variation(
        self, other: Any, exog: Any = None, exog_gate: Any = None, *, rng: Seed = 0
    ) -> float:
        """The total variation between two models' class probabilities, averaged over rows.

        Parameters
        ----------
        other : MixingMeasure or SGMLMoEResults
            The model to compare with.
        exog, exog_gate : array_like, optional
            The rows, as for `predict`. By default 100,000 draws of N(0, 1) covariates.
        rng : int or Generator
            The seed of those draws.
        """
        own = self._plain
        other = own.comparable(as_measure(other))
        if exog is None:
            # Sorted, so that a covariate's draws do not depend on the order of the columns.
            names = sorted(own.covariates, key=lambda name: (len(str(name)), str(name)))
            exog = normal_covariates(names, 100_000, check_rng(rng))
        designs = own.designs(exog, exog_gate)
        return voronoi.total_variation(own.predict(*designs), other.predict(*designs))

    @public
    def wasserstein(self, other: Any, r: float = 1) -> float:
        """The Wasserstein distance of order ``r``, with Euclidean distance between atoms."""
        if check_number("r", r) < 1:
            raise InputError(f"r must be 1 or more; got {r!r}.")
        own, other = self._plain.paired(as_measure(other))
        return voronoi.wasserstein(own.atoms, other.atoms, r)


@public
def voronoi_loss(measure: Any, truth: Any, kind: str = "D_V") -> float:
    """The paper's Voronoi loss of a measure against the truth.

    Each atom joins the cell of its nearest true atom, in the coordinates given.

    Parameters
    ----------
    measure, truth : MixingMeasure or SGMLMoEResults
        They must have the same classes and columns, in any order. Their numbers of
        experts may differ.
    kind : str
        ``"D_V"``, the whole loss; ``"D_E"``, which leaves out over-covered cells' errors;
        or one part: ``"weight_mismatch"``, ``"singleton"`` or ``"overcovered"``.

    Examples
    --------
    >>> truth = MixingMeasure([[0, 0]], [[[0, 0], [1, 2]]])
    >>> voronoi_loss(MixingMeasure([[0, 0]], [[[0, 0], [1.5, 2]]]), truth)
    0.5
    """
    parts = loss_parts(as_measure(measure), as_measure(truth))
    return parts[check_option("kind", kind, parts)]


@public
def voronoi_diagnostics(measure: Any, truth: Any) -> DiagnosticFrame:
    """The Voronoi loss cell by cell: a row for each atom of ``truth``.

    Returns
    -------
    DiagnosticFrame
        ``atoms`` (the experts in the cell) and ``n_atoms``; their summed ``weight`` and
        the ``true_weight``; the ``max_distance`` of an atom from the true one (0 in an
        empty cell); the parts ``weight_mismatch``, ``singleton`` and ``overcovered``; and
        their sum, ``loss``. A note explains an empty cell.
    """
    cells = loss_by_cell(as_measure(measure), as_measure(truth))
    return DiagnosticFrame(cells, title="The Voronoi loss by cell", note=empty_cell_note(cells))
