"""Stateful transforms, such as ``center`` and ``bs``, which learn from the fitting rows alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from moestat._formula.integer_overflow import cast
from moestat._formula.missing_values import handles_missing, missing_rows
from moestat._formula.patsy_internals import learn_transform, spline_width
from moestat._utils.limits import check_size


def stateful_function(
    states: dict[int, Any], position: int, kind: Any, code: str
) -> Callable[..., Any]:
    """The transform as a function. Its first call learns ``states[position]``."""

    def apply(*args: Any, **kwargs: Any) -> Any:
        if position not in states:
            # Checked first, as a huge spline is slow even on a few rows.
            check_size(spline_width(kind, args, kwargs), f"The term {code}")
            states[position] = learn_transform(kind, args, kwargs)
        return states[position].transform(*args, **kwargs)

    def transform(*args: Any, **kwargs: Any) -> Any:
        args = cast(args, float)
        if not args or not np.ndim(args[0]) or handles_missing(kind):
            return apply(*args, **kwargs)
        present = ~missing_rows(args[0])
        if present.all() or not present.any():
            return apply(*args, **kwargs)
        # Leave out missing values: in center(x).fillna(0), one NaN would make the mean NaN.
        some = apply(
            *(a[present] if np.shape(a)[:1] == present.shape else a for a in args), **kwargs
        )
        result = np.full((len(present), *np.shape(some)[1:]), np.nan)
        result[present] = some
        return pd.Series(result) if result.ndim == 1 else pd.DataFrame(result)

    transform.__wrapped__ = kind  # type: ignore[attr-defined]
    return transform
