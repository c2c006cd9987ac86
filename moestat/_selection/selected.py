"""A choice of the number of experts, and the fits in the other rows of its table."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from moestat._fitting.fit import Fit
from moestat._likelihood.layout import Params
from moestat._selection.merging import Tree, refitted, task_for_estimates, unrefitted
from moestat._selection.one_logit import LogitLag, OneLogit, best_one_logit
from moestat._selection.table import TableRow, best_rows
from moestat._utils.errors import InputError


@dataclass(frozen=True, eq=False)
class SelectedModel:
    """The chosen fit, the table that it was chosen from, and the way to the table's other fits.

    ``fits`` holds other finished fits of the same kind as ``fit``, and ``starts`` a starting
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
    fits: dict[int, Fit] = field(default_factory=dict)
    starts: dict[int, Params] = field(default_factory=dict)
    unconverged: tuple[int, ...] = ()  # stopped early on large data
    unshrunk: dict[int, Fit] = field(default_factory=dict)
    min_share: float = 0.0
    one_logit: OneLogit | None = None
    logit_lag: LogitLag | None = None  # in its place, where a subsample has ruled it out

    @property
    def by_criterion(self) -> pd.Series:
        return best_rows(self.table, self.min_share)

    @property
    def is_shrunk(self) -> bool:
        return self.fit.settings.alpha == "evidence"

    @cached_property
    def logit_on_all_rows(self) -> OneLogit:
        return self.one_logit or best_one_logit(self.fit)

    def finished(self, shrunk: bool) -> dict[int, Fit]:
        """The fits of one kind that need no further work."""
        if shrunk == self.is_shrunk:
            return self.fits | {self.fit.n_experts: self.fit}
        return {} if shrunk else self.unshrunk

    def fit_at(self, k: int, shrunk: bool, rng: np.random.Generator, n_jobs: int | None) -> Fit:
        if k not in self.table.index:
            raise InputError(
                f"The table has no row for {k} experts, only {self.table.index.tolist()}. "
                "Fit that model itself."
            )
        if k in (finished := self.finished(shrunk)):
            return finished[k]
        self.fit.model.rows("results_at()")
        task, known = task_for_estimates(self.fit, rng), self.finished(not shrunk)
        if shrunk != self.is_shrunk:
            task = task.with_alpha("evidence" if shrunk else "auto")
        elif self.path == "merged" and k in self.starts:
            return unrefitted(self.fit, self.starts[k])
        start = self.starts.get(k) or (known[k].params if k in known else None)
        if start is None:  # it was saved by a release that kept none
            return task.search(k, None, n_jobs)
        fit, smaller = refitted(task, start, None, n_jobs), self.finished(shrunk).get(k - 1)
        if shrunk or smaller is None:
            return fit
        return TableRow.of(fit).at_least(TableRow.of(smaller), task).fit or fit
