"""The Voronoi loss between two mixing measures, whole and in parts."""

from typing import Any

from moestat._api.frames import DiagnosticFrame
from moestat._api.handle import as_measure
from moestat._inference.voronoi_loss import loss_by_cell, loss_parts
from moestat._report.frames import empty_cell_note
from moestat._utils.arguments import check_option, public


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
