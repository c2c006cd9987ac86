"""Converting columns to a few plain dtypes, checking what they hold, and making labels."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from moestat._utils.errors import InputError, listing
from moestat._utils.limits import MANY_CODES
from moestat._utils.typing import Array

Columns: TypeAlias = Mapping[str, pd.Series]

# Each factor's level codes (n,) or numbers (width, n), by the factor's name.
Values: TypeAlias = Mapping[str, Array]


_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_NUMBER = re.compile(
    r"[(]?[-+\u2212]?[$€£¥]?\s?[-+]?([.,]?\d[\d\s.,'\u2019_]*)([eE][-+]?\d+)?\s?[%$€£¥]?[-)]?"
)
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[A-Za-z]{3})[-/. ]\d{2,4})([T ]\d.*)?"
)


def plain(column: pd.Series) -> pd.Series:
    """The column as float64, bool, category, dates or Python objects.

    Integers become floats too, so that a missing value or a subset cannot change the dtype.
    They are turned back into integers when a formula's expression is evaluated.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mM":
        return column
    if dtype.kind not in "fiub":
        column = column.astype(object)
        kind = types.infer_dtype(column.dropna() if column.hasnans else column)
        if kind not in _NUMBER_KINDS | {"boolean"}:
            return column
        column = column.where(column.notna(), np.nan) if column.hasnans else column.infer_objects()
        if kind == "boolean":
            return column
    if column.dtype.kind == "b":
        return column.astype(object if column.hasnans else bool)
    numbers = column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "iu" and np.nanmax(np.abs(numbers), initial=0) > 2**53:
        return column.astype(object)  # identifiers, which floats would confuse
    return pd.Series(numbers, name=column.name, copy=False)


def take(columns: Columns, rows: Array | slice) -> dict[str, pd.Series]:
    return {name: c.iloc[rows].reset_index(drop=True) for name, c in columns.items()}


def cut(values: Values, rows: Array | slice) -> dict[str, Array]:
    return {name: in_rows(numbers, rows) for name, numbers in values.items()}


def in_rows(values: Array, rows: Array | slice) -> Array:
    """``values[..., rows]``, which for a single column is twice as quick in one dimension."""
    return values[0][rows][None] if values.shape[:-1] == (1,) else values[..., rows]


def kept(columns: Columns, keep: Array, safe: Collection[str] = ()) -> dict[str, pd.Series]:
    """Copies of the rows to keep, made `plain` again now that the missing values are gone.

    A ``safe`` column, which nothing will change, is not copied if it is kept whole.
    """
    if not keep.all():
        return {name: plain(c) for name, c in take(columns, np.flatnonzero(keep)).items()}
    return {name: plain(c) if name in safe else plain(c).copy() for name, c in columns.items()}


def is_number(column: pd.Series) -> bool:
    return column.dtype == np.float64


def is_binary(column: pd.Series) -> bool:
    return bool(plain(column).dropna().astype(object).isin([0, 1]).all())


def check_finite(values: Array, what: str, fix: str) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        count = int((~finite.reshape(-1, finite.shape[-1]).all(axis=0)).sum())
        rows = "1 row" if count == 1 else f"{count:,} rows"
        raise InputError(f"{what} is {values[~finite][0]} in {rows}. {fix}")


def check_no_infinity(columns: Columns) -> None:
    for name, column in columns.items():
        if is_number(column) and np.isinf(column.to_numpy()).any():
            check_finite(
                column.dropna().to_numpy(),
                f"Column {name!r}",
                "Correct these values, or replace them with NaN to leave the rows out.",
            )


def plain_label(value: Any) -> Any:
    """A plain Python label. 2.0 becomes 2, as one missing value makes integers floats."""
    if isinstance(value, np.generic):
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def dense_codes(values: Array | pd.Series) -> tuple[Array, Array] | None:
    """Codes and sorted distinct values, if these are whole numbers in a narrow range.

    Case numbers usually are, and a table of every number is far quicker than hashing them.
    """
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind in "if" and len(values)):
        return None
    values = np.asarray(values)
    low, high = values.min().item(), values.max().item()
    if not (high - low < 4 * len(values) and abs(low) < 2**53):
        return None
    if ((places := values.astype(np.int64)) != values).any():
        return None
    places -= int(low)
    used = np.zeros(int(high - low) + 1, dtype=bool)
    used[places] = True
    return (np.cumsum(used) - 1)[places], np.flatnonzero(used) + int(low)


def factorize(values: Any) -> tuple[Array, tuple[Any, ...]]:
    """Codes (-1 where missing) and the labels in use: in category order, or sorted."""
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    if (dense := dense_codes(column)) is not None:
        return dense[0], tuple(dense[1].tolist())
    try:
        codes, uniques = pd.factorize(column, sort=True)
    except TypeError:
        codes, uniques = pd.factorize(column)
    return codes, tuple(map(plain_label, uniques))


def combinations(columns: Iterable[Array], n: int) -> tuple[Array, Array]:
    """Each row's code for its combination of the columns' codes, sorted, and one row of each."""
    codes = np.zeros(n, np.intp)
    for column in columns:
        codes = codes * (int(column.max(initial=0)) + 1) + column
        codes = (dense_codes(codes) or pd.factorize(codes, sort=True))[0]
    examples = np.empty(codes.max(initial=-1) + 1, np.intp)
    examples[codes] = np.arange(n)
    return codes, examples


