"""scikit-learn's features and weights as a design: dense, and with no collinear columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr
from scipy.sparse import issparse

from moestat._utils.errors import InputError, SizeError
from moestat._utils.limits import check_size
from moestat._utils.typing import Array

_MAX_CELLS = 10**8
_BLOCK_CELLS = 10**7


def _dense(x: Any) -> Array:
    if not issparse(x):
        return x
    if x.shape[0] * x.shape[1] > _MAX_CELLS:
        raise SizeError(
            f"A fit needs dense features, and {x.shape[0]:,} rows of {x.shape[1]:,} are more than "
            f"the limit of {_MAX_CELLS:,} values. Pool rare levels, with OneHotEncoder's "
            "min_frequency or max_categories, or reduce the features with TruncatedSVD."
        )
    return x.toarray()


def dense_blocks(x: Any) -> Iterator[tuple[slice, Array]]:
    step = max(_BLOCK_CELLS // x.shape[1], 1)
    for start in range(0, x.shape[0], step):
        rows = slice(start, start + step)
        yield rows, _dense(x[rows])


def _read_weights(given: Any, n: int) -> Array:
    try:
        weights = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("sample_weight must be numbers.") from None
    weights = weights if weights.ndim else np.full(n, weights)
    if weights.shape != (n,):
        raise InputError(f"sample_weight must have shape ({n},), one per row; got {weights.shape}.")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("sample_weight must be finite and not negative.")
    if not weights.any():
        raise InputError("Every sample_weight is zero. At least one must be non-zero.")
    return weights


def _merge_duplicates(x: Array, codes: Array, counts: Array) -> tuple[Array, Array, Array | None]:
    """Merge identical rows and add up their counts. The result is sorted by a hash of the row.

    The search is random, so a weight of 2 and a repeated row could otherwise give different fits.
    """
    table = pd.DataFrame(x, copy=False).assign(codes=codes)
    keys = pd.util.hash_pandas_object(table, index=False).to_numpy()
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    counts = np.bincount(places, counts)
    return (x, codes, None) if (counts == 1).all() else (x[firsts], codes[firsts], counts)


def weighted_rows(x: Any, codes: Array, sample_weight: Any) -> tuple[Array, Array, Array | None]:
    """The dense rows that have any weight, with their codes and weights."""
    if issparse(x):
        check_size(x.shape[1], f"A model of {x.shape[1]:,} features")
    weights = _read_weights(1 if sample_weight is None else sample_weight, len(codes))
    if not weights.all():
        rows = np.flatnonzero(weights)
        x, codes, weights = x[rows], codes[rows], weights[rows]
    if not (weights % 1).any():
        return _merge_duplicates(_dense(x), codes, weights)
    weights = weights / weights.max()
    return _dense(x), codes, weights / weights.mean()


def independent_columns(x: Array) -> Array:
    """The columns to keep so that, with a constant, none depends on the others."""
    varying = np.flatnonzero(np.ptp(x, axis=0) > 1e-13 * np.abs(x).max(axis=0))
    if not len(varying):
        return varying
    centred = x[:, varying] - x[:, varying].mean(axis=0)
    root, order = qr(centred / np.linalg.norm(centred, axis=0), mode="r", pivoting=True)
    return np.sort(varying[order[: (np.abs(root.diagonal()) > 1e-5).sum()]])
