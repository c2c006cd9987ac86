"""Names for experts and parameters, and indexes of labels."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def unique_names(names: Iterable[str]) -> list[str]:
    """The names, with ``#2``, ``#3``, ... after any repeat."""
    names = list(names)
    taken, seen = set(names), Counter[str]()
    result = []
    for name in names:
        seen[name] += 1
        if seen[name] > 1:
            while f"{name}#{seen[name]}" in taken:
                seen[name] += 1
            taken.add(name := f"{name}#{seen[name]}")
        result.append(name)
    return result


def label_index(labels: Iterable[Any], name: str | None = None) -> pd.Index:
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def expert_names(n_experts: int) -> list[str]:
    return [f"expert{k + 1}" for k in range(n_experts)]


def crossed(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Each ``outer`` label with each ``inner`` one, which may have levels of its own.

    The levels keep the order shown, so that pandas takes the index as sorted, and does not warn.
    """
    tiled = inner[np.tile(np.arange(len(inner)), len(outer))]
    levels = [outer.repeat(len(inner)), *map(tiled.get_level_values, range(inner.nlevels))]
    codes, uniques = zip(*(level.factorize() for level in levels), strict=True)
    return pd.MultiIndex(uniques, codes, names=[level.name for level in levels])


def experts_and_overall(n_experts: int) -> pd.Index:
    return pd.Index([*expert_names(n_experts), "overall"], name="expert")
