"""Predictions as labelled tables, and their intervals."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from moestat._data.columns import expert_names
from moestat._data.rows import Rows
from moestat._fitting.fit import Fit
from moestat._inference.delta import FromFit, interval_frame, linearised, probability_interval
from moestat._inference.history import (
    is_given,
    log_joint,
    read_history,
    read_with_history,
    with_history,
)
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import unit_posteriors
from moestat._likelihood.predict import (
    Histories,
    LogProbabilities,
    PartProbabilities,
    Probabilities,
    predict,
)
from moestat._likelihood.row_blocks import add, slices
from moestat._model.model import Model
from moestat._model.new_data import NewData, read_built_rows, read_responses
from moestat._model.spec import Spec
from moestat._utils.arguments import check_flag, check_option
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

_KINDS = ("prob", "gate", "expert")
# The part of the model that a prediction reads, where it is not the whole.
PARTS = {"gate": "gate", "expert": "experts"}


@dataclass(frozen=True, eq=False)
class Estimand:
    """The mixture's class probabilities (``"prob"``), the ``"gate"``'s, or each ``"expert"``'s."""

    model: Model
    which: str
    histories: Histories | None = None  # given these, `at` takes rows from `with_history`

    @classmethod
    def named(cls, model: Model, which: Any) -> "Estimand":
        return cls(model, check_option("which", "prob" if which == "mean" else which, _KINDS))

    @property
    def part(self) -> str | None:
        """The part of the model that these probabilities read, or None for the whole."""
        return PARTS.get(self.which)

    @property
    def n_sets(self) -> int:
        """The number of sets of these probabilities that each sum to 1."""
        return self.model.n_experts if self.which == "expert" else 1

    @cached_property
    def labels(self) -> pd.Index:
        return self.labels_for(self.model.spec.class_index)

    def labels_for(self, classes: pd.Index) -> pd.Index:
        experts = pd.Index(expert_names(self.model.n_experts), name="expert")
        if self.which == "gate":
            return experts
        return classes if self.which == "prob" else pd.MultiIndex.from_product([experts, classes])

    @cached_property
    def spec(self) -> Spec:
        """The model's specification, with only the factors that these probabilities use."""
        spec = self.model.spec
        if self.which == "prob":
            return spec
        own = spec.factors_of(self.part)
        return replace(spec, factors={n: f for n, f in spec.factors.items() if n in own})

    @property
    def width(self) -> int:
        """How many numbers the derivatives take for one row, which sets the size of a block."""
        return len(self.labels) * self.model.n_experts * len(self.model.spec.classes)

    def at(self, params: Params, z: Array, x: Array, logs: bool = False) -> Probabilities:
        if self.which == "prob":
            return (LogProbabilities if logs else Probabilities)(params, z, x, self.histories)
        return PartProbabilities(params, z, x, self.which == "gate", logs, self.histories)

    def weights(self, rows: Rows) -> Array | None:
        """Each row's weight in an average. The gate acts once on a group, however long it is."""
        return rows.unit_weights_by_case if self.which == "gate" else rows.weights


WHICH = ("prob", "label", "gate", "expert", "posterior", "linear", "var")


def _expert_frame(values: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index, expert_names(values.shape[1]), copy=False)


def responsibilities(fit: Fit) -> pd.DataFrame:
    rows = fit.model.rows("responsibilities")
    return _expert_frame(unit_posteriors(rows.sample, fit.params)[1].T, rows.unit_index)


def _posterior(model: Model, params: Params, given: NewData, history: Any) -> pd.DataFrame:
    past, found = read_history(model, history), read_responses(model, given, "which='posterior'")
    if past is not None and given.exog is None:
        raise InputError(
            "which='posterior' already uses the fitting rows' responses, so with history= it "
            "needs new rows. For the experts' probabilities given a history, use which='gate'."
        )
    rows, histories = with_history(model, params, past, found)
    values = np.zeros((model.n_experts, 0))
    if histories is not None:
        values = softmax(log_joint(params, rows, histories), axis=0)
    elif rows.n:
        values = unit_posteriors(rows.sample, params)[1]
    return _expert_frame(rows.spread(values[:, rows.unit_codes]), rows.labels)