def recode(codes: Array, labels: Iterable[Any], levels: tuple[Any, ...], what: str) -> Array:
    """Turn positions in ``labels`` into positions in ``levels``, which must hold every label.

    patsy's ``categorical_to_int`` loops over rows in Python, and refuses a categorical
    column whose categories are not exactly the levels, as those of a few new rows seldom are.
    """
    position = {level: i for i, level in enumerate(levels)}
    labels = list(labels)
    unseen = [label for label in labels if label not in position]
    if unseen:
        raise InputError(
            f"{what} has the level {listing(unseen, 5)}, which the model does not know. "
            f"Its levels are {listing(levels)}. Recode those rows or leave them out."
        )
    return np.array([position[label] for label in labels], dtype=np.intp)[codes]


def looks_numeric(label: Any) -> bool:
    return bool(_NUMBER.fullmatch(str(label).strip()))


def is_blank(label: Any) -> bool:
    """Whether it is text made only of spaces or invisible characters."""
    return isinstance(label, str) and all(
        c.isspace() or unicodedata.category(c) == "Cf" for c in label
    )


def not_numbers(values: Iterable[Any]) -> str:
    """For a message: values that keep a column from being numeric, with words listed first."""
    distinct = pd.Series(values, dtype=object).dropna().drop_duplicates()
    bad = distinct[pd.to_numeric(distinct.astype(str).str.strip(), errors="coerce").isna()]
    words = [value for value in bad if not looks_numeric(value)]
    spelt = [value for value in bad if looks_numeric(value)]
    texts = [value for value in distinct if isinstance(value, str)]
    return listing([*words[:3], *spelt[:1]] or texts[:1] or distinct[:1])


def numbers_as_levels(levels: tuple[Any, ...]) -> str | None:
    """For a message: why a factor's levels look like a numeric variable. None if they do not."""
    numeric = [level for level in levels if looks_numeric(level)]
    words = [level for level in levels if not looks_numeric(level)]
    mixed = words and not any(isinstance(level, str) for level in numeric)
    if len(numeric) <= max(len(words), 2 if mixed else MANY_CODES):
        return None
    return (
        f"it holds numbers{f', apart from {listing(words, 3)}' if words else ''}. For a slope, "
        "convert it with pandas.to_numeric(column.astype(object), errors='coerce')"
    )


def misread(column: pd.Series) -> str | None:
    """For a message: why a column looks like dates, or numbers read as text. Otherwise None."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "fiub" or column.empty:
        return None
    every = column.value_counts(sort=False)
    counts = every.iloc[:1000]
    values = counts.index.to_list()
    texts = [str(value).strip() for value in values]

    def mostly(flags: list[bool]) -> bool:
        return bool(np.mean(flags) >= 0.5 and np.average(flags, weights=counts) >= 0.5)

    times = datetime.date | datetime.time | datetime.timedelta | pd.Period
    dates = [
        isinstance(value, times) or bool(_DATE.fullmatch(text))
        for value, text in zip(values, texts, strict=True)
    ]
    if mostly(dates):
        return (
            f"holds dates or times, such as {texts[dates.index(True)]!r}. Turn them into "
            "numbers, such as days since a start"
        )
    if mostly(list(map(looks_numeric, texts))):
        return (
            f"holds numbers read as text, such as {not_numbers(every.index)}. "
            "Convert it with pandas.to_numeric, or read the file with decimal=, thousands= "
            "or na_values="
        )
    return None


def lookalikes(labels: Iterable[Any]) -> list[list[str]]:
    """The sets of labels that differ only in case, outer spaces or how Unicode spells them."""
    sets: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spelling = unicodedata.normalize("NFKC", label).strip().casefold()
            sets.setdefault(spelling, []).append(label)
    return [members for members in sets.values() if len(members) > 1]


_WORDS = {"no": 0, "false": 0, "0": 0, "yes": 1, "true": 1, "1": 1}
UNKNOWN = -1


def read_flags(column: pd.Series, what: str, fix: str = "") -> Array:
    """1 or 0 for each row, or `UNKNOWN` where it is missing or blank. ``fix`` ends the error."""
    try:
        codes, labels = pd.factorize(column)
    except TypeError:
        raise InputError(f"{what} holds lists or the like, not 1 and 0.") from None
    words = _WORDS | {"": UNKNOWN}
    found = [words.get(str(plain_label(label)).strip().lower()) for label in labels]
    if unknown := [label for label, flag in zip(labels, found, strict=True) if flag is None]:
        raise InputError(
            f"{what} must be 1 and 0, True and False, or 'yes' and 'no'; it holds "
            f"{listing(map(plain_label, unknown), 3)}.{fix}"
        )
    return np.array([*found, UNKNOWN], dtype=np.int8)[codes]


def unique_names(names: Iterable[str]) -> list[str]:
    """The names, with ``#2``, ``#3``, ... after any repeat."""
    names = list(names)
    taken, seen = set(names), Counter[str]()
    result = []
    for name in names:
        seen[name] += 1
        if seen[name] > 1:
            while f"{name}#{seen[name]}" in taken:
                seen[name] += 1
            taken.add(name := f"{name}#{seen[name]}")
        result.append(name)
    return result


def label_index(labels: Iterable[Any], name: str | None = None) -> pd.Index:
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def expert_names(n_experts: int) -> list[str]:
    return [f"expert{k + 1}" for k in range(n_experts)]


def crossed(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Each ``outer`` label with each ``inner`` one, which may have levels of its own.

    The levels keep the order shown, so that pandas takes the index as sorted, and does not warn.
    """
    tiled = inner[np.tile(np.arange(len(inner)), len(outer))]
    levels = [outer.repeat(len(inner)), *map(tiled.get_level_values, range(inner.nlevels))]
    codes, uniques = zip(*(level.factorize() for level in levels), strict=True)
    return pd.MultiIndex(uniques, codes, names=[level.name for level in levels])


def experts_and_overall(n_experts: int) -> pd.Index:
    return pd.Index([*expert_names(n_experts), "overall"], name="expert")
