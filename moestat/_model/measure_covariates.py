"""Covariates for a mixing measure on its own, which has column names but no formula."""

import math
import re
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from moestat._data.arrays import array_columns, has_names, label_order
from moestat._model.matching import (
    by_name,
    find_constant,
    match_data_columns,
    plain_spelling,
    without,
)
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


def _as_matrix(exog: Any, slopes: list[str], constant: int | None) -> Any:
    """Decide whether one-dimensional input is one row or one column."""
    if isinstance(exog, pd.Series):
        is_row = slopes and exog.name not in slopes and set(slopes) <= set(exog.index)
        return exog.to_frame().T if is_row else exog
    if np.ndim(exog) != 1:
        return exog
    whole = constant is not None and len(exog) == len(slopes) + 1 == 2 and exog[constant] == 1
    return np.reshape(exog, (1, -1) if len(slopes) > 1 or whole else (-1, 1))


def _slope_columns(
    exog: Any, names: tuple[str, ...], constant: int | None, what: str
) -> tuple[list[pd.Series], int]:
    """The columns other than the constant, in the order of ``names``, and their length."""
    slopes = without(names, constant)
    exog = _as_matrix(exog, slopes, constant)
    given = array_columns(exog, what)
    rows = len(given[0][1] if given else exog)
    named, is_frame, by_label = has_names(exog), isinstance(exog, pd.DataFrame), dict(given)
    if (named or is_frame) and set(slopes) <= set(by_label):
        named, given = True, [(name, by_label[name]) for name in names if name in by_label]
    labels, columns = [label for label, _ in given], [column for _, column in given]
    if len(given) <= len(slopes):
        constant = None  # it may be left out
    defaults = [f"x{j + 1}" for j in range(len(slopes))]
    if named:
        if constant is not None and (found := find_constant(labels, names[constant])) is not None:
            constant = found
        labels = without(labels, constant)
    elif is_frame and by_name(slopes, defaults) is not None:
        # Labels that are not text stand for x1, x2, ... in their sorted order, as in a fit.
        labels, columns = defaults, [columns[j] for j in label_order(exog, len(columns))]
        ones = [j for j, column in enumerate(columns) if (column.dropna() == 1).all()]
        constant = ones[0] if ones and constant not in [None, *ones] else constant
    else:
        labels = slopes
    if constant is not None:
        columns[constant] = pd.to_numeric(columns[constant], errors="coerce")
    return match_data_columns(slopes, labels, columns, constant, what), rows


def read_design(exog: Any, names: tuple[str, ...], constant: int | None, what: str) -> Array:
    """The (p, n) design: by name where the names are all there, else by position."""
    columns: list[Any]
    columns, rows = _slope_columns(exog, names, constant, what)
    if constant is not None:
        columns.insert(constant, np.ones(rows))
    try:
        x = np.array([pd.Series(c).to_numpy(dtype=float, na_value=np.nan) for c in columns])
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers alone.") from None
    if np.isinf(x).any():
        raise InputError(f"{what} holds infinity. Correct it, or replace it with NaN.")
    return x


def _multiplicands(name: str) -> list[str]:
    """The factors of a product or a power, with repeats: a, a and b for ``I(a ** 2):b``."""
    if power := re.fullmatch(r"\((.+)\)\^(\d)", name) or re.fullmatch(r"([^:]+)\^(\d)", name):
        return _multiplicands(power[1]) * int(power[2])
    if len(parts := re.split(r":(?! )", name)) > 1:  # with a space it is a label, as in "Q1: age"
        return [factor for part in parts for factor in _multiplicands(part)]
    return (
        [name] if ":" in name or (plain := plain_spelling(name)) == name else _multiplicands(plain)
    )


def _variables(factor: str) -> set[str]:
    """What a factor is made from: x for ``np.log(x)``, and g for the dummy ``g[T.b]``."""
    if not re.search(r"\w\(", factor):
        return {factor.partition("[T.")[0]}
    code = re.sub(r"\[[^\[\]]*\]$|'[^']*'|\"[^\"]*\"", "", factor)
    return set(re.findall(r"(?<![\w.])[^\W\d]\w*+(?![(.]| ?=[^=])", code)) - {
        "True",
        "False",
        "None",
    }


def normal_covariates(names: list[str], nobs: int, rng: np.random.Generator) -> pd.DataFrame:
    """Independent N(0, 1) columns, but for powers and products of others, which are computed."""
    factors = {name: _multiplicands(str(name)) for name in names}
    plain = {own[0]: name for name, own in factors.items() if len(own) == 1}
    made = {name for name, own in factors.items() if len(own) > 1 and set(own) <= set(plain)}
    drawn = [name for name in names if name not in made]
    reads = {name: set().union(*map(_variables, factors[name])) for name in drawn}
    for first, second in combinations(drawn, 2):
        if reads[first] & reads[second]:
            raise InputError(
                f"The columns {first!r} and {second!r} come from one variable, so they cannot be "
                "drawn independently. Give the covariates as exog=, or use res.simulate()."
            )
    frame = pd.DataFrame(rng.normal(size=(nobs, len(drawn))), columns=drawn)
    for name in made:
        frame[name] = math.prod(frame[plain[factor]] for factor in factors[name])
    return frame if names else pd.DataFrame({"Intercept": np.ones(nobs)})
