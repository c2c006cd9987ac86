"""Choice data in long form, which has a row for each case and alternative.

An *opt-out* is an alternative such as "none of these", which has no attributes. What the user's
table holds in its rows is never read. Each takes the values of another row of its case, its
*stand-in*. So no term meets a blank, a level or a number that only the opt-out has, and a variable
describes the whole case if the other alternatives agree on it. The designs of attributes are then
set to 0 in these rows, by `ignoring_opt_out` in `choice_spec`.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.cases import CaseMap, Cases
from moestat._data.columns import UNKNOWN, Columns, label_index, read_flags
from moestat._data.groups import code_groups, differ
from moestat._data.table import DataTable
from moestat._likelihood.row_blocks import slices
from moestat._utils.errors import InputError, SizeError, listing, titled
from moestat._utils.limits import MAX_CLASSES, MAX_LEVELS, MAX_WIDE_CELLS
from moestat._utils.typing import Array

# The hint for blank attributes or dependent columns, in a choice model that has no opt-out.
HOW_TO_NAME = (
    " For an opt-out, which has no attributes, give its rows one label in the column of "
    "alternative=, and pass that label as opt_out=."
)
# The hint for a constant or dependent term, in a model that has one.
SINGLING_OUT = (
    " The opt-out's rows are ignored, and it already has a constant. To let a variable of the "
    "person act on opting out, put that variable alone in the formula."
)


def rows_of_label(label: Any, alternatives: tuple[Any, ...], codes: Array) -> Array | None:
    """The mask of the rows whose alternative is the opt-out. None if the model has no opt-out."""
    if label is None:
        return None
    if label not in alternatives:
        return np.zeros(len(codes), dtype=bool)
    return codes == alternatives.index(label)


def stand_ins(case: Array, opt_outs: Array, usable: Array) -> Array:
    """Each row itself or, for an opt-out, a ``usable`` row of its case. -1 if there is none."""
    rows, of_case = np.flatnonzero(usable), np.full(case.max(initial=0) + 2, -1)
    of_case[case[rows]] = rows
    return np.where(opt_outs, of_case[case], np.arange(len(case)))


def with_stand_ins(
    columns: Columns, case: Array, opt_outs: Array, offered: Array, of_case: Collection[str] | None
) -> dict[str, pd.Series]:
    """The columns, with the stand-ins' values in the opt-out's rows.

    Where a case offers nothing else, the opt-out's row keeps the variables ``of_case``, by
    default those that never vary within one, and takes the others from some other case.
    """
    usable = offered & ~opt_outs
    sources = stand_ins(case, opt_outs, usable)
    alone = sources < 0
    own = borrowed = np.where(alone, np.arange(len(case)), sources)
    if columns and (alone & offered).any() and usable.any():
        frame = pd.DataFrame(dict(columns))[usable]
        borrowed = np.where(alone, frame.isna().sum(axis=1).idxmin(), sources)
        if of_case is None:
            of_case = frame.columns[frame.groupby(case[usable]).nunique().max() <= 1]
    kept = set(() if of_case is None else of_case)
    return {
        name: cols.plain(column.iloc[own if name in kept else borrowed].reset_index(drop=True))
        for name, column in columns.items()
    }


# So many rows must be blank in the same way to be taken for a design, and not for accidents.
_LEAST_BLANK_ROWS = 5


class Keys(NamedTuple):
    """The columns that say which case and alternative a row is, and whether it is on offer.

    ``opt_out`` is the label of the alternative that has no attributes, if there is one.
    """

    case: tuple[str, ...]
    alternative: str | None
    available: str | None
    opt_out: Any = None


def read_keys(case: Any, alternative: Any, available: Any, opt_out: Any) -> Keys:
    names = tuple(case) if isinstance(case, list | tuple) else (case,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("case must name the column, or list the columns, that identify a case.")
    for argument, name in (("alternative", alternative), ("available", available)):
        if name is not None and not isinstance(name, str):
            raise InputError(
                f"{argument} must name one column of the long data; got a {type(name).__name__}."
            )
    if opt_out is not None and not pd.api.types.is_hashable(opt_out):
        raise InputError(
            f"opt_out must be the label of one alternative; got a {type(opt_out).__name__}."
        )
    if opt_out is not None and alternative is None:
        raise InputError(
            "opt_out= needs alternative=, the column that has its label. If the other "
            "alternatives need no constants, write '0 +' in the formula."
        )
    return Keys(tuple(dict.fromkeys(names)), alternative, available, cols.plain_label(opt_out))


def in_cases(labels: pd.Index) -> str:
    return f"in the case{'s' * (len(labels) > 1)} {listing(labels, 3)}"


@dataclass(frozen=True, eq=False)
class LongCases(Cases):
    """``grid[j, i]`` is the row in slot j of case i, or -1. Only rows on offer are counted.

    Slot j holds ``alternatives[j]``. If no coefficient belongs to an alternative and each case
    offers only some, they are packed into fewer slots, and ``held`` has each slot's alternative.
    """

    labels: pd.Index
    alternatives: tuple[Any, ...]
    grid: Array
    held: Array | None = None
    opt_outs: Array | None = None

    noun = "cases"

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def rows_per_case(self) -> int:
        return len(self.grid)

    @cached_property
    def firsts(self) -> Array:
        return self.grid[(self.grid >= 0).argmax(axis=0), np.arange(len(self.labels))]

    def take(self, cases: Array | slice) -> "LongCases":
        held = None if self.held is None else self.held[:, cases]
        return replace(self, labels=self.labels[cases], grid=self.grid[:, cases], held=held)

    def blocks(self, width: int) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of cases, each with its (slots, n) rows and the mask of those on offer.

        An empty slot is given its case's first row, so that every index is valid.
        """
        for cases in slices(len(self.labels), len(self.grid) * width):
            offered = self.grid[:, cases] >= 0
            yield cases, np.where(offered, self.grid[:, cases], self.firsts[cases]), offered

    def renumbered(self) -> tuple[Array, "LongCases"]:
        rows = np.sort(self.grid[self.grid >= 0])
        grid = np.where(self.grid >= 0, np.searchsorted(rows, self.grid), -1)
        opt_outs = None if self.opt_outs is None else self.opt_outs[rows]
        return rows, replace(self, grid=grid, opt_outs=opt_outs)

    def with_opt_out(self, label: Any) -> "LongCases":
        """The same cases, with the rows of this alternative marked as the opt-out's."""
        if label is None:
            return self
        return replace(
            self, opt_outs=rows_of_label(label, self.alternatives, self.row_alternatives)
        )

    def without_opt_outs(self, columns: Columns) -> Columns:
        if self.opt_outs is None:
            return columns
        return cols.take(columns, np.flatnonzero(~self.opt_outs))

    def with_opt_outs(self, values: Array) -> Array:
        if self.opt_outs is None:
            return values
        places = np.cumsum(~self.opt_outs) - 1
        return values[..., places[stand_ins(self.row_cases, self.opt_outs, ~self.opt_outs)]]

    def _varying(self, values: Array | pd.Series) -> Iterator[Array]:
        """Block by block, the mask of the cases whose rows do not all have the same values."""
        values = pd.factorize(values)[0] if isinstance(values, pd.Series) else values
        values = np.atleast_2d(values)
        for _, rows, _ in self.blocks(len(values)):
            block = cols.in_rows(values, rows)
            yield np.asarray(differ(block[:, 1:], block[:, :1]).any(axis=(0, 1)))

    def varies(self, values: Array | pd.Series) -> bool:
        return any(in_block.any() for in_block in self._varying(values))

    def check_constant(self, values: Array | pd.Series, what: str, fix: str) -> None:
        if self.varies(values):
            odd = np.concatenate(list(self._varying(values)))
            raise InputError(f"{what} has several values {in_cases(self.labels[odd])}. {fix}")

    def to_rows(self, values: Array) -> Array:
        """The values may also have the shape of the grid."""
        offered = self.grid >= 0
        result = np.empty(offered.sum(), dtype=values.dtype)
        result[self.grid[offered]] = np.broadcast_to(values, offered.shape)[offered]
        return result

    @property
    def row_alternatives(self) -> Array:
        return self.to_rows(np.arange(len(self.grid))[:, None] if self.held is None else self.held)

    def rows_in(self, slots: Array) -> Array:
        return self.grid[slots, np.arange(len(slots))]

    def class_index(self, known: pd.Index) -> pd.Index:
        """New cases may offer new alternatives, if no coefficient belongs to one."""
        return label_index(self.alternatives, known.name)

    def classes_in(self, slots: Array) -> Array:
        return slots if self.held is None else self.held[slots, np.arange(len(slots))]

    def unpacked(self) -> "LongCases":
        if self.held is None:
            return self
        if len(self.alternatives) > MAX_CLASSES:
            raise SizeError(
                f"There are {len(self.alternatives):,} alternatives, and at most {MAX_CLASSES} can "
                "be reported one against another. Leave alternative= out of the model."
            )
        return replace(self, grid=self.by_class(self.grid, -1), held=None)

    def by_class(self, values: Array, fill: float = 0.0) -> Array:
        if self.held is None:
            return values[..., : len(self.alternatives), :]
        shape = len(self.alternatives), len(self.labels)
        if shape[0] * shape[1] > MAX_WIDE_CELLS:
            raise SizeError(
                f"A table of {shape[1]:,} cases by {shape[0]:,} alternatives is too large. Leave "
                "alternative= out of the model: each case's rows are then numbered 1, 2, ..."
            )
        result = np.full((*values.shape[:-2], *shape), fill, dtype=values.dtype)
        slots, cases = np.nonzero(self.grid >= 0)
        result[..., self.held[slots, cases], cases] = values[..., slots, cases]
        return result


