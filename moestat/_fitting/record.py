"""One fit from start to finish: checked options in, a record of arrays out."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from moestat._design import columns as cols
from moestat._design.spec import Rows, Spec
from moestat._design.table import Table, aligned, as_series
from moestat._fitting.covariance import COV_TYPES, Clusters, Covariance, covariance
from moestat._fitting.diagnose import Diagnosis, diagnose
from moestat._fitting.estimate import DEFAULT_TOL, Estimate, Settings, estimate
from moestat._fitting.search import DEFAULT_STARTS, Mapper, StartRecord
from moestat._likelihood.passes import Tally, tally
from moestat._likelihood.sample import Sample
from moestat._optimize.generic import METHODS
from moestat._optimize.objective import Callback, Objective
from moestat._optimize.stationary import remaining_gain
from moestat._utils.arguments import (
    check_choice,
    check_count,
    check_flag,
    check_keywords,
    check_number,
)
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class FitRecord:
    """All that a results object knows beyond its model. It holds no rows.

    ``withheld`` names why there are no errors at all: ``"merged"``, ``"patterns"``,
    ``"flat"`` or ``"saddle"``. ``gain`` is half the Newton decrement.
    """

    theta: Array
    alpha: float
    settings: Settings
    history: Array
    converged: bool
    gain: float
    starts: tuple[StartRecord, ...]
    shakes: int
    tally: Tally
    diagnosis: Diagnosis
    cov_type: str
    n_clusters: int | None
    covariance: Covariance
    withheld: str | None


def read_settings(
    spec: Spec, method: Any, accelerate: Any, alpha: Any, n_starts: Any, maxiter: Any, tol: Any
) -> Settings:
    check_choice("method", method, ["mm", "em", *METHODS])
    if not check_flag("accelerate", accelerate) and method != "mm":
        raise InputError(f"accelerate=False applies to method='mm' alone, not to {method!r}.")
    automatic = isinstance(alpha, str) and alpha == "auto"
    return Settings(
        method=method,
        accelerate=bool(accelerate),
        alpha=None if automatic else check_number("alpha", alpha, "'auto' or "),
        n_starts=DEFAULT_STARTS if n_starts is None else check_count("n_starts", n_starts),
        maxiter=None if maxiter is None else check_count("maxiter", maxiter, 0),
        tol=DEFAULT_TOL if tol is None else check_number("tol", tol),
        reference=spec.reference,
    )


def _cluster_labels(groups: Any, rows: Rows, table: Table | None) -> pd.Series:
    """A label for each fitting row, from a column name or from values for either length."""
    what = "cov_kwds['groups']"
    if isinstance(groups, str) and table is None:
        raise InputError(f"{what} must be an array here: this model has no frame to look in.")
    if not isinstance(groups, str) and len(as_series(groups, what)) != len(rows.kept):
        return aligned(groups, rows.index, what)
    column = as_series(groups, what) if table is None else table.by_name_or_position(groups, what)
    return column[rows.kept]


def read_clusters(cov_type: Any, cov_kwds: Any, rows: Rows, table: Table | None) -> Clusters | None:
    check_choice("cov_type", cov_type, COV_TYPES)
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise InputError(f"cov_kwds must be a dict such as {{'groups': 'id'}}; got {cov_kwds!r}.")
    options = dict(cov_kwds or {})
    valid = ["groups", "use_correction"] if cov_type == "cluster" else []
    check_keywords(f"cov_kwds for cov_type={cov_type!r}", options, valid)
    if cov_type != "cluster":
        return None
    if options.get("groups") is None:
        raise InputError("cov_type='cluster' needs cov_kwds={'groups': a column name or array}.")
    codes, labels = cols.factorize(cols.plain(_cluster_labels(options["groups"], rows, table)))
    if (codes < 0).any():
        raise InputError(
            f"cov_kwds['groups'] is missing in {(codes < 0).sum():,} of the rows used. "
            "Fill it, or drop those rows first."
        )
    if len(labels) < 2:
        raise InputError("cov_kwds['groups'] has one cluster; at least two are needed.")
    sample = rows.sample
    if sample.offsets is not None:
        by_row = codes[rows.order]
        codes = by_row[sample.offsets[:-1]]
        if (sample.to_rows(codes) != by_row).any():
            raise InputError(
                "Each of the model's groups must lie within one cluster, and "
                "cov_kwds['groups'] splits some. Cluster on the groups or on something coarser."
            )
    return Clusters(codes, check_flag("use_correction", options.get("use_correction", True)))


def too_few_patterns(n_patterns: int | None, n_classes: int, n_params: int) -> bool:
    """Each distinct row of covariates shows M - 1 probabilities, and no more."""
    return n_patterns is not None and n_patterns * (n_classes - 1) < n_params


@dataclass(frozen=True, eq=False)
class FitTask:
    """A fit from the data alone, at any number of experts. It can be sent to a worker."""

    sample: Sample
    n_patterns: int | None
    settings: Settings
    cov_type: str
    clusters: Clusters | None
    rng: np.random.Generator

    def __call__(
        self, n_experts: int, callback: Callback = None, mapper: Mapper = map
    ) -> FitRecord:
        # A copy, so that each number of experts gets the stream that its own fit() would.
        rng = copy.deepcopy(self.rng)
        return self.record(estimate(self.sample, n_experts, self.settings, rng, callback, mapper))

    def record(self, found: Estimate, merged: bool = False) -> FitRecord:
        """Diagnose an estimate and find its errors. A ``merged`` one was never maximised."""
        sample, clusters = self.sample, self.clusters
        run, theta = found.run, found.run.theta
        objective = Objective(sample, sample.layout_of(theta).n_experts, found.alpha)
        counts = tally(sample, theta)
        diagnosis = diagnose(sample, theta, counts, found.escape, run.converged and not merged)
        unbounded = diagnosis.separation and not found.alpha

        gain, errors, withheld = np.nan, None, "merged"
        if not merged:
            matrix = objective.information(theta) if run.information is None else run.information
            gain = remaining_gain(objective.at(theta).gradient, matrix, sample.row_total)
            if too_few_patterns(self.n_patterns, sample.n_classes, len(theta)):
                withheld = "patterns"
            elif diagnosis.flat and found.alpha:
                withheld = "flat"
            else:
                withheld = "saddle"
                ridge = objective.ridge if found.alpha else 0.0
                errors = covariance(
                    sample, theta, matrix, ridge, self.cov_type, clusters, unbounded
                )
        return FitRecord(
            theta=theta,
            alpha=float(found.alpha),
            settings=self.settings,
            history=np.array(run.history),
            converged=bool(run.converged and not unbounded and np.isfinite(counts.llf)),
            gain=float(gain),
            starts=tuple(found.starts),
            shakes=found.shakes,
            tally=counts,
            diagnosis=diagnosis,
            cov_type=self.cov_type,
            n_clusters=None if clusters is None else clusters.count,
            covariance=errors or Covariance.withheld(len(theta)),
            withheld=None if errors else withheld,
        )
