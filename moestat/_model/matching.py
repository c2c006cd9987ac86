"""Matching columns, classes and parameters: by name where the names can tell, else by position.

``x1``, ``x2``, ... and the classes 0, 1, ... are the default labels, for what was given none.
Against the same labels they are matched by name, and against other labels by position.
"""

import numbers
import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from moestat._data.columns import unique_names
from moestat._utils.errors import InputError, LabelWarning, listing, warn

Labels: TypeAlias = Sequence[Any]
Order: TypeAlias = list[int]  # for each known label, its position among the given ones
Constants: TypeAlias = tuple[int | None, int | None]  # the constant's position on each side

# The arguments of MixingMeasure that label each of its parts.
_KEYWORDS = {"gate": "gate_columns", "expert": "expert_columns", "classes": "classes"}
_CONSTANT_NAMES = ("intercept", "const", "(intercept)", "_cons")
_DEFAULT_NAME = re.compile(r"([xz])(\d+)(\^\d+)?")
_SPELLINGS = (
    (r"""\bQ\((["'])(.*?)\1\)""", r"\2"),
    (r"\bC\(([^(),]+)(, ?Treatment(\([^()]*\))?)?\)", r"\1"),
    (r"\bI\(([^() ]+) ?\*\* ?(\d+)\)", r"\1^\2"),
)


def find_constant(names: Labels, known: Any = None) -> int | None:
    """The constant's position: the column called ``known``, or else one with a usual name."""
    if known in names:
        return names.index(known)
    texts = [str(name).casefold() for name in names]
    return next((texts.index(name) for name in _CONSTANT_NAMES if name in texts), None)


def plain_spelling(name: Any) -> str:
    """One spelling for ``a:b`` and ``b:a``, ``Q("a")`` and ``a``, and the like."""
    text = str(name)
    for pattern, plain in _SPELLINGS:
        text = re.sub(pattern, plain, text)
    return ":".join(sorted(text.split(":")))


def by_name(known: Labels, given: Labels) -> Order | None:
    """The order that the names give, or None unless both sides have the same ones."""
    if tuple(known) == tuple(given):
        return list(range(len(known)))
    for spelt in (list, lambda labels: unique_names(map(plain_spelling, labels))):
        first, second = spelt(known), spelt(given)
        if len(set(first)) == len(first) == len(second) and set(first) == set(second):
            return [second.index(label) for label in first]
    return None


def without(items: Sequence[Any], position: int | None) -> list[Any]:
    return [item for j, item in enumerate(items) if j != position]


def _suggest_other_order(known: Labels, given: Labels) -> bool:
    """Whether a shared name has moved, or the numbers in x1, x2, ... suggest another order."""
    for names, others in ((known, given), (given, known)):
        found = [_DEFAULT_NAME.fullmatch(str(name)) for name in names]
        counts = [int(match[2]) for match in found if match and match[1] == "x" and not match[3]]
        moved = (
            name in others and name != other for name, other in zip(names, others, strict=True)
        )
        if any(moved) or counts != sorted(counts):
            return True
    pairs = zip(map(str, known), map(str, given), strict=True)
    return any(a != b and re.fullmatch(r"x\d+ x\d+", f"{a} {b}") for a, b in pairs)


def _warn_of_position(known: Labels, given: Labels, what: str) -> None:
    keyword = _KEYWORDS.get(what)
    described = keyword.replace("_", " ") if keyword else f"columns of {what}"
    fix = f"name the measure's with {keyword}=" if keyword else "rename them"
    warn(
        f"The {described} {listing(given, 8)} were paired by position with {listing(known, 8)}, "
        f"as their labels differ. If that is wrong, {fix}.",
        LabelWarning,
    )


