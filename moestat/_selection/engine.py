"""The fits behind a selection's table: fit once, merge down, and search around the choice.

Each row has an unshrunk fit, which gives its likelihood columns, and perhaps a shrunk one for its
evidence. `Engine.run` knows nothing of the criterion, so those columns are the same under any.

On large data the rows are found on a subsample, and only the choice and its neighbours are finished
on all rows. The prior then matters little, so the shrunk fits get no search of their own.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import pandas as pd

from moestat._fitting.estimate import finish_run
from moestat._fitting.fit import Fit
from moestat._fitting.search.settings import CONFIRMING, PERTURBING, SEEDED
from moestat._fitting.search.subsample import Subsample
from moestat._fitting.settings import INITIAL_PRIOR
from moestat._fitting.task import FitTask
from moestat._likelihood.criteria import information_criteria
from moestat._likelihood.passes import fit_statistics
from moestat._likelihood.sample import Sample
from moestat._selection.cross_validation import HeldOut, with_cross_validation
from moestat._selection.maxima import Maxima, Maximum, carried, finish_shrunk, shrunk_beside
from moestat._selection.merging import OverFit, refitted, unshrunk_task
from moestat._selection.selected import SelectedModel
from moestat._selection.table import OF_SHRUNK_FITS, TableRow, best_row, criteria_table, full_table
from moestat._utils import progress

# Rows above the choice. Some shapes gain nothing from one more expert, and much from two.
ROWS_ABOVE = 2


def _unsearched(maxima: Maxima, rows: Iterable[int]) -> int | None:
    return next((k for k in rows if k in maxima and k not in maxima.searched), None)


def _around(k: int) -> list[int]:
    return [k + 1, k, k - 1]


class Engine:
    """It merges ``overfit`` down. ``larger`` makes an over-fit with ``cap`` experts from the data.

    Without that, the over-fit is the user's. The evidence is then optional, and so steers nothing.
    """

    def __init__(
        self,
        task: FitTask,
        overfit: OverFit,
        cap: int,
        larger: Callable[[int], OverFit] | None,
        with_evidence: bool,
        min_share: float,
        n_jobs: int | None,
    ) -> None:
        streams, sample = task.rng.spawn(2), task.sample
        self._task = replace(unshrunk_task(task), rng=streams[0])
        self._shrunk_task = replace(task.with_alpha("evidence"), rng=streams[1])
        self._overfit, self._cap, self._larger = overfit, cap, larger
        self._with_evidence, self._min_share, self._n_jobs = with_evidence, min_share, n_jobs
        self._ridge = self._task.settings.search_penalty(sample)
        self._is_large, searched = not overfit.subsample.is_whole, self._subsample(1).part
        self._unshrunk = Maxima(searched.sample, searched.penalty, streams[0])
        self._shrunk = Maxima(sample, INITIAL_PRIOR, streams[1])
        self._finished: dict[int, Fit | None] = {}  # None where an expert proved spare
        self._confirmed: set[int] = set()
        self._shrunk_fits: dict[int, Fit] = {}
        self.n_rows = 0
        self.held_out: HeldOut | None = None  # for the CV columns

    def run(self, every_row: bool) -> None:
        """Make rows up to the cap if ``every_row`` is wanted, and else to just above the choice."""
        # Score the merge path, and search around the choice. Any search may move the choice.
        while True:
            by_bic, by_evidence = (
                self._by_bic(self._unshrunk, self._overfit.subsample.sample),
                self._by_evidence(),
            )
            choice = self._cap if every_row else max(by_bic, by_evidence)
            wanted = _around(by_bic) if self._is_large else range(choice, 1, -1)
            if self.n_rows < min(choice + ROWS_ABOVE, self._cap):
                self._add_row()
            elif k := _unsearched(self._unshrunk, wanted):
                self._search(self._unshrunk, k, by_bic)
            elif k := _unsearched(self._shrunk, _around(by_evidence)):
                self._search(self._shrunk, k, by_evidence)
            else:
                break
        # Finish the rows. That may move the choice too, above all on large data.
        while True:
            choice = max(by_bic, self._by_evidence() if self._larger else 1)
            if self.n_rows < min(choice + ROWS_ABOVE, self._cap):
                self._add_row()
            elif by_bic not in self._confirmed:
                self.take(self._confirm(self._task, self._row(by_bic)))
            elif k := self._unfinished(by_bic, choice):
                self._finish(k, may_be_spare=k > choice)
            else:
                break
            done = {k: Maximum.of(fit) for k, fit in self._finished.items() if fit}
            by_bic = self._by_bic(done, self._task.sample) if by_bic in done else by_bic

    def extend(self, last: int) -> None:
        """Add rows up to ``last`` or the cap, and leave the others as they are."""
        for k in range(self.n_rows + 1, min(last, self._cap) + 1):
            self._add_row()
            if not self._is_large:
                self._finish(k, may_be_spare=True)

    def take(self, fit: Fit) -> None:
        """Put the result of a full search in its row."""
        k = fit.params.n_experts
        if fit.evidence is None:
            self._confirmed.add(k)
            self._keep(fit)
        else:
            self._shrunk_fits[k], self._shrunk[k] = fit, Maximum.of(fit)
            self._shrunk.searched.add(k)

    def _subsample(self, k: int) -> Subsample:
        return self._overfit.subsample.under(self._ridge, k)

    def _row(self, k: int) -> Maximum:
        return Maximum.of(fit) if (fit := self._finished.get(k)) else self._unshrunk[k]

    def _lowest(self, maxima: Mapping[int, Maximum], criterion: Callable[[Maximum], float]) -> int:
        eligible = (
            k for k, maximum in maxima.items() if min(maximum.statistics.shares) >= self._min_share
        )
        return min(eligible, key=lambda k: criterion(maxima[k]), default=1)

    def _by_bic(self, maxima: Mapping[int, Maximum], sample: Sample) -> int:
        def bic(maximum: Maximum) -> float:
            size = maximum.params.layout.size
            return information_criteria(maximum.statistics, size, sample.unit_total)["bic"]

        return self._lowest(maxima, bic)

    def _by_evidence(self) -> int:
        return self._lowest(self._shrunk, lambda maximum: -maximum.score)

    def _unfinished(self, lowest: int, highest: int) -> int | None:
        """A row to finish. On large data they end next to the ``highest`` choice.

        If the subsample is thin, they also begin next to the ``lowest``.
        """
        first = max(lowest - 1, 1) if self._overfit.subsample.is_thin else 1
        last = min(highest + 1, self.n_rows) if self._is_large else self.n_rows
        return next((k for k in range(first, last + 1) if k not in self._finished), None)

    def _add_row(self) -> None:
        k = self.n_rows = self.n_rows + 1
        if k not in self._overfit.path.params and self._larger:
            self._overfit = self._larger(self._cap)
        start = self._overfit.path.params[k]
        with progress.stage(f"K = {k}"):
            if k not in self._finished:
                self._unshrunk.add(start)
            if self._with_evidence and not self._is_large:
                self._shrunk.add(start, self._unshrunk[k].params)

    def _search(self, maxima: Maxima, k: int, chosen: int) -> None:
        """Search one row again. The ``chosen`` one is perturbed only later, in `_confirm`."""
        others = [self._unshrunk[k].params] if maxima is self._shrunk else []
        with progress.stage(f"searching K = {k}"):
            maxima.search(k, SEEDED if k == chosen else PERTURBING, *others)

    def _confirm(self, task: FitTask, maximum: Maximum) -> Fit:
        """Search from fresh starts too, so that a chosen maximum can be replicated."""
        with progress.stage(f"confirming K = {maximum.params.n_experts}"):
            return refitted(task, maximum.params, maximum.penalty, self._n_jobs, CONFIRMING)

    def _finish(self, k: int, may_be_spare: bool) -> None:
        task, below = self._task, self._row(k - 1) if may_be_spare else None
        if self._overfit.subsample.has_outlying_rows and not may_be_spare:  # its race was too short
            return self.take(self._confirm(task, self._unshrunk[k]))
        self._finished[k] = None
        with progress.stage(f"finishing K = {k}"):
            if found := carried(self._subsample(k), self._unshrunk[k].params, below, task.rng):
                self._keep(
                    task.diagnosed(
                        finish_run(task.sample, found.run, task.settings, found.curvature)
                    )
                )

    def _keep(self, fit: Fit) -> None:
        k, maximum = fit.params.n_experts, Maximum.of(fit)
        self._finished[k] = fit
        if not self._is_large:
            self._unshrunk[k] = maximum
            self._unshrunk.searched.add(k)
        elif self._with_evidence and k not in self._shrunk_fits:
            self._shrunk[k] = shrunk_beside(self._subsample(k), maximum, is_finished=True)

    def _rows(self) -> dict[int, TableRow]:
        """The table's rows. A fit that was never finished is scored on all rows as it stands."""
        rows: dict[int, TableRow] = {}
        for k in range(1, self.n_rows + 1):
            if fit := self._finished.get(k):
                row = TableRow.of(fit)
            else:
                maximum = self._unshrunk[k]
                maximum = maximum._replace(
                    statistics=fit_statistics(self._task.sample, maximum.params)
                )
                row = TableRow(
                    maximum.params, maximum.penalty, maximum.statistics, None, is_bound=True
                )
                if self._with_evidence and k not in self._shrunk:
                    self._shrunk[k] = shrunk_beside(self._subsample(k), maximum, is_finished=False)
            rows[k] = row.at_least(rows.get(k - 1), self._task)
        return rows

    def _table(self, rows: dict[int, TableRow]) -> pd.DataFrame:
        sample, shrunk = self._task.sample, self._shrunk.items()
        table = full_table(
            criteria_table(sample, {k: row.statistics for k, row in rows.items()}),
            [k for k, row in rows.items() if row.is_bound],
            self._overfit.dsc(self.n_rows)[1],
            {k: maximum.score + sample.constant for k, maximum in shrunk},
            {k: maximum.statistics.shares.min() for k, maximum in shrunk if self._min_share},
        )
        return with_cross_validation(table, self.held_out, self._min_share)

    def best(self, criterion: str) -> int:
        return best_row(self._table(self._rows()), criterion, self._min_share)

    def selected(self, criterion: str, path: str) -> SelectedModel:
        rows, is_shrunk = self._rows(), criterion in OF_SHRUNK_FITS
        unshrunk = {j: row.fit for j, row in rows.items() if row.fit is not None}
        fits = self._shrunk_fits if is_shrunk else dict(unshrunk)
        while True:  # a finished shrunk fit has an evidence of its own, which may move the choice
            table = self._table(rows)
            if (k := best_row(table, criterion, self._min_share)) in fits:
                break
            if not is_shrunk:  # on large data, the criterion chose a row that was never finished
                fits[k] = self._confirm(self._task, self._unshrunk[k])
            elif self._is_large and k in unshrunk:
                self.take(finish_shrunk(self._shrunk_task, self._shrunk[k], unshrunk[k]))
            else:
                self.take(self._confirm(self._shrunk_task, self._shrunk[k]))
        source = self._shrunk if is_shrunk else self._unshrunk
        return SelectedModel(
            fits[k],
            criterion,
            table,
            path,
            self._overfit.dsc(self.n_rows)[0].tree,
            self._overfit.is_firm,
            fits={j: fit for j, fit in fits.items() if j != k},
            starts={j: source[j].params for j in table.index if j not in fits},
            unconverged=tuple(j for j in rows if j not in unshrunk),
            unshrunk=unshrunk if is_shrunk else {},
            min_share=self._min_share,
        )
