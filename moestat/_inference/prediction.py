"""Predictions as labelled tables, and their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from moestat._design.new_data import NewRows, read_rows, read_sample, read_table
from moestat._design.spec import Rows, Spec, expert_names, label_index
from moestat._fitting.covariance import Covariance
from moestat._inference.intervals import probability_interval
from moestat._likelihood.layout import Layout
from moestat._likelihood.passes import unit_posteriors
from moestat._likelihood.predict import Probabilities, predict, row_blocks
from moestat._likelihood.sample import Sample
from moestat._storage.saveable import Saveable
from moestat._utils.arguments import check_choice, public
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

WHICH = ("prob", "label", "gate", "expert", "posterior")


def check_which(which: Any, endog: Any, groups: Any) -> str:
    which = check_choice("which", "prob" if which == "mean" else which, WHICH)
    if which != "posterior" and (endog is not None or groups is not None):
        raise InputError("endog= and groups= apply to which='posterior' alone.")
    return which


def new_rows(spec: Spec, exog: Any, exog_gate: Any) -> NewRows:
    return read_rows(spec, read_table(spec, exog, exog_gate))


def _expert_frame(values: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index, expert_names(values.shape[1]), copy=False)


def responsibilities(rows: Rows, theta: Array) -> pd.DataFrame:
    return _expert_frame(unit_posteriors(rows.sample, theta)[1].T, rows.unit_index)


def _by_row(sample: Sample, theta: Array, order: Array | None) -> Array:
    values = sample.to_rows(unit_posteriors(sample, theta)[1])
    return values if order is None else values[:, np.argsort(order)]


def fitted_posterior(rows: Rows, theta: Array) -> pd.DataFrame:
    return _expert_frame(_by_row(rows.sample, theta, rows.order).T, rows.index)


def new_posterior(
    spec: Spec, layout: Layout, theta: Array, exog: Any, exog_gate: Any, endog: Any, groups: Any
) -> pd.DataFrame:
    new, sample, order = read_sample(spec, read_table(spec, exog, exog_gate), endog, groups)
    values = np.zeros((layout.n_experts, 0)) if sample is None else _by_row(sample, theta, order)
    return _expert_frame(new.spread(values), new.index)


def predict_rows(
    spec: Spec, layout: Layout, theta: Array, new: NewRows, which: str
) -> pd.DataFrame | pd.Series:
    kind = {"gate": "gate", "expert": "experts"}.get(which, "classes")
    values = predict(*layout.unpack(theta), new.z, new.x, kind)
    if which == "gate":
        return _expert_frame(new.spread(values), new.index)
    if which == "label":
        codes = np.full(len(new.index), -1)
        codes[new.complete] = values.argmax(axis=0)
        labels = pd.Categorical.from_codes(codes, label_index(spec.classes))
        return pd.Series(labels, new.index, name=spec.response_name)
    columns = spec.class_index
    if which == "expert":
        names = pd.Index(expert_names(layout.n_experts), name="expert")
        columns = pd.MultiIndex.from_product([names, columns])
    flat = values.reshape(len(columns), -1)
    return pd.DataFrame(new.spread(flat), new.index, columns, copy=False)


def observed_and_predicted(rows: Rows, layout: Layout, theta: Array) -> tuple[Array, Array]:
    """The sample's class codes and its (M, N) probabilities."""
    sample = rows.sample
    return sample.codes, predict(*layout.unpack(theta), sample.to_rows(sample.z), sample.x)


def pred_table(spec: Spec, rows: Rows, layout: Layout, theta: Array) -> pd.DataFrame:
    codes, probabilities = observed_and_predicted(rows, layout, theta)
    count = layout.n_classes
    cells = codes.astype(np.intp) * count + probabilities.argmax(axis=0)
    return pd.DataFrame(
        np.bincount(cells, rows.sample.weights, count**2).reshape(count, count),
        index=label_index(spec.classes, "observed"),
        columns=label_index(spec.classes, "predicted"),
    )


def calibration_points(
    spec: Spec, rows: Rows, layout: Layout, theta: Array, bins: int
) -> dict[Any, tuple[Array, Array]]:
    """For each class, mean probability and observed frequency in bins of equal width."""
    codes, probabilities = observed_and_predicted(rows, layout, theta)
    weights = np.ones(len(codes)) if rows.sample.weights is None else rows.sample.weights
    points = {}
    for m, (label, values) in enumerate(zip(spec.classes, probabilities, strict=True)):
        place = np.minimum(values * bins, bins - 1).astype(np.intp)
        total, predicted, observed = (
            np.bincount(place, weights * each, bins) for each in (1, values, codes == m)
        )
        # A bin with a handful of rows shows noise, not calibration.
        used = total >= min(10, total.max())
        points[label] = predicted[used] / total[used], observed[used] / total[used]
    return points


def share_errors(sample: Sample, layout: Layout, theta: Array, covariance: Covariance) -> Array:
    """The errors of the mean gate probabilities, with the covariates held fixed."""
    gate, experts = layout.unpack(theta)
    gradients = np.zeros((layout.n_experts, layout.size))
    for block in sample.blocks(layout.n_experts**2):
        each = Probabilities(gate, experts[..., :1], block.z, block.z[:1])
        gradients[:, : layout.gate_size] += each.gate_jacobian_total(block.unit_weights)
    return covariance.errors(gradients / sample.unit_total)


class Prediction(Saveable):
    """Class probabilities with delta-method errors, from `SGMLMoEResults.get_prediction`.

    Attributes
    ----------
    predicted, se : DataFrame
        A row per observation and a column per class.
    """

    _saved = ("predicted", "se")

    def __init__(self, predicted: pd.DataFrame, se: pd.DataFrame) -> None:
        self.predicted, self.se = predicted, se

    @public
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits inside [0, 1], under the columns ``("lower" or "upper", class)``."""
        limits = probability_interval(self.predicted.to_numpy(), self.se.to_numpy(), alpha)
        frames = [pd.DataFrame(each, self.se.index, self.se.columns) for each in limits]
        return pd.concat(frames, axis=1, keys=["lower", "upper"])

    @public
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per observation and class: ``predicted``, ``se``, ``ci_lower``, ``ci_upper``."""
        values, errors = self.predicted.to_numpy().ravel(), self.se.to_numpy().ravel()
        low, high = probability_interval(values, errors, alpha)
        rows, classes = self.se.index, self.se.columns
        frame = pd.DataFrame(
            {"predicted": values, "se": errors, "ci_lower": low, "ci_upper": high},
            index=rows.repeat(len(classes)),
        )
        return frame.set_index(classes[np.tile(np.arange(len(classes)), len(rows))], append=True)


def get_prediction(
    spec: Spec, layout: Layout, theta: Array, covariance: Covariance, new: NewRows
) -> Prediction:
    gate, experts = layout.unpack(theta)
    values, errors = np.empty((2, layout.n_classes, new.x.shape[1]))
    for rows in row_blocks(new.x.shape[1], layout.size):
        each = Probabilities(gate, experts, new.z[:, rows], new.x[:, rows])
        values[:, rows] = each.classes
        errors[:, rows] = covariance.errors(each.class_jacobians().swapaxes(1, 2))
    frames = (pd.DataFrame(new.spread(a), new.index, spec.class_index) for a in (values, errors))
    return Prediction(*frames)
