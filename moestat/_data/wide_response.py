"""The response of wide choice data: finding its columns, and what they hold."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sized
from itertools import pairwise, takewhile
from typing import Any

import pandas as pd

from moestat._data.table import DataTable
from moestat._data.wide_answers import (
    HOLDS,
    OTHER_RESPONSES,
    RESPONSES,
    Shown,
    WideResponse,
    labels_held,
)
from moestat._data.wide_names import SEPARATORS, Alternatives, as_label, find_sources, label_beside
from moestat._utils.arguments import check_option
from moestat._utils.errors import InputError, SizeError, listing
from moestat._utils.limits import MAX_LEVELS

# Words that make a column's name that of an answer, and not of an alternative.
_ANSWER = re.compile(r"first|second|third|\d(st|nd|rd|th)|\d$", re.IGNORECASE)
_ORDINALS = ["first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth"]
_ORDINAL = re.compile(rf"({'|'.join(_ORDINALS)})|(\d+)(?:st|nd|rd|th)")
_WORST = re.compile("worst|least|(?<![a-z])last", re.IGNORECASE)


def _read_alternatives(given: Any, table: DataTable, listed: bool = True) -> Alternatives:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"alternatives must be a list or a dict; got {given!r}.")
    if isinstance(given, Sized) and len(given) > max(MAX_LEVELS, len(table.frame.columns)):
        raise SizeError(
            f"There would be {len(given):,} alternatives in every case, and the limit is "
            f"{MAX_LEVELS:,}. Check that choice= names the chosen alternative, and not an ID."
        )
    codes = list(given)
    labels = list(given.values()) if isinstance(given, Mapping) else codes
    if len(set(map(str, labels))) < max(len(labels), 2):
        raise InputError(f"There must be two or more distinct alternatives; got {listing(labels)}.")
    return Alternatives(codes, labels, listed)


def _shared_start(texts: list[str]) -> str:
    letters = takewhile(lambda column: len(set(column)) == 1, zip(*texts, strict=False))
    return "".join(column[0] for column in letters)


def _labels_in(names: list[Any]) -> list[Any]:
    """The names without the stem that they share: bus and boat, from took_bus and took_boat."""
    texts, marks = list(map(str, names)), re.escape(SEPARATORS)
    start, end = _shared_start(texts), _shared_start([text[::-1] for text in texts])[::-1]
    stems = (
        start.rstrip("0123456789").rstrip(SEPARATORS),
        re.sub(rf"[{marks}][^{marks}]*$", "", start),
        re.sub(rf"^[^{marks}]*[{marks}]", "", end),
    )
    for stem in filter(None, stems):
        if None not in (labels := [label_beside(stem, text) for text in texts]):
            return labels
    return [as_label(name) if isinstance(name, str) else name for name in names]


def _named_columns(table: DataTable, given: Any) -> tuple[list[Any], list[Any]]:
    """The columns of a stem, a list or a dict, and the label that goes with each."""
    if isinstance(given, str):
        names = [name for name in table.frame.columns if label_beside(given, name) is not None]
        if len(names) < 2:
            raise table.no_column(given)
        return names, [label_beside(given, name) for name in names]
    if not isinstance(given, Iterable):
        raise table.no_column(given)
    names = list(given.values() if isinstance(given, Mapping) else given)
    if not all(isinstance(name, Hashable) and name in table for name in names):
        raise table.no_column(next(n for n in names if not isinstance(n, str) or n not in table))
    return names, list(given) if isinstance(given, Mapping) else _labels_in(names)


def _are_numbers(labels: Iterable[Any]) -> bool:
    return all(isinstance(label, int | float) for label in labels)


def _column_of_each(table: DataTable, choice: Any, known: Alternatives | None) -> dict[Any, Any]:
    """Each alternative's column, from a dict, a list or a stem."""
    if isinstance(choice, Mapping):
        return dict(choice)
    names, labels = _named_columns(table, choice)
    if known is not None:
        for own in find_sources(names, known).values():
            if len(own) == len(known.labels):
                return own
        spelt = {*known.labels, *known.codes}.intersection(labels)
        if not spelt and not isinstance(choice, str) and len(names) == len(known.labels):
            labels = known.labels  # the names say nothing, so the list is in the same order
    if len(set(labels)) < len(names):
        raise InputError(f"choice= has two columns for one alternative among {listing(names)}.")
    return dict(zip(labels, names, strict=True))


