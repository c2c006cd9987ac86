"""Whether a variable's slope exists, and the kinks and jumps that the user must know of."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from moestat._data.columns import Columns, Values, cut
from moestat._fitting.fit import Fit
from moestat._inference.effects.derivatives import Slopes
from moestat._inference.effects.regressors import Regressor
from moestat._model.spec import Spec
from moestat._utils.arguments import listing
from moestat._utils.typing import Array


def _in_rows(mask: Array, column: pd.Series, name: str) -> str:
    points = np.unique(column.to_numpy()[mask])
    shown = ", ".join(f"{point:.10g}" for point in points[:3]) + ", ..." * (len(points) > 3)
    return f"at {name} = {shown} ({mask.sum():,} of {len(mask):,} rows)"


def _affected_rows(spec: Spec, n_experts: int, values: Values, masks: Mapping[str, Array]) -> Array:
    """The masked rows in which the term matters: it is not multiplied by a factor that is 0."""
    reached = np.logical_or.reduce(list(masks.values()))
    rows = np.flatnonzero(reached)
    some = cut(values, rows)
    some |= {name: np.where(mask[rows], 1.0, some[name]) for name, mask in masks.items()}
    reached[rows] = False
    for design in (*spec.expert_designs, *[spec.gate] * (n_experts > 1)):
        for part in design.parts:
            for name in masks.keys() & part.factors:
                reached[rows] |= masks[name][rows] & np.any(part.build(some), axis=0)
    return reached


def checked_slopes(
    fit: Fit, regressor: Regressor, found: Mapping[str, Slopes], columns: Columns, values: Values
) -> tuple[Values | None, list[str]]:
    """The factors' slopes, or None if the effect does not exist, and what the user must know.

    A kink or an infinite slope matters only in the rows in which the regressor changes.
    """
    variable, label, name = regressor.variable, regressor.label, regressor.variable.name
    moving = True if regressor.moving is None else regressor.moving

    def locate(masks: Mapping[str, Array]) -> tuple[str, str] | None:
        masks = {term: own for term, mask in masks.items() if (own := mask & moving).any()}
        if masks and (rows := _affected_rows(fit.spec, fit.n_experts, values, masks)).any():
            return listing(masks), _in_rows(rows, columns[name], name)
        return None

    if steep := locate({term: each.undefined for term, each in found.items()}):
        return None, [
            f"{label!r} has no marginal effect, as {steep[0]} has no finite slope {steep[1]}. "
            f"Take it at another value with atexog={{{label!r}: ...}}, or compare predictions."
        ]
    cautions = []
    if kink := locate({term: each.on_kink for term, each in found.items()}):
        cautions.append(
            f"{label!r} has two slopes {kink[1]}, on a kink of {kink[0]}. Its effect uses their "
            f"mean. For one side, hold it there with atexog={{{label!r}: ...}}."
        )
    jumps = [*variable.jumping_terms, *(term for term, each in found.items() if each.on_jump.any())]
    if jumps:
        cautions.append(
            f"The effect of {name!r} is its slope alone, and leaves out the jump in "
            f"{listing(dict.fromkeys(jumps))}. For the jump, compare predictions on its two sides."
        )
    return {term: each.values for term, each in found.items()}, cautions