def _mismatch_error(known: Labels, given: Labels, what: str) -> InputError:
    only = [[a for a in one if a not in other] for one, other in ((known, given), (given, known))]
    if (keyword := _KEYWORDS.get(what)) is None:
        return InputError(
            f"{what} lacks the columns {listing(only[0], 8)}. Rename its columns, or pass "
            ".to_numpy() to match by position."
        )
    fix = f"If they mean the same, relabel one: MixingMeasure(G.gate, G.experts, {keyword}=...)."
    # As with air.Intercept and car.Intercept, which no relabelling makes comparable.
    endings = [{str(a).partition(".")[2] for a in labels} for labels in only]
    if endings[0] == endings[1] and "Intercept" in endings[0]:
        fix = "Their constants are against different alternatives: give both the same reference=."
    return InputError(
        f"The two models have different {keyword.replace('_', ' ')}: one has "
        f"{listing(only[0] or known, 8)} where the other has {listing(only[1] or given, 8)}. {fix}"
    )


def match_columns(known: Labels, given: Labels, what: str, constants: Constants) -> Order:
    """Pair two equally long lists of columns. Two constants pair up, whatever their names.

    ``what`` is a measure's ``"gate"`` or ``"expert"`` part, or the argument that holds new data.
    """
    own, other = constants
    slopes = without(known, own), without(given, other)
    if own is not None and other is not None:
        order = [j + (j >= other) for j in match_columns(*slopes, what, (None, None))]
        return [*order[:own], other, *order[own:]]
    if (named := by_name(known, given)) is not None:
        return named
    if not any(all(_DEFAULT_NAME.fullmatch(str(name)) for name in names) for names in slopes):
        raise _mismatch_error(known, given, what)
    if own != other or _suggest_other_order(known, given):
        _warn_of_position(known, given, what)
    return list(range(len(known)))


def match_data_columns(
    known: Labels, given: Labels, columns: list[pd.Series], constant: int | None, what: str
) -> list[pd.Series]:
    """New data's ``columns`` in the known order, less the constant, which neither list names."""
    if len(columns) != len(known) + (constant is not None):
        needed = [listing(known)] * bool(known) + ["the constant"] * (constant is not None)
        raise InputError(f"{what} has {len(columns)} columns, but needs {' and '.join(needed)}.")
    if constant is not None and (columns[constant].dropna() != 1).any():
        raise InputError(f"Column {constant} of {what} must be the constant, 1.")
    columns = without(columns, constant)
    return [columns[j] for j in match_columns(known, given, what, (None, None))]


def match_classes(known: Labels, given: Labels) -> Order:
    if (order := by_name(known, given)) is not None:
        return order
    if not any(set(labels) == set(range(len(labels))) for labels in (known, given)):
        raise _mismatch_error(known, given, "classes")
    numeric = [
        labels for labels in (known, given) if all(isinstance(a, numbers.Real) for a in labels)
    ]
    if any(list(labels) != sorted(labels) for labels in numeric):
        _warn_of_position(known, given, "classes")
    return list(range(len(known)))


def sorts_before(label: Any, other: Any) -> bool:
    try:
        return bool(label < other)
    except TypeError:
        return str(label) < str(other)


def along_parameters(values: Any, names: Sequence[str], what: str, fill: bool = False) -> Any:
    """A Series, or a frame's columns, in the order of the parameters. An array is unchanged.

    With ``fill``, a parameter that is left out gets 0.
    """
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    labels = values.axes[-1]
    if not any(isinstance(label, str) for label in labels):
        shuffled = len(labels) == len(names) and set(labels) == set(range(len(names)))
        return values[list(range(len(names)))] if shuffled else values
    unmatched = [
        *labels[~labels.isin(names) | labels.duplicated()],
        *([] if fill else np.setdiff1d(names, labels.astype(str))),
    ]
    if unmatched:
        raise InputError(
            f"{what} is labelled differently from this model's parameters (see "
            f"{listing(unmatched, 3)}). Pass .to_numpy() to match by position."
        )
    return values.reindex(list(names), axis=values.ndim - 1, fill_value=0.0)
