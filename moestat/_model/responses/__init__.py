"""Kinds of response. A new kind is a file in this folder, and an entry in `KINDS`."""

from moestat._model.responses.best_worst import BestWorstResponse
from moestat._model.responses.by_alternative import ResponseByAlternative
from moestat._model.responses.choices import ChoiceResponse
from moestat._model.responses.classes import ClassResponse
from moestat._model.responses.counts import CountsByAlternative, CountsByClass
from moestat._model.responses.ranks import RankResponse
from moestat._model.responses.response import Response

# Saved files hold these names.
KINDS: dict[str, type[Response]] = {
    "class": ClassResponse,
    "class_counts": CountsByClass,
    "choice": ChoiceResponse,
    "ranks": RankResponse,
    "best_worst": BestWorstResponse,
    "counts": CountsByAlternative,
}


def kinds_by_alternative() -> list[str]:
    """The values of ``from_choices(response=)``."""
    return [name for name, kind in KINDS.items() if issubclass(kind, ResponseByAlternative)]