def _value_columns(
    table: DataTable, choice: Any, known: Alternatives | None, kind: str
) -> tuple[Alternatives, list[Any]]:
    """The alternatives, and the column of each."""
    own = _column_of_each(table, choice, known)
    known = known or _read_alternatives(list(own), table, listed=False)
    for keys in (known.labels, known.codes):
        if set(keys) == set(own):
            return known, [own[key] for key in keys]
    raise InputError(
        f"choice= has columns for {listing(own)}, but the alternatives are "
        f"{listing(known.labels)}. Give one for each: "
        f"choice={{{known.labels[0]!r}: 'its column', ...}}.{OTHER_RESPONSES * (kind == 'choice')}"
    )


def _rank_in(name: Any) -> int | None:
    """The rank that a name spells out, as ``second_choice`` and ``pick_2nd`` do."""
    if (match := _ORDINAL.search(str(name).lower())) is None:
        return None
    return _ORDINALS.index(match[1]) + 1 if match[1] else int(match[2])


def _check_order(names: list[Any], labels: list[Any]) -> None:
    """A list is in the order of the ranks, unless its own names say otherwise."""
    spelt = [_rank_in(name) for name in names]
    if None not in spelt and len(set(spelt)) > 1:
        labels = spelt
    is_shuffled = _are_numbers(labels) and any(b != a + 1 for a, b in pairwise(labels))
    if is_shuffled or any(_WORST.search(str(name)) for name in names):
        raise InputError(
            f"The names {listing(names, 8)} do not read as the first choice, the second, and so "
            "on. Give each column's rank, as in choice={1: 'its column', 2: ...}. For a first "
            "and a last choice alone, pass response='best_worst'."
        )


def _one_column(table: DataTable, name: Any, kind: str) -> InputError:
    stem = re.sub(r"[._ -][^._ -]*$|\d+$", "", str(name))
    family = [column for column in table.frame.columns if label_beside(stem, column) is not None]
    fix = f"For {listing(family, 3)}, write choice={stem!r}." if len(family) > 1 else "List them."
    return InputError(
        f"response={kind!r} needs several columns, and {name!r} is one. {fix} If it names the one "
        "alternative that was chosen, leave response= out."
    )


def _answer_columns(table: DataTable, choice: Any, kind: str) -> list[Any]:
    """The columns that pick an alternative, in the order of the answers."""
    names, labels = _named_columns(table, choice)
    if kind == "best_worst":
        if isinstance(choice, Mapping) and set(choice) == {"best", "worst"}:
            return [choice["best"], choice["worst"]]
        is_list = not isinstance(choice, str | Mapping) and len(names) == 2
        if not is_list or (_WORST.search(str(names[0])) and not _WORST.search(str(names[1]))):
            raise InputError(
                f"Say which of {listing(names)} is the best and which the worst: "
                "choice={'best': 'its column', 'worst': 'its column'}."
            )
    elif kind == "choice" and len(names) > 1:
        raise InputError(f"One column names a choice; got {listing(names)}.{OTHER_RESPONSES}")
    elif isinstance(choice, str | Mapping):
        if set(labels) != set(range(1, len(names) + 1)):
            raise InputError(
                f"List the columns {listing(names)} in choice=, from the first choice down, "
                "with no rank left out."
            )
        return [names[labels.index(rank + 1)] for rank in range(len(names))]
    elif kind == "ranks":
        _check_order(names, labels)
    return names


