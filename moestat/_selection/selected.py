"""A choice of the number of experts, and the fits in the other rows of its table."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from moestat._fitting.fit import Fit
from moestat._fitting.record import FitRecord
from moestat._likelihood.layout import Params
from moestat._selection.dendrogram import Tree
from moestat._selection.merging import refitted, task_for_estimates, unrefitted, with_alpha
from moestat._selection.one_logit import LogitLag, OneLogit, best_one_logit
from moestat._selection.table import TableRow, best_rows
from moestat._utils.errors import InputError


@dataclass(frozen=True, eq=False)
class SelectedModel:
    """The chosen fit, the table that it was chosen from, and the way to the table's other fits.

    ``records`` holds other finished fits of the same kind as ``fit``, and ``starts`` a starting
    point for each of the rest. If ``fit`` is shrunk, ``unshrunk`` holds the fits behind the
    likelihood columns. ``tree`` is behind the DSC columns, and is ``firm`` if it came from a fit
    with that ridge.
    """

    fit: Fit
    criterion: str
    table: pd.DataFrame
    path: str
    tree: Tree | None = None
    firm: bool = False
    records: dict[int, FitRecord] = field(default_factory=dict)
    starts: dict[int, Params] = field(default_factory=dict)
    unconverged: tuple[int, ...] = ()  # stopped early on large data
    unshrunk: dict[int, FitRecord] = field(default_factory=dict)
    min_share: float = 0.0
    one_logit: OneLogit | None = None
    logit_lag: LogitLag | None = None  # in its place, where a subsample has ruled it out

    @property
    def by_criterion(self) -> pd.Series:
        return best_rows(self.table, self.min_share)

    @property
    def is_shrunk(self) -> bool:
        return self.fit.record.settings.alpha == "evidence"

    @cached_property
    def logit_on_all_rows(self) -> OneLogit:
        return self.one_logit or best_one_logit(
            self.fit.model, self.fit.task(np.random.default_rng(0))
        )

    def finished(self, shrunk: bool) -> dict[int, FitRecord]:
        """The fits of one kind that need no further work."""
        if shrunk == self.is_shrunk:
            return self.records | {self.fit.n_experts: self.fit.record}
        return {} if shrunk else self.unshrunk

    def fit_at(self, k: int, shrunk: bool, rng: np.random.Generator, n_jobs: int | None) -> Fit:
        if k not in self.table.index:
            raise InputError(
                f"The table has no row for {k} experts, only {self.table.index.tolist()}. "
                "Fit that model itself."
            )
        if k in (finished := self.finished(shrunk)):
            return self.fit.with_record(finished[k])
        self.fit.model.rows("results_at()")
        task, known = task_for_estimates(self.fit, rng), self.finished(not shrunk)
        if shrunk != self.is_shrunk:
            task = with_alpha(task, "evidence" if shrunk else "auto")
        elif self.path == "merged" and k in self.starts:
            return unrefitted(self.fit, self.starts[k])
        start = self.starts.get(k) or (known[k].params if k in known else None)
        if start is None:  # it was saved by a release that kept none
            return self.fit.with_record(task(k, None, n_jobs))
        record, smaller = refitted(task, start, None, n_jobs), self.finished(shrunk).get(k - 1)
        if not shrunk and smaller is not None:
            record = TableRow.of(record).at_least(TableRow.of(smaller), task).record or record
        return self.fit.with_record(record)
