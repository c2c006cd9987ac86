"""The checked options of a fit, and the penalties that ``alpha`` stands for."""

from dataclasses import dataclass

from moestat._likelihood.sample import Sample
from moestat._optimize.objective import WEAK_RIDGE, Penalty, Ridge, Shrinkage

NAMED = ("auto", "evidence", "firm")
# The learning of precisions begins at a prior standard deviation of 1.
INITIAL_PRIOR = Shrinkage(1.0, 1.0, 1.0)


def firm_ridge(n_units: float) -> Ridge:
    """Strong enough to hold spare experts near real ones, and negligible as N grows.

    The paper's theory needs bounded parameters, and this ridge stands in for the bound.
    """
    return Ridge(0.15 * n_units**0.5)


DEFAULT_TOL = 1e-8


@dataclass(frozen=True)
class Settings:
    """How to fit. ``reference`` is a class code.

    With ``alpha="evidence"``, ``learnt`` holds starting precisions from a similar fit.
    """

    method: str = "mm"
    accelerate: bool = True
    alpha: float | str = "auto"
    n_starts: int | None = None
    maxiter: int | None = None
    tol: float = DEFAULT_TOL
    reference: int = 0
    learnt: Shrinkage | None = None

    @property
    def is_default_method(self) -> bool:
        return self.method == "mm" and self.accelerate

    @property
    def steps(self) -> int:
        if self.maxiter is not None:
            return self.maxiter
        return 2000 if self.is_default_method else 50_000

    def ridge(self, sample: Sample) -> Ridge | None:
        """The ridge that ``alpha`` gives. It is None where the penalty depends on the fit."""
        if not isinstance(self.alpha, str):
            return Ridge(self.alpha)
        return firm_ridge(sample.unit_total) if self.alpha == "firm" else None

    def search_penalty(self, sample: Sample) -> Penalty:
        """The penalty under which maxima are compared. It keeps them all finite."""
        if self.alpha == "evidence":
            return self.learnt or INITIAL_PRIOR
        ridge = self.ridge(sample)
        return WEAK_RIDGE if ridge is None else Ridge(max(ridge.alpha, WEAK_RIDGE.alpha))

    def by_default_method(self) -> "Settings":
        if self.is_default_method:
            return self
        return Settings(alpha=self.alpha, n_starts=self.n_starts, learnt=self.learnt)
