"""The names that a user gives to the labels of a table or a plot."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, TypeAlias

import pandas as pd

from moestat._data.columns import expert_names, unique_names
from moestat._fitting.fit import Fit
from moestat._inference.effects.curves import Curves
from moestat._inference.profiles import MISSING
from moestat._utils.errors import InputError, LabelWarning, listing, suggestion, warn

Rename: TypeAlias = Mapping[Any, str] | Callable[[str], str] | None

_EXPERT = re.compile(r"\bexpert[1-9]\d*\b")
# These stand beside the experts in tables and legends.
_BESIDE_EXPERTS = ("overall", "shared")
# A label that means one thing in one variable and another in the next.
_CODE = re.compile(r"-?\d+(\.\d+)?|True|False")
# How a model's labels record each class that is a code, as in ``class of answer[1]``.
_CODED_CLASS = re.compile(r"class of (?P<owner>.*)\[(?P<code>[^][]+)\]")
# A dot that may part a class from its column, as in ``Labour.age`` but not ``1.5``.
_DOT = re.compile(r"\.(?=[^\W\d])")
_VARIABLE = r"""(?:Q\((?P<quote>["'])(?P<quoted>.+?)(?P=quote)\)|(?P<bare>[^()\[\],]+))"""
_FACTOR = re.compile(rf"(?P<C>C\()?{_VARIABLE}(?(C)(?:,.*?)?\))(?:\[(?:T\.)?(?P<level>.*)\])?")


def _factors(column: str) -> list[str]:
    """The parts of an interaction: it is split at the colons outside all brackets."""
    parts, depth = [""], 0
    for char in column:
        depth += (char in "([{") - (char in ")]}")
        if char == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += char
    return parts


def labels_of(fit: Fit) -> frozenset[str]:
    """The model's experts, response, classes, variables, levels and columns."""
    spec = fit.spec
    labels = [*expert_names(fit.n_experts), *_BESIDE_EXPERTS, spec.response_name]
    labels += [spec.class_index.name, *spec.classes, *spec.variables, *spec.gate.names]
    labels += [coefficient.column for coefficient in spec.coefficients]
    for factor in spec.factors.values():
        labels += [] if factor.levels is None else list(factor.levels)
    for code in filter(_CODE.fullmatch, map(str, spec.classes)):
        labels.append(f"class of {spec.class_index.name}[{code}]")
        labels += [f"{name}[{code}]" for name in spec.variables]
    return frozenset(map(str, labels))


def _same_name(first: str, second: str, name: str) -> InputError:
    return InputError(
        f"rename gives {first!r} and {second!r} the same name, {name!r}, so they could not be "
        "told apart. Give each its own."
    )


class Renamer:
    """Applies ``rename``: a dict from old labels to new, or a function of a label.

    A key must be a label that is shown, or one of the ``known``. Those are the model's other
    labels, so that one dict serves all its tables and plots. Rename inside a ``with`` block,
    whose end refuses any other key. The methods that were released with a warning are ``lenient``.
    """

    def __init__(self, rename: Any, known: Iterable[str] = (), lenient: bool = False) -> None:
        if not (rename is None or isinstance(rename, Mapping) or callable(rename)):
            raise InputError(f"rename must be a dict such as {{'age': 'Age'}}; got {rename!r}.")
        self._function: Callable[[str], Any] = rename if callable(rename) else str
        given = rename if isinstance(rename, Mapping) else {}
        self._given = {str(old): str(new) for old, new in given.items()}
        self._seen, self._lenient = set(known), lenient
        coded = filter(None, map(_CODED_CLASS.fullmatch, self._seen))
        self._coded = {match["code"]: match["owner"] for match in coded}
        self._experts: dict[str, str] = {}  # each expert's label, by its new name

    @classmethod
    def of_fit(cls, rename: Any, fit: Fit, lenient: bool = False) -> Self:
        names = cls(rename, () if rename is None else labels_of(fit), lenient)
        names.experts(fit.n_experts)
        return names

    def __call__(self, label: Any) -> str:
        self._seen.add(label := str(label))
        new = self._given[label] if label in self._given else str(self._function(label))
        if _EXPERT.fullmatch(label):
            other = new if new in _BESIDE_EXPERTS else self._experts.setdefault(new, label)
            if other != label:
                raise _same_name(other, label, new)
        return new

    def experts(self, n_experts: int) -> list[str]:
        return [self(label) for label in expert_names(n_experts)]

    def level(self, variable: str, level: str) -> str:
        """A class's code, such as 1, does not name another variable's 1: ``sex[1]`` does."""
        if (whole := f"{variable}[{level}]") in self._given:
            return self(whole)
        is_taken = level in self._given and self._coded.get(level, variable) != variable
        return level if is_taken else self(level)

    def index(self, labels: pd.Index, of_levels: bool = False) -> pd.Index:
        """Rename an axis of experts, classes, levels or pairs of them, and its own names."""
        if isinstance(labels, pd.MultiIndex):
            levels = [self.index(level) for level in labels.levels]
            return labels.set_levels(levels).set_names([level.name for level in levels])
        owners: dict[str, str] = {}
        kept = []
        for label, old in zip(labels, map(str, labels), strict=True):
            new = self.level(str(labels.name), old) if of_levels else self(old)
            if (other := owners.setdefault(new, old)) != old:
                raise _same_name(other, old, new)
            kept.append(label if new == old else new)
        name = None if labels.name is None else self(labels.name)
        return pd.Index(kept, name=name, tupleize_cols=False)

    def notes(self, notes: Iterable[str]) -> list[str]:
        """The sentences, with the experts under their new names."""
        known = set(self._experts.values())
        return [
            _EXPERT.sub(lambda match: self(match[0]) if match[0] in known else match[0], note)
            for note in notes
        ]

    def _factor(self, text: str) -> str:
        match = _FACTOR.fullmatch(text)
        if (new := self(text)) != text or match is None:
            return new
        old = match["quoted"] or match["bare"]
        variable, level = self(old), match["level"] and self.level(old, match["level"])
        if variable == old and level == match["level"]:
            return text
        return variable if level is None else f"{variable}: {level}"

    def column(self, label: str) -> str:
        """Rename a design's column as a whole, or else the variables and levels in its name."""
        if (new := self(label)) != label or not self._given:
            return new
        old = _factors(label)
        parts = [self._factor(text) for text in old]
        return label if parts == old else " \N{MULTIPLICATION SIGN} ".join(parts)

    def variable(self, label: str) -> str:
        """Rename a row of a profile, such as ``chosen price`` or ``age (missing)``."""
        if (new := self.column(label)) != label:
            return new
        if label.startswith("chosen "):
            return f"chosen {self.variable(label.removeprefix('chosen '))}"
        if label.endswith(MISSING):
            return self.variable(label.removesuffix(MISSING)) + MISSING
        return label

    def coefficient(self, label: str) -> str:
        """Rename a column that may follow its class or alternative, as in ``Labour.age``."""
        if (new := self.column(label)) != label:
            return new
        for dot in _DOT.finditer(label):
            head, tail = label[: dot.start()], label[dot.end() :]
            if (new := f"{self(head)}.{self.column(tail)}") != label:
                return new
        return label

    def block(self, label: str) -> str:
        """Rename a block of parameters: ``expert1``, ``shared``, or ``gate2`` after its expert."""
        if not label.startswith("gate"):
            return self(label)
        expert = label.replace("gate", "expert")
        return label if self(expert) == expert else f"gate[{self(expert)}]"

    def parameter(self, label: str) -> str:
        """Rename the parts of a name such as ``expert1.Labour.age``."""
        block, _, rest = label.partition(".")
        return f"{self.block(block)}.{self.coefficient(rest)}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: Any, *_: Any) -> None:
        if error_type is None and (unused := [old for old in self._given if old not in self._seen]):
            hint = suggestion(unused[0], sorted(self._seen))
            complaint = f"rename has {listing(unused)}, which is not a label here.{hint}"
            if not self._lenient:
                raise InputError(complaint)
            warn(complaint, LabelWarning)


def renamed_profiles(frame: pd.DataFrame, classes: pd.Index, names: Renamer) -> pd.DataFrame:
    """A row such as ``P(vote = Labour)`` or ``chosen price`` is renamed whole, or by its parts."""
    outcomes = {
        f"P({classes.name} = {label})": f"P({names(classes.name)} = {names(label)})"
        for label in classes
    }
    rows = (
        outcomes.get(old, old) if (new := names.variable(old)) == old else new
        for old in frame.index
    )
    return frame.set_axis(unique_names(rows)).set_axis(names.index(frame.columns), axis=1)


def renamed_curves(found: Curves, names: Renamer) -> Curves:
    rows, columns = found.mean.axes
    name = names.coefficient(str(rows.name))  # an attribute is named as in ``car.price``
    rows = (names.index(rows, of_levels=True) if found.observed is None else rows).rename(name)
    return found._replace(mean=found.mean.set_axis(rows).set_axis(names.index(columns), axis=1))
