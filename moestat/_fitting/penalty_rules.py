"""What each value of ``alpha`` means: the one place that decides a fit's penalty."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from moestat._fitting.outcome import Estimate
from moestat._optimize.penalty import NO_PENALTY, WEAK_RIDGE, Penalty, Ridge

# Makes one run under a penalty. If its flag is set, it gives up as soon as it runs away.
Climb: TypeAlias = Callable[[Penalty, bool], Estimate]


class PenaltyRule(ABC):
    @property
    @abstractmethod
    def for_search(self) -> Penalty:
        """The penalty under which maxima are compared. It keeps them all finite."""

    @property
    def known(self) -> Penalty | None:
        """The fit's penalty, if it takes no run to find out."""
        return None

    @abstractmethod
    def apply(self, climb: Climb) -> Estimate:
        """The estimate under the penalty that the rule chooses."""

    @abstractmethod
    def margin(self, best: Estimate) -> float:
        """How far behind ``best`` in the search a maximum may lie and still overtake it."""


@dataclass(frozen=True)
class Given(PenaltyRule):
    ridge: Ridge

    @property
    def for_search(self) -> Penalty:
        return Ridge(max(self.ridge.alpha, WEAK_RIDGE.alpha))

    @property
    def known(self) -> Penalty:
        return self.ridge

    def apply(self, climb: Climb) -> Estimate:
        return climb(self.ridge, False)

    def margin(self, best: Estimate) -> float:
        return 0.0 if self.ridge == self.for_search else np.inf


class Automatic(PenaltyRule):
    """No penalty where the maximum is finite, and the weak ridge where it is not."""

    # About what the weak ridge costs a finite maximum.
    _MARGIN = 3.0

    @property
    def for_search(self) -> Penalty:
        return WEAK_RIDGE

    def apply(self, climb: Climb) -> Estimate:
        plain = climb(NO_PENALTY, True)
        if plain.escape is None:
            return plain
        return replace(climb(WEAK_RIDGE, False), escape=plain.escape)

    def margin(self, best: Estimate) -> float:
        return 0.0 if best.penalty else self._MARGIN


def rule_for(alpha: float | str) -> PenaltyRule:
    return Automatic() if isinstance(alpha, str) else Given(Ridge(alpha))