def predict_rows(
    model: Model,
    params: Params,
    given: NewData,
    which: str,
    transform: bool = True,
    linear: bool | None = None,
    history: Any = None,
) -> pd.DataFrame | pd.Series:
    spec, which = model.spec, check_option("which", "prob" if which == "mean" else which, WHICH)
    if which != "posterior" and given.endog is not None:
        raise InputError("endog= applies to which='posterior' alone.")
    if linear is not None and check_flag("linear", linear):
        if which not in ("prob", "linear"):
            raise InputError(f"linear=True means which='linear', so it cannot go with {which!r}.")
        which = "linear"
    if not check_flag("transform", transform) and spec.arrays is None and given.exog is not None:
        if is_given(history) or given.groups is not None:
            raise InputError(
                "transform=False passes design columns alone, so it cannot go with history= or "
                "groups=. Pass the variables in a frame, and leave transform out."
            )
        new, histories = read_built_rows(model, params, given, which), None
    elif which == "posterior":
        return _posterior(model, params, given, history)
    else:
        past = read_history(model, history)
        new, histories = read_with_history(model, params, given, PARTS.get(which), past)
    kind = (PARTS | {"linear": "log_classes"}).get(which, "classes")
    values = new.mapped(partial(predict, params, which=kind, histories=histories))
    if which == "gate":
        return _expert_frame(new.spread(values), new.labels)
    classes = new.cases.class_index(spec.class_index)
    if which == "label":
        codes = np.full(len(new.labels), -1)
        codes[new.complete] = new.cases.classes_in(values.argmax(axis=0))
        labels = pd.Categorical.from_codes(codes, classes.rename(None))
        return pd.Series(labels, new.labels, name=classes.name)
    values = new.cases.by_class(values, -np.inf if which == "linear" else 0.0)
    if which == "linear":
        base = values[spec.reference]
        values = values - np.where(np.isfinite(base), base, np.nan)  # it may not be on offer
    elif which == "var":
        values = values * (1 - values)
    columns = Estimand(model, "expert" if which == "expert" else "prob").labels_for(classes)
    flat = values.reshape(len(columns), values.shape[-1])
    return pd.DataFrame(new.spread(flat), new.labels, columns, copy=False)


def fitted(fit: Fit, what: str, which: str = "prob") -> tuple[Rows, pd.DataFrame]:
    """The fitting rows, which ``what`` needs, and the predictions for them."""
    return fit.model.rows(what), predict_rows(fit.model, fit.params, NewData(), which)


def gate_shares(fit: Fit) -> Array:
    """The mean gate probabilities, linearised.

    They equal the mean responsibilities unless the gate's intercepts are fixed or penalised.
    If they need rows that were removed, those stand in for them, and the gradients are NaN.
    """
    layout, params, rows = fit.model.layout, fit.params, fit.model.data
    gate = Estimand(fit.model, "gate")
    if rows is None:
        if layout.n_experts > 1 and layout.gate.p > 1:
            return linearised(fit.statistics.shares, np.full((fit.n_experts, fit.n_params), np.nan))
        return gate.at(params, np.ones((layout.gate.p, 1)), fit.spec.blank(1)).class_totals(None)
    totals = add(
        gate.at(params, block.z, block.x[:, : block.z.shape[1]]).class_totals(block.unit_weights)
        for block in rows.sample.blocks(layout.n_experts * layout.n_logits)
    )
    return totals / totals[:, 0].sum()


def share_table(fit: Fit, alpha: float) -> pd.DataFrame:
    fit.model.rows("shares_conf_int()")
    return interval_frame(fit, gate_shares(fit), "share", expert_names(fit.n_experts), alpha, 1)


@dataclass(frozen=True, eq=False)
class Predicted(FromFit):
    predicted: pd.DataFrame
    se: pd.DataFrame
    swings: Array | None = None  # None for a prediction that was saved or made without them

    def limits(self, alpha: float) -> tuple[Array, Array]:
        columns = self.predicted.columns
        n_sets = len(columns.unique(0)) if columns.nlevels > 1 else 1
        values, errors = self.predicted.to_numpy(), self.se.to_numpy()
        return probability_interval(values, errors, alpha, self.swings, n_sets)


def get_prediction(fit: Fit, given: NewData, which: Any, history: Any = None) -> Predicted:
    estimand = Estimand.named(fit.model, which)
    past = read_history(fit.model, history)
    new, histories = read_with_history(fit.model, fit.params, given, estimand.part, past)
    estimand = replace(estimand, histories=histories)
    layout, labels = (
        fit.model.layout,
        estimand.labels_for(new.cases.class_index(fit.spec.class_index)),
    )

    def with_errors(z: Array, x: Array) -> Array:
        count, slots, n = layout.n_experts, layout.expert.n_slots(x), x.shape[1]
        shape = {"gate": (count,), "expert": (count, slots)}.get(estimand.which, (slots,))
        found = np.empty((3, *shape, n))
        values, errors, swings = found.reshape(3, math.prod(shape), n)
        for rows in slices(n, len(values) * max(layout.size, count * slots)):
            probabilities = estimand.at(fit.params, z[:, rows], x[:, rows])
            values[:, rows] = probabilities.classes
            gradients = probabilities.class_jacobians().swapaxes(1, 2)
            errors[:, rows] = fit.covariance.errors(gradients)
            swings[:, rows] = fit.covariance.swings(gradients, fit.diagnosis.radius)
        return found

    found = new.mapped(with_errors)
    found = found if estimand.which == "gate" else new.cases.by_class(found)
    values, errors, swings = map(new.spread, found.reshape(3, len(labels), new.n))
    predicted, se = (pd.DataFrame(part, new.labels, labels) for part in (values, errors))
    return Predicted(predicted, se, swings)
