"""Columns that say yes or no: which alternative was chosen, and which were available."""

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._utils.arguments import listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

_WORDS = {"no": 0, "false": 0, "0": 0, "yes": 1, "true": 1, "1": 1}
UNKNOWN = -1


def read_flags(column: pd.Series, what: str, fix: str = "") -> Array:
    """1 or 0 for each row, or `UNKNOWN` where it is missing or blank. ``fix`` ends the error."""
    try:
        codes, labels = pd.factorize(column)
    except TypeError:
        raise InputError(f"{what} holds lists or the like, not 1 and 0.") from None
    words = _WORDS | {"": UNKNOWN}
    found = [words.get(str(cols.plain_label(label)).strip().lower()) for label in labels]
    if unknown := [label for label, flag in zip(labels, found, strict=True) if flag is None]:
        raise InputError(
            f"{what} must be 1 and 0, True and False, or 'yes' and 'no'; it holds "
            f"{listing(map(cols.plain_label, unknown), 3)}.{fix}"
        )
    return np.array([*found, UNKNOWN], dtype=np.int8)[codes]
