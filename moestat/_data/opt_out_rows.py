"""The rows of an opt-out: an alternative such as "none of these", which has no attributes.

What the user's table holds in them is never read. Each takes the values of another row of its
case, its *stand-in*. So no term meets a blank, a level or a number that only the opt-out has, and
a variable describes the whole case if the other alternatives agree on it. The designs of
attributes are then set to 0 in these rows, by `ignoring_opt_out` in `choice_spec`.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.columns import Columns
from moestat._utils.typing import Array

# The hint for blank attributes or dependent columns, in a choice model that has no opt-out.
HOW_TO_NAME = (
    " For an opt-out, which has no attributes, give its rows one label in the column of "
    "alternative=, and pass that label as opt_out=."
)
# The hint for a constant or dependent term, in a model that has one.
SINGLING_OUT = (
    " The opt-out's rows are ignored, and it already has a constant. To let a variable of the "
    "person act on opting out, put that variable alone in the formula."
)


def rows_of_label(label: Any, alternatives: tuple[Any, ...], codes: Array) -> Array | None:
    """The mask of the rows whose alternative is the opt-out. None if the model has no opt-out."""
    if label is None:
        return None
    if label not in alternatives:
        return np.zeros(len(codes), dtype=bool)
    return codes == alternatives.index(label)


def stand_ins(case: Array, opt_outs: Array, usable: Array) -> Array:
    """Each row itself or, for an opt-out, a ``usable`` row of its case. -1 if there is none."""
    rows, of_case = np.flatnonzero(usable), np.full(case.max(initial=0) + 2, -1)
    of_case[case[rows]] = rows
    return np.where(opt_outs, of_case[case], np.arange(len(case)))


def with_stand_ins(
    columns: Columns, case: Array, opt_outs: Array, offered: Array, of_case: Collection[str] | None
) -> dict[str, pd.Series]:
    """The columns, with the stand-ins' values in the opt-out's rows.

    Where a case offers nothing else, the opt-out's row keeps the variables ``of_case``, by
    default those that never vary within one, and takes the others from some other case.
    """
    usable = offered & ~opt_outs
    sources = stand_ins(case, opt_outs, usable)
    alone = sources < 0
    own = borrowed = np.where(alone, np.arange(len(case)), sources)
    if columns and (alone & offered).any() and usable.any():
        frame = pd.DataFrame(dict(columns))[usable]
        borrowed = np.where(alone, frame.isna().sum(axis=1).idxmin(), sources)
        if of_case is None:
            of_case = frame.columns[frame.groupby(case[usable]).nunique().max() <= 1]
    kept = set(() if of_case is None else of_case)
    return {
        name: cols.plain(column.iloc[own if name in kept else borrowed].reset_index(drop=True))
        for name, column in columns.items()
    }