def _ranks_are_values(
    table: DataTable, choice: Any, known: Alternatives | None, shown: Shown | None
) -> bool:
    """Is there a column of ranks for each alternative, and not a column for each rank?

    Where the alternatives are numbers, the two can look alike and mean inverse orders.
    """
    names, labels = _named_columns(table, choice)
    held = labels_held(table, names)
    codes = [*(known.codes if known else ()), *(shown.items.codes if shown else ())]
    numbers = pd.to_numeric(pd.Series(held, dtype=object), errors="coerce").notna()
    if held and numbers.mean() < 0.5:
        return False
    if isinstance(choice, Mapping) and not _are_numbers(labels):
        return True
    if known is None:
        if not any(_ANSWER.search(str(label)) for label in labels):
            return True
    elif len(names) != len(known.codes):
        return set(held).isdisjoint(codes)
    elif set(held).isdisjoint(codes) or (
        not any(_ANSWER.search(str(label)) for label in labels) and set(labels) == set(known.labels)
    ):
        return True
    picks = "holds='labels' if they name" if shown is None else "'labels' or 'positions' for"
    raise InputError(
        f"The numbers in {listing(names, 8)} could be read in two ways. Pass holds='values' if "
        f"each column has the rank of one alternative, or {picks} the first choice, the second, "
        "and so on."
    )


def _holds_values(
    table: DataTable, choice: Any, kind: str, known: Alternatives | None, shown: Shown | None
) -> bool:
    """Has each alternative a column, if the user did not say?"""
    if kind == "ranks":
        return _ranks_are_values(table, choice, known, shown)
    if kind == "best_worst":
        names = _named_columns(table, choice)[0]
        return len(names) > 2 or {-1} <= set(labels_held(table, names)) <= {-1, 0, 1}
    return kind == "counts" or not (isinstance(choice, list) and len(choice) == 1)


def _find_shown(
    table: DataTable, given: Any, items: Alternatives | None
) -> tuple[Alternatives, Shown]:
    """The positions, which take the place of alternatives, and their columns."""
    names, labels = _named_columns(table, given)
    if len(set(labels)) < max(len(names), 2):
        raise InputError(f"shown= needs a column for each position; got {listing(names)}.")
    codes = labels if _are_numbers(labels) else list(range(1, len(names) + 1))
    items = items or _read_alternatives(labels_held(table, names), table, listed=False)
    return Alternatives(codes, labels, True), Shown(names, items)


def find_response(
    table: DataTable, choice: Any, given: Any, kind: Any, holds: Any, shown: Any
) -> WideResponse:
    """From the user's ``choice``, ``alternatives``, ``response``, ``holds`` and ``shown``."""
    kind = check_option("response", kind, RESPONSES)
    if holds is not None:
        check_option("holds", holds, HOLDS[:1] if kind == "counts" else HOLDS)
    known = None if given is None else _read_alternatives(given, table)
    if shown is not None:
        known, shown = _find_shown(table, shown, known)
    elif holds == "positions":
        raise InputError("holds='positions' needs shown=, the columns that list a task's items.")
    if choice is None:
        if known is None:
            raise InputError("Without choice=, list the alternatives: alternatives=['bus', 'car'].")
        return WideResponse(known, [], kind, None, shown)
    if isinstance(choice, Hashable) and choice in table:
        choice = [choice]
    elif isinstance(choice, list) and len(choice) == 1 and isinstance(choice[0], str):
        choice = choice if choice[0] in table else choice[0]
    elif isinstance(choice, Iterator):
        choice = list(choice)
    if kind != "choice" and isinstance(choice, list) and len(choice) == 1:
        raise _one_column(table, choice[0], kind)
    if holds == "values" or (holds is None and _holds_values(table, choice, kind, known, shown)):
        return WideResponse(*_value_columns(table, choice, known, kind), kind, "values", shown)
    names = _answer_columns(table, choice, kind)
    known = known or _read_alternatives(labels_held(table, names), table, listed=False)
    return WideResponse(known, names, kind, holds if shown else "labels", shown)
