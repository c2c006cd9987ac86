"""Which attribute and alternative each column of wide data holds, read from its name."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from moestat._data.table import DataTable
from moestat._utils.errors import InputError, LabelWarning, listing, suggestion, warn

Sources: TypeAlias = dict[str, dict[Any, Any]]  # sources[attribute][alternative] is a wide column
SEPARATORS = "._ -:"
_MARKS = re.escape(SEPARATORS)
_ENDING = re.compile(rf"(.*?)(\d+|(?<=[{_MARKS}])[^{_MARKS}]+|(?<=[a-z])[A-Z])")


class Alternatives(NamedTuple):
    """What the choice column calls each (``codes``), and what the long data will (``labels``)."""

    codes: list[Any]
    labels: list[Any]
    listed: bool  # by the user, and not inferred from the choices

    def spellings(self) -> list[list[str]]:
        """The ways in which columns may name them: by label, by code, or as 1 for "opt1"."""
        whole = [list(map(str, names)) for names in (self.labels, self.codes)]
        return whole + [_endings(texts) for texts in whole]


def _endings(texts: list[str]) -> list[str]:
    """The texts without the prefix that they share. One such as "none" stays whole."""
    matches = [_ENDING.fullmatch(text) for text in texts]
    endings = [match[2] if match else text for match, text in zip(matches, texts, strict=True)]
    shared = len({match[1] for match in matches if match}) == 1
    return endings if shared and len(set(endings)) == len(texts) else texts


def _name_tests(text: str) -> list[Callable[[str], re.Match[str] | None]]:
    """Tests for names such as price.car, car_price and price1. Group 1 is the attribute."""
    label = re.escape(text)
    patterns = [rf"(.+)[{_MARKS}]{label}", rf"{label}[{_MARKS}](.+)"]
    patterns += [rf"(.*[^\d{_MARKS}]){label}"] * text.isdigit()
    return [re.compile(pattern, re.IGNORECASE).fullmatch for pattern in patterns]


def _spelt(names: Iterable[Any], texts: Sequence[str], labels: Sequence[Any]) -> Sources:
    """Assign each column to the alternative with the longest text in its name."""
    pairs = sorted(zip(texts, labels, strict=True), key=lambda pair: -len(pair[0]))
    tests = [(label, test) for text, label in pairs for test in _name_tests(text)]
    found: Sources = {}
    for name in names:
        for label, test in tests:
            if match := test(str(name)):
                first = found.setdefault(match[1], {}).setdefault(label, name)
                if first != name:
                    raise InputError(
                        f"Both {first!r} and {name!r} spell {match[1]!r} for {label!r}. "
                        "Rename or drop one."
                    )
                break
    return found


def find_sources(names: Sequence[Any], alternatives: Alternatives) -> Sources:
    """The columns of each stem, in the first spelling that gives some stem two of them."""
    lone: Sources = {}
    for texts in alternatives.spellings():
        found = _spelt(names, texts, alternatives.labels)
        if any(len(own) > 1 for own in found.values()):
            return found
        lone = lone or found
    return lone


def label_beside(stem: str, name: Any) -> Any:
    """The label in a name such as stem.car, car_stem or stem1. None if it is no such name."""
    own = re.escape(stem)
    for pattern in rf"{own}[{_MARKS}](.+)", rf"(.+)[{_MARKS}]{own}", rf"{own}(?<!\d)(\d+)":
        if match := re.fullmatch(pattern, str(name)):
            return as_label(match[1])
    return None


def as_label(text: str) -> Any:
    return int(text) if text.isdecimal() and str(int(text)) == text else text


def choose_sources(found: Sources, given: Any, labels: Sequence[Any], table: DataTable) -> Sources:
    """By default an attribute needs two alternatives, so a lone ``car_owner`` is not one."""
    if given is None:
        return {name: own for name, own in found.items() if len(own) > 1}
    wanted = [given] if isinstance(given, str) else given
    sources = {}
    for name, own in (wanted if isinstance(wanted, Mapping) else dict.fromkeys(wanted)).items():
        if own is None and name not in found:
            raise InputError(
                f"No columns spell the attribute {name!r}.{suggestion(name, found)} Name them: "
                f"attributes={{{name!r}: {{{labels[0]!r}: 'its column', ...}}}}."
            )
        if own is not None and not isinstance(own, Mapping):
            if isinstance(own, str) or len(own) != len(labels):
                raise InputError(f"{name!r} needs a column for each of {listing(labels)}.")
            own = dict(zip(labels, own, strict=True))
        sources[name] = dict(found[name] if own is None else own)
        if not sources[name]:
            raise InputError(f"{name!r} needs a column for at least one alternative.")
        for label, column in sources[name].items():
            if label not in labels:
                raise InputError(f"{name!r} names {label!r}, not one of {listing(labels)}.")
            if column not in table:
                raise table.no_column(column)
    return sources


def _check_numbering(
    stem: str, own: Mapping[Any, Any], strays: Mapping[Any, Any], alternatives: Alternatives
) -> None:
    """Refuse numbered columns that are left over while some alternative has none."""
    codes, numbers = alternatives.codes, [n for n in strays.values() if isinstance(n, int)]
    if not numbers or len(own) == len(codes):
        return
    held = [label_beside(stem, name) for name in own.values()]
    if not all(isinstance(number, int) for number in held):
        return
    numbers = sorted(numbers + held)
    fix = "Give each value its columns' number, as in alternatives={value: number, ...}."
    if len(numbers) == len(codes):
        fix = f"If they match in order, pass alternatives={dict(zip(codes, numbers, strict=True))}."
    raise InputError(
        f"The alternatives are {listing(codes)}, but the columns of {stem!r} are numbered "
        f"{listing(numbers)}, which leaves {listing(strays)} over. {fix} If one was never "
        "chosen, list them all in alternatives=. If a column is no attribute, rename it."
    )


def _families(names: Iterable[Any], alternatives: Alternatives) -> list[Any]:
    """The names that differ only by an alternative, wherever it stands, as in alt1_x and alt2_x."""
    families: dict[tuple[str, str], dict[Any, None]] = {}
    for text in dict.fromkeys(text for texts in alternatives.spellings() for text in texts):
        pattern = re.compile(rf"(?<!\d){re.escape(text)}(?!\d)", re.IGNORECASE)
        for name in names:
            for match in pattern.finditer(str(name)):
                rest = match.string[: match.start()].lower(), match.string[match.end() :].lower()
                families.setdefault(rest, {})[name] = None
    return [
        name
        for rest, family in families.items()
        if len(family) > 1 and any(rest)
        for name in family
    ]


def account_for(
    others: Sequence[Any], found: Sources, sources: Sources, given: Any, alternatives: Alternatives
) -> None:
    """Refuse, or warn of, the ``others`` that look like attributes but are not among ``sources``.

    ``found`` is all that the names spell, and ``given`` is the user's ``attributes``.
    """
    guessed = {stem: own for stem, own in sources.items() if own == found.get(stem)}
    if isinstance(given, Mapping):
        guessed = {stem: own for stem, own in guessed.items() if given[stem] is None}
    strays = []
    for stem, own in (guessed if sources or given is not None else found).items():
        labels = {name: label_beside(stem, name) for name in others if name not in own.values()}
        left = {name: label for name, label in labels.items() if label is not None}
        if not alternatives.listed:
            _check_numbering(stem, own, left, alternatives)
        strays += list(left)
    if not sources:
        return
    labels_used = {label for own in sources.values() for label in own}
    if strays and (given is None or not alternatives.listed):
        warn(
            f"The columns {listing(dict.fromkeys(strays), 8)} are named like an attribute's, but "
            f"for none of the alternatives {listing(alternatives.labels)}, so they are repeated "
            "in every row of a case. If an alternative was never chosen, list them all in "
            "alternatives=. If this is right, give both alternatives= and attributes=.",
            LabelWarning,
        )
    if given is not None:
        return
    alike = {name for own in found.values() for name in own.values()}
    alike.update(_families(others, alternatives))
    if unread := [name for name in others if name in alike and name not in strays]:
        warn(
            f"The columns {listing(unread, 8)} name an alternative, but were not read as "
            "attributes, so they are repeated in every row of a case. If this is right, pass "
            f"attributes={list(sources)}. Otherwise give their columns too, as in "
            "attributes={'name': {alternative: column}, ...}, with None for those found already.",
            LabelWarning,
        )
    bare = [label for label in alternatives.labels if label not in labels_used]
    if len(bare) > 1 and not alternatives.listed:  # one may be an opt-out
        warn(
            f"The choices {listing(bare, 8)} have no columns. If they are alternatives, list "
            "them all in alternatives=. If they are codes for no answer, make them missing.",
            LabelWarning,
        )
