"""Rows to predict for that come as a formula's design matrices, already built."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from moestat._design.model import Model
from moestat._design.new_data import NewRows
from moestat._likelihood.experts import Multinomial
from moestat._likelihood.layout import Params
from moestat._utils.errors import InputError


def _with_names(design: Any) -> Any:
    if isinstance(design, patsy.DesignMatrix) and hasattr(design, "design_info"):
        return pd.DataFrame(np.asarray(design), columns=design.design_info.column_names)
    return design


def read_built_rows(model: Model, params: Params, exog: Any, exog_gate: Any, which: str) -> NewRows:
    spec = model.spec
    if which == "posterior" or not isinstance(spec.expert_kind, Multinomial):
        raise InputError(
            "transform=False passes design columns alone, and this prediction needs to know the "
            "responses or what is on offer. Pass the variables in a frame, and leave transform out."
        )
    z, x = model.measure(params).designs(_with_names(exog), _with_names(exog_gate))
    complete = np.isnan(z).sum(axis=0) + np.isnan(x).sum(axis=0) == 0
    index = exog.index if isinstance(exog, pd.DataFrame) else pd.RangeIndex(len(complete))
    z, x = spec.gate_basis.whiten(z[:, complete]), spec.expert_basis.whiten(x[:, complete])
    return NewRows.built(index, complete, z, x)
