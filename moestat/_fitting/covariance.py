"""The covariance of the solver's parameters, and the clusters of a clustered one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from moestat._data import columns as cols
from moestat._data.rows import Rows
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import unit_scores
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Sample
from moestat._model.spec import Spec
from moestat._optimize.objective import Objective
from moestat._optimize.stationary import noise_level, saddle_level
from moestat._utils.arguments import check_flag, check_keywords
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each unit's cluster, counted from 0."""

    codes: Array
    use_correction: bool = True

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


def are_coarse(n_clusters: int | None, spec: Spec) -> bool:
    """Does some cluster join units that the likelihood takes to be independent?

    A row of weight w is w such units, unless the model has groups.
    """
    return n_clusters is not None and n_clusters < (spec.n_groups or max(spec.n_rows, spec.nobs))


def read_clusters(cov_type: Any, cov_kwds: Any, rows: Rows) -> Clusters | None:
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise InputError(f"cov_kwds must be a dict such as {{'groups': 'id'}}; got {cov_kwds!r}.")
    options = dict(cov_kwds or {})
    valid = ["groups", "use_correction"] if cov_type == "cluster" else []
    check_keywords(f"cov_kwds for cov_type={cov_type!r}", options, valid)
    if cov_type != "cluster":
        return None
    if options.get("groups") is None:
        raise InputError("cov_type='cluster' needs cov_kwds={'groups': a column name or array}.")
    what = "cov_kwds['groups']"
    given = rows.per_row(options["groups"], what)
    given = rows.cases.per_case(given, what, "It must describe the whole case.")
    codes, labels = cols.factorize(cols.plain(given))
    if (codes < 0).any():
        raise InputError(
            f"cov_kwds['groups'] is missing in {(codes < 0).sum():,} of the rows used. "
            "Fill it, or drop those rows first."
        )
    if len(labels) < 2:
        raise InputError("cov_kwds['groups'] has one cluster; at least two are needed.")
    if rows.grouping is not None:
        codes, by_case = codes[rows.grouping.firsts], codes
        if (codes[rows.grouping.codes] != by_case).any():
            raise InputError(
                "Each of the model's groups must lie within one cluster, and "
                "cov_kwds['groups'] splits some. Cluster on the groups or on something coarser."
            )
    return Clusters(codes, check_flag("use_correction", options.get("use_correction", True)))


COV_TYPES = ("nonrobust", "HC0", "opg", "cluster")
# Under separation, eigenvalues of the information below this give no usable standard error.
_RUNAWAY_CURVATURE = 1e-5
# A gradient is estimable if at most this fraction of it lies along the unknown directions.
_LEAK = 1e-4


@dataclass(frozen=True, eq=False)
class Covariance:
    """The matrix ``root @ root.T``. No variance is known along the columns of ``unknown``.

    Keeping the root preserves precision where the user's columns are far from zero, and
    keeping the unknown directions apart lets every other contrast have its error.
    """

    root: Array  # (parameters, r)
    unknown: Array  # (parameters, s), orthonormal

    @classmethod
    def withheld(cls, size: int) -> "Covariance":
        return cls(np.zeros((size, 0)), np.eye(size))

    def estimable(self, gradients: Array) -> Array:
        """Which of the gradients (..., parameters) are orthogonal to the unknown directions."""
        if not self.root.shape[1]:
            return np.zeros(gradients.shape[:-1], dtype=bool)
        leak = np.linalg.norm(gradients @ self.unknown, axis=-1)
        return leak <= _LEAK * np.linalg.norm(gradients, axis=-1)

    def errors(self, gradients: Array) -> Array:
        errors = np.linalg.norm(gradients @ self.root, axis=-1)
        return np.where(self.estimable(gradients), errors, np.nan)

    def swings(self, gradients: Array, radius: float) -> Array:
        """How far a fitting row's logit can move when each estimate moves by its standard error.

        The other parameters follow as their covariance with the estimate says. ``radius`` is the
        largest norm of a whitened row.
        """
        scores = gradients @ self.root
        moves, errors = (np.linalg.norm(part, axis=-1) for part in (scores @ self.root.T, scores))
        return radius * moves / np.where(errors > 0, errors, np.inf)

    def between(self, left: Array, right: Array) -> Array:
        """The covariances of two sets of gradients, NaN where either is not estimable."""
        known = np.outer(self.estimable(left), self.estimable(right))
        return np.where(known, (left @ self.root) @ (right @ self.root).T, np.nan)


def _score_products(sample: Sample, params: Params, squared_weights: bool) -> Array:
    """The sum of the scores' outer products. A sandwich squares sampling weights; OPG does not."""
    total = np.zeros((params.layout.size, params.layout.size))
    for block, scores in unit_scores(sample, params):
        if block.unit_weights is not None:
            scores *= block.unit_weights if squared_weights else np.sqrt(block.unit_weights)
        total += scores @ scores.T
    return total


def _cluster_products(sample: Sample, params: Params, clusters: Clusters) -> Array:
    # In cluster order, only one cluster is ever unfinished at the end of a block.
    order = np.argsort(clusters.codes, kind="stable")
    codes = clusters.codes[order]
    size = params.layout.size
    total, open_sum, open_code = np.zeros((size, size)), np.zeros(size), 0
    for block, scores in unit_scores(sample.take(order), params):
        own = codes[block.units] - open_code
        members = coo_array((np.ones(len(own)), (own, np.arange(len(own)))))
        sums = members @ weigh(scores, block.unit_weights).T
        sums[0] += open_sum
        total += sums[:-1].T @ sums[:-1]
        open_sum, open_code = sums[-1], open_code + own[-1]
    total += np.outer(open_sum, open_sum)
    if clusters.use_correction:
        n, count = sample.n_rows if sample.sampled else sample.row_total, clusters.count
        total *= count / (count - 1) * (n - 1) / max(n - size, 1)
    return total


def covariance(
    objective: Objective,
    theta: Array,
    information: Array,
    cov_type: str,
    clusters: Clusters | None,
    unbounded: bool,
) -> Covariance | None:
    """None where the penalised ``information`` shows that ``theta`` is not a maximum."""
    sample, params = objective.sample, objective.params(theta)
    if cov_type == "opg":
        information = objective.with_penalty(_score_products(sample, params, squared_weights=False))
    values, vectors = np.linalg.eigh(information)
    least = max(noise_level(sample.row_total), _RUNAWAY_CURVATURE if unbounded else 0.0)
    if values[0] < -max(least, saddle_level(sample.row_total)):
        return None
    known = values > least
    root = vectors[:, known] / np.sqrt(values[known])
    if (cov_type in ("HC0", "cluster") or sample.sampled) and known.any():
        meat = (
            _score_products(sample, params, squared_weights=sample.sampled)
            if clusters is None
            else _cluster_products(sample, params, clusters)
        )
        spread, axes = np.linalg.eigh(root.T @ meat @ root)
        root = root @ axes * np.sqrt(np.maximum(spread, 0))
    return Covariance(root, vectors[:, ~known])
