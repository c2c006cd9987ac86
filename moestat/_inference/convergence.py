"""A fitted measure against a true one: the Voronoi loss, and the errors that the theorems bound."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import xlogy

from moestat._data.columns import expert_names
from moestat._measure.atoms import merge_chain
from moestat._measure.voronoi import Atoms, Cells, total_variation, voronoi_cells
from moestat._model.measure import Measure
from moestat._simulation.frames import Drawn
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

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


def _chain(measure: Measure) -> tuple[Array, list[Atoms]]:
    """The chain's heights with 2, 3, ... atoms, and its measures with 1, 2, ... atoms."""
    merges, chain = merge_chain(*measure.atoms)
    return np.array([merge.height for merge in reversed(merges)]), chain[::-1]


def _ratio(above: float, below: float) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(above, below))


def _atom_errors(cells: Cells) -> dict[str, float]:
    found, alone = {}, cells.size[cells.cell] == 1
    if alone.any():
        found["lone atoms"] = cells.distance[alone].max()
    if not alone.all():
        # Weighted, because a spare atom may lose its weight instead of drawing near.
        weight = cells.weight[cells.size > 1].sum()
        found["sharing atoms"] = _ratio(cells.overcovered.sum(), weight) ** 0.5
    return found


def theory_metrics(measure: Measure, truth: Measure, data: Drawn) -> dict[str, float]:
    """The metrics that `convergence_metrics` documents. ``data`` is in the truth's order."""
    fitted, true = measure.paired(truth)
    n_true = true.n_experts
    if fitted.n_experts < n_true:
        raise InputError(
            f"The theory needs a fit with at least the truth's {n_true} experts; this one has "
            f"{fitted.n_experts}. Give the fit first and the truth second, or use voronoi_loss()."
        )

    def predict(atoms: Atoms) -> Array:
        return truth.comparable(true.with_atoms(*atoms)).predict(data.z, data.x)

    (heights, chain), (true_heights, true_chain) = _chain(fitted), _chain(true)
    chances, rows = predict(true.atoms), np.arange(len(data.codes))
    observed = np.array(
        [xlogy(data.counts, predict(atoms)[data.codes, rows]).sum() for atoms in chain]
    )
    observed /= data.counts.sum()
    expected = np.array([xlogy(chances, predict(atoms)).sum(0).mean() for atoms in true_chain])

    # From the merged measure up to the fit itself.
    cells = [voronoi_cells(atoms, true.atoms, true.constant) for atoms in chain[n_true - 1 :]]
    variation = total_variation(predict(fitted.atoms), chances)
    found = {
        "Voronoi loss": cells[-1].loss,
        "total variation": variation,
        "inverse ratio": _ratio(variation, cells[-1].loss),
        **_atom_errors(cells[-1]),
    }
    if n_true > 1:
        found["height error"] = np.abs(heights[: n_true - 1] - true_heights).max()
    found["likelihood error"] = np.abs(observed[:n_true] - expected).max()
    if fitted.n_experts > n_true:
        growth = [_ratio(after.loss, before.loss) for after, before in pairwise(cells)]
        found |= {
            "spare likelihood": np.abs(observed[n_true:] - expected[-1]).max(),
            "spare height": heights[n_true - 1 :].max(),
            "merged loss": cells[0].loss,
            "merged atoms": cells[0].distance.max(),
            "chain growth": np.max(growth),
        }
    return {name: float(value) for name, value in found.items()}
