"""Kinds of response. A new kind is a subclass of `Response`, and an entry in `KINDS`."""

from moestat._model.responses.choices import (
    BestWorstResponse,
    ChoiceResponse,
    CountsByAlternative,
    RankResponse,
    ResponseByAlternative,
)
from moestat._model.responses.classes import ClassResponse, CountsByClass, Response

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
