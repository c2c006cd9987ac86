"""Covariates for a bare mixing measure, which has column names but no formula."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from moestat._design.request import array_columns, has_names
from moestat._utils.arguments import listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


def is_constant(name: str) -> bool:
    return name in ("Intercept", "const")


def read_design(exog: Any, names: tuple[str, ...], what: str) -> Array:
    """The (p, n) design, by name where the names are all there, else by position."""
    if np.ndim(exog) == 1 and not isinstance(exog, pd.Series):
        one_row = len(names) > 2 or (len(exog) == len(names) == 2 and exog[0] == 1)
        exog = np.reshape(exog, (1, -1) if one_row else (-1, 1))
    given = array_columns(exog, what)
    by_name, rows = dict(given), len(given[0][1]) if given else len(exog)
    columns: list[Any] = [column for _, column in given]
    if has_names(exog) and all(name in by_name or is_constant(name) for name in names):
        columns = [by_name.get(name, np.ones(rows)) for name in names]
    elif len(columns) == len(names) - 1:
        columns.insert(0, np.ones(rows))
    if len(columns) != len(names):
        raise InputError(f"{what} has {len(given)} columns, but the measure has {listing(names)}.")
    try:
        x = np.array([pd.Series(c).to_numpy(dtype=float, na_value=np.nan) for c in columns])
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers alone.") from None
    if np.isinf(x).any():
        raise InputError(f"{what} holds infinity. Correct it, or replace it with NaN.")
    if is_constant(names[0]) and (np.abs(x[0] - 1) > 0).any():
        raise InputError(f"{what} must be the columns {listing(names)}; its first is not 1.")
    return x


def normal_covariates(columns: Iterable[str], nobs: int, rng: np.random.Generator) -> pd.DataFrame:
    names = [name for name in dict.fromkeys(columns) if not is_constant(name)]
    frame = pd.DataFrame(rng.normal(size=(nobs, len(names))), columns=names)
    return frame if names else pd.DataFrame({"Intercept": np.ones(nobs)})
