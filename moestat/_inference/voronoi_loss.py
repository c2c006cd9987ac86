"""The Voronoi loss between two labelled measures, in parts and by cell."""

import numpy as np
import pandas as pd

from moestat._data.names import expert_names
from moestat._measure.voronoi import Cells, voronoi_cells
from moestat._model.measure import Measure

_PARTS = ("weight_mismatch", "singleton", "overcovered")


def _cells(measure: Measure, truth: Measure) -> Cells:
    measure, truth = measure.paired(truth)
    return voronoi_cells(measure.atoms, truth.atoms, measure.constant)


def loss_parts(measure: Measure, truth: Measure) -> dict[str, float]:
    cells = _cells(measure, truth)
    parts = {name: float(getattr(cells, name).sum()) for name in _PARTS}
    exact = parts["weight_mismatch"] + parts["singleton"]
    return parts | {"D_E": exact, "D_V": cells.loss}


def loss_by_cell(measure: Measure, truth: Measure) -> pd.DataFrame:
    cells = _cells(measure, truth)
    names, count = np.array(expert_names(len(cells.cell))), len(cells.size)
    members = [cells.cell == k for k in range(count)]
    table = pd.DataFrame(
        {
            "atoms": [tuple(names[inside].tolist()) for inside in members],
            "n_atoms": cells.size,
            "weight": cells.weight,
            "true_weight": truth.weights,
            "max_distance": [cells.distance[inside].max(initial=0) for inside in members],
            **{name: getattr(cells, name) for name in _PARTS},
        },
        index=pd.Index(expert_names(count), name="cell"),
    )
    return table.assign(loss=table[list(_PARTS)].sum(axis=1))
