"""The Voronoi loss between two mixing measures, whole and in parts."""

from typing import Any

import numpy as np
import pandas as pd

from moestat._api.measure import as_measure
from moestat._design.spec import expert_names
from moestat._measure.voronoi import Cells, voronoi_cells
from moestat._utils.arguments import check_choice, public

_PARTS = ("weight_mismatch", "singleton", "overcovered")


def _cells(measure: Any, truth: Any) -> Cells:
    measure = as_measure(measure)
    return voronoi_cells(measure._atoms, measure._comparable(truth)._atoms)


def loss_parts(measure: Any, truth: Any) -> dict[str, float]:
    cells = _cells(measure, truth)
    parts = {name: float(getattr(cells, name).sum()) for name in _PARTS}
    exact = parts["weight_mismatch"] + parts["singleton"]
    return parts | {"D_E": exact, "D_V": exact + parts["overcovered"]}


@public
def voronoi_loss(measure: Any, truth: Any, kind: str = "D_V") -> float:
    """The paper's Voronoi loss of a measure against the truth.

    Each atom joins the cell of its nearest true atom, in the coordinates given.

    Parameters
    ----------
    measure, truth : MixingMeasure or SGMLMoEResults
        They must agree in classes and columns, but not in their numbers of experts.
    kind : str
        ``"D_V"``, the whole loss; ``"D_E"``, which leaves out over-covered cells' errors;
        or one part: ``"weight_mismatch"``, ``"singleton"`` or ``"overcovered"``.

    Examples
    --------
    >>> truth = MixingMeasure([[0, 0]], [[[0, 0], [1, 2]]])
    >>> voronoi_loss(MixingMeasure([[0, 0]], [[[0, 0], [1.5, 2]]]), truth)
    0.5
    """
    parts = loss_parts(measure, truth)
    return parts[check_choice("kind", kind, parts)]


@public
def voronoi_diagnostics(measure: Any, truth: Any) -> pd.DataFrame:
    """The Voronoi loss cell by cell: a row for each atom of ``truth``.

    Returns
    -------
    DataFrame
        ``atoms`` (the experts in the cell) and ``n_atoms``; their summed ``weight`` and
        the ``true_weight``; the ``max_distance`` of an atom from the true one (0 in an
        empty cell); the parts ``weight_mismatch``, ``singleton`` and ``overcovered``; and
        their sum, ``loss``.
    """
    cells = _cells(measure, truth)
    names, count = np.array(expert_names(len(cells.cell))), len(cells.size)
    members = [cells.cell == k for k in range(count)]
    table = pd.DataFrame(
        {
            "atoms": [tuple(names[inside].tolist()) for inside in members],
            "n_atoms": cells.size,
            "weight": cells.weight,
            "true_weight": as_measure(truth).weights,
            "max_distance": [cells.distance[inside].max(initial=0) for inside in members],
            **{name: getattr(cells, name) for name in _PARTS},
        },
        index=pd.Index(expert_names(count), name="cell"),
    )
    return table.assign(loss=table[list(_PARTS)].sum(axis=1))