def _ranks(case: Array, order: Array) -> Array:
    """Each row's place within its case, when ``order`` sorts the rows by case."""
    counts, ranks = np.bincount(case), np.empty(len(case), dtype=np.int32)
    ranks[order] = np.arange(len(case)) - (np.cumsum(counts) - counts).repeat(counts)
    return ranks


def _blank_rows(table: DataTable, key: str) -> Array:
    """The rows that are blank in every column, as spreadsheets leave. They are in no case."""
    blank = table[key].isna().to_numpy(copy=True)
    if blank.any():
        cells = table.frame[blank].astype(object)
        blank[blank] = (cells.isna() | cells.map(cols.is_blank)).all(axis=1).to_numpy()
    return blank


def _check_spelling(keys: Keys, alternatives: tuple[Any, ...]) -> None:
    """Refuse "4" for the opt-out 4, which would pass for a new alternative with attributes."""
    if keys.opt_out is None or keys.opt_out in alternatives:
        return
    if alike := [m for m in alternatives if cols.lookalikes([str(m), str(keys.opt_out)])]:
        raise InputError(
            f"The opt-out is {keys.opt_out!r}, but column {keys.alternative!r} has "
            f"{listing(alike)}. Write the label in the same way in both."
        )


@dataclass(frozen=True, eq=False)
class LongCaseMap(CaseMap):
    """Each row's case and alternative. A row outside the subset has the case -1.

    The ``known`` alternatives are those of a fitted model, and come first. If they are
    ``labelled``, which is to have coefficients of their own, no others may appear.
    """

    keys: Keys
    case: Array
    alternatives: tuple[Any, ...]
    alternative: Array  # -1 where missing
    unknown: Array  # the rows whose availability is missing
    labelled: bool
    groups_name: Any
    known: tuple[Any, ...]

    noun = LongCases.noun

    @classmethod
    def of(
        cls,
        table: DataTable,
        keys: Keys,
        selected: Array,
        labelled: bool,
        groups_name: Any,
        known: tuple[Any, ...] = (),
    ) -> "LongCaseMap":
        selected = selected & ~_blank_rows(table, keys.case[0])
        rows = slice(None) if selected.all() else np.flatnonzero(selected)
        names = pd.DataFrame(
            {name: cols.plain(table[name].iloc[rows]) for name in keys.case}, copy=False
        )
        for name, count in names.isna().sum().items():
            if count:
                raise InputError(
                    f"case (column {name!r}) is missing in {count:,} rows, so some case may lack "
                    "an alternative. Fill it, or drop those rows and the rest of their cases."
                )
        case, alternative = np.full((2, len(table)), -1, dtype=np.int32)
        case[rows], labels = code_groups(names)
        del names
        if keys.alternative is None:
            alternative[rows] = _ranks(case[rows], np.argsort(case[rows], kind="stable"))
            alternatives = tuple(range(1, alternative.max(initial=0) + 2))
        else:
            column = table[keys.alternative].iloc[rows]
            alternative[rows], alternatives = cols.factorize(column)
            _check_spelling(keys, alternatives)
        flags = selected.astype(np.int8)
        if keys.available is not None:
            what = titled("available", keys.available)
            flags[rows] = read_flags(table[keys.available].iloc[rows], what)
        offered, unknown = flags == 1, flags == UNKNOWN
        return cls(
            labels,
            offered,
            keys,
            case,
            alternatives,
            alternative,
            unknown,
            labelled,
            groups_name,
            known,
        )

    def having(self, rows: Array) -> Array:
        found = np.zeros(len(self.labels) + 1, dtype=bool)
        found[self.case[rows]] = True
        return found[:-1]

    def rows_of(self, cases: Array) -> Array:
        return np.append(cases, False)[self.case]

    @cached_property
    def opt_outs(self) -> Array | None:
        return rows_of_label(self.keys.opt_out, self.alternatives, self.alternative)

    @property
    def has_attributes(self) -> bool:
        return self.opt_outs is None or bool((self.offered & ~self.opt_outs).any())

    def read(
        self, columns: Columns, of_case: Collection[str] | None = None
    ) -> dict[str, pd.Series]:
        columns = super().read(columns)
        if self.opt_outs is None:
            return columns
        return with_stand_ins(columns, self.case, self.opt_outs, self.offered, of_case)

    def lost(self, missing: Mapping[str, Array]) -> dict[str, Array]:
        """A missing value drops its whole case: dropping its row would shrink the choice set."""
        missing = {titled("alternative", self.keys.alternative): self.alternative < 0, **missing}
        lost = {what: self.having(rows & self.offered) for what, rows in missing.items()}
        return lost | {titled("available", self.keys.available): self.having(self.unknown)}

    def _always_blank(self, gaps: Iterable[Array], used: Array) -> Array | None:
        """The rows of the first alternative that never has a value in some column."""
        codes, size = self.alternative + 1, len(self.alternatives) + 1
        totals = np.bincount(codes[used], minlength=size)[1:]
        for rows in gaps:
            counts = np.bincount(codes[rows], minlength=size)[1:]
            if len(found := np.flatnonzero((counts == totals) & (totals > 1))):
                return used & (self.alternative == found[0])
        return None

    def explain_missing(self, missing: Mapping[str, Array], wanted: Array) -> str:
        """Gaps look deliberate if they are all one alternative's, or fill one row of each case."""
        used, key = self.offered & self.rows_of(wanted), self.keys.alternative
        if self.opt_outs is not None:
            used &= ~self.opt_outs
        # A value that the whole case lacks says nothing about one alternative.
        gaps = {
            name: rows & used & self.rows_of(self.having(used & ~rows))
            for name, rows in missing.items()
            if name != key and rows.any()
        }
        if not (gaps := {name: rows for name, rows in gaps.items() if rows.any()}):
            return ""
        always = self._always_blank(gaps.values(), used)
        rows = np.logical_or.reduce(list(gaps.values())) if always is None else always
        names = [name for name in gaps if gaps[name][rows].all()]
        codes, count = np.unique(self.alternative[rows]), int(self.having(rows).sum())
        is_regular = rows.sum() == count >= _LEAST_BLANK_ROWS and (
            len(codes) == 1 or len(names) > 1 or count == wanted.sum()
        )
        if not names or (always is None and not is_regular):
            return ""
        where = "one row"
        if key is not None and len(codes) == 1 and codes[0] >= 0:
            where = f"the alternative {listing([self.alternatives[codes[0]]])}"
        return (
            f"In {count:,} cases, {where} has no value of {listing(names)}, and a missing value "
            f"drops its whole case.{HOW_TO_NAME * (self.opt_outs is None)} For an alternative "
            "that lacks only some attributes, fill them with 0 or a base level. If those rows "
            "were not on offer, leave them out."
        )

    def _if_numbered_afresh(self) -> str:
        """Advice to add the person to ``case=``, unless the person is there already."""
        groups = self.groups_name
        names = list(groups) if isinstance(groups, list | tuple) else [groups]
        if not all(isinstance(name, str) for name in names) or len(names) == len(self.case):
            names = ["person"]  # the groups are absent, or are values and not names
        if not (absent := [name for name in names if name not in self.keys.case]):
            return ""
        case = [*absent, *self.keys.case]
        return f" If the cases are numbered afresh for each person, pass case={case!r}."

    def _check_listed_once(self, rows: Array, fix: str) -> None:
        count = len(self.alternatives)
        pairs = self.case[rows].astype(np.int64) * count + self.alternative[rows]
        pairs.sort(kind="stable")  # which is quick on rows that are in order
        if len(twice := pairs[1:][pairs[1:] == pairs[:-1]]):
            name = str(self.keys.alternative)
            code = name if name.isidentifier() else f"Q({name!r})"
            cases = np.unique(twice[twice % count == twice[0] % count] // count)
            raise InputError(
                f"The alternative {listing([self.alternatives[twice[0] % count]])} is listed "
                f"twice {in_cases(self.labels[cases])}. If a case can offer it twice, as with "
                "a brand, make the model without alternative=, and add "
                f"C({code}) to its formula for the constants.{fix} Otherwise keep one "
                "row for each case and alternative."
            )

    def arrange(self, wanted: Array) -> tuple[LongCases, Array]:
        """Lay the ``wanted`` cases out in slots. A case that offers nothing is left out."""
        labelled, known = self.labelled, self.known
        fix = self._if_numbered_afresh()
        kept = self.rows_of(wanted)
        self._check_listed_once(kept & (self.alternative >= 0), fix)
        kept &= self.offered
        wanted = self.having(kept)
        case = (np.cumsum(wanted, dtype=np.int32) - 1)[self.case[kept]]
        used = np.zeros(len(self.alternatives), dtype=bool)
        used[self.alternative[kept]] = True
        seen = [self.alternatives[m] for m in np.flatnonzero(used)]
        alternatives = known if labelled and known else tuple(dict.fromkeys([*known, *seen]))
        what = f"Column {self.keys.alternative!r}"
        codes = np.zeros(len(used), dtype=np.int32)
        codes[used] = cols.recode(np.arange(len(seen)), seen, alternatives, what)
        slot = code = codes[self.alternative[kept]]

        largest = int(np.bincount(case).max(initial=0))
        if largest > MAX_LEVELS:
            raise SizeError(
                f"A case has {largest:,} alternatives, and the limit is {MAX_LEVELS:,}.{fix}"
            )
        if labelled and len(alternatives) > MAX_CLASSES:
            raise SizeError(
                f"{what} has {len(alternatives):,} alternatives, and at most {MAX_CLASSES} can "
                "have coefficients of their own. Write '0 +' in the formula, and drop "
                "by_alternative=."
            )
        packed = not labelled and largest < len(alternatives)
        if packed:
            slot = _ranks(case, np.lexsort([code, case]))
        shape = max(largest if packed else len(alternatives), 2), int(wanted.sum())
        grid, held = np.full(shape, -1, dtype=np.int32), None
        grid[slot, case] = np.arange(len(case), dtype=np.int32)
        if packed:
            held = np.append(code, np.int32(-1))[grid]
        cases = LongCases(self.labels[wanted], alternatives, grid, held)
        return cases.with_opt_out(self.keys.opt_out), kept
