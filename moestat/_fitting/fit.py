"""A fitted model as plain data: what selection, inference, simulation and reports take."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from moestat._fitting.covariance import Clusters, Covariance
from moestat._fitting.diagnose import Diagnosis
from moestat._fitting.search.multistart import StartRecord
from moestat._fitting.separation import find_boundaries, find_separators
from moestat._fitting.settings import Settings
from moestat._likelihood import criteria
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import FitStatistics
from moestat._model.measure import Measure
from moestat._model.model import Model
from moestat._model.spec import Spec
from moestat._optimize.evidence import Evidence
from moestat._optimize.objective import BLOCKS, Penalty, Ridge, Shrinkage
from moestat._utils.typing import Array

_WITH_SAMPLING_WEIGHTS = {"nonrobust": "HC0", "opg": "opg-sandwich"}


@dataclass(frozen=True, eq=False)
class Fit:
    """A model with its estimates, their covariance, and a record of how they were found."""

    model: Model
    params: Params
    penalty: Penalty
    settings: Settings
    objectives: Array  # at the start and after each step, without `Sample.constant`
    converged: bool
    gain: float  # what is left to gain: half the Newton decrement
    starts: tuple[StartRecord, ...]
    n_perturbations: int
    n_reached: int | None  # None for a fit that was saved without the count
    statistics: FitStatistics
    diagnosis: Diagnosis
    given_cov_type: str
    clusters: Clusters | None  # None too once the rows are removed
    n_clusters: int | None
    covariance: Covariance
    withheld: str | None  # why there are no errors: "merged", "patterns", "flat" or "saddle"
    evidence: Evidence | None = None
    hides_separation: bool = False  # without the learnt prior, the coefficients would diverge
    use_t: bool = False
    selection_notes: tuple[str, ...] = ()  # what the selection that made it found, for its summary

    @property
    def spec(self) -> Spec:
        return self.model.spec

    @property
    def n_experts(self) -> int:
        return self.model.n_experts

    @property
    def n_params(self) -> int:
        return self.model.layout.size

    @property
    def is_merged(self) -> bool:
        """Is this the result of merging experts, with no refit?"""
        return self.withheld == "merged"

    @cached_property
    def coefficients(self) -> Array:
        """The estimates in the user's units, in the order of ``model.param_names``."""
        return self.model.coordinates.to_user(self.params.theta)

    def gradients(self, combinations: Array | None = None) -> Array:
        """The gradients, by the solver's parameters, of `coefficients` or of their combinations."""
        rows = np.eye(len(self.coefficients)) if combinations is None else combinations
        return self.model.coordinates.gradient_from_user(rows)

    @cached_property
    def errors(self) -> Array:
        return self.covariance.errors(self.gradients())

    @property
    def cov_type(self) -> str:
        """The kind of covariance in force. Sampling weights make every kind a sandwich."""
        asked = self.given_cov_type
        return _WITH_SAMPLING_WEIGHTS.get(asked, asked) if self.spec.sampled else asked

    @property
    def denominator_df(self) -> float:
        """The degrees of freedom for t and F: G - 1 for errors from G clusters or groups."""
        spec = self.spec
        if self.n_clusters is not None:
            return self.n_clusters - 1
        if spec.n_groups is not None and self.cov_type != "nonrobust":
            return spec.n_groups - 1
        return spec.nobs - self.n_params

    @property
    def t_df(self) -> float | None:
        """The degrees of freedom of the coefficients' tests; None for the normal."""
        return self.denominator_df if self.use_t else None

    @property
    def criteria(self) -> dict[str, float]:
        return criteria.information_criteria(self.statistics, self.n_params, self.spec.n_units)

    @property
    def llnull(self) -> float:
        known = self.spec.llnull
        return criteria.null_loglike(self.spec.class_totals) if known is None else known

    @property
    def history(self) -> Array:
        """The objective at the start and after each step, on the scale of the log-likelihood."""
        return self.objectives + self.spec.log_constant

    @property
    def log_evidence(self) -> float:
        return np.nan if self.evidence is None else self.evidence.log + self.spec.log_constant

    @property
    def prsquared(self) -> float:
        return 1 - self.statistics.llf / self.llnull

    @property
    def relative_entropy(self) -> float:
        return criteria.relative_entropy(self.statistics, self.spec.n_units)

    @cached_property
    def separators(self) -> tuple[str, ...]:
        """In words, where some class never occurs. It costs a pass over the rows per term."""
        if self.model.data is None:
            return self.model.kept_separators
        return find_separators(self.spec, self.model.data, self.n_experts > 1)

    @cached_property
    def boundaries(self) -> tuple[str, ...]:
        """In words, which of a mixture's experts give a probability of 0 to what."""
        if self.model.data is None:
            return self.diagnosis.boundaries
        return find_boundaries(self.spec, self.model.data, self.params, self.diagnosis)

    def measure(self, standardised: bool = False) -> Measure:
        return self.model.measure(self.params, standardised)

    @property
    def shrunk(self) -> bool:
        """Is the penalty a learnt prior?"""
        return isinstance(self.penalty, Shrinkage)

    @property
    def was_searched(self) -> bool:
        """Is this a mixture found by the search, with a count of the searches that reached it?"""
        from_data = bool(self.starts) and self.starts[0].kind != "given"
        return from_data and self.params.n_experts > 1 and self.n_reached is not None

    @property
    def precisions(self) -> dict[str, float]:
        """The prior's learnt precisions. NaN for a part that the model lacks, or under a ridge."""
        values = np.full(3, np.nan)
        if self.evidence is not None and isinstance(self.penalty, Shrinkage):
            values = np.where(self.evidence.present, self.penalty.precisions, np.nan)
        return dict(zip(BLOCKS, values.tolist(), strict=True))

    @property
    def alpha(self) -> float:
        """The ridge in force, or NaN for any other penalty."""
        return self.penalty.alpha if isinstance(self.penalty, Ridge) else np.nan

    @property
    def term_precisions(self) -> dict[str, list[float]]:
        """Each term's precision in each block, or NaN. The experts' terms come first."""
        layout, penalty, evidence = self.params.layout, self.penalty, self.evidence
        names = *layout.expert.prior.names, *(layout.gate.prior.names if layout.gate.size else ())
        table = {name: [np.nan] * len(BLOCKS) for name in names}
        if evidence is not None and isinstance(penalty, Shrinkage):
            for j, precisions in enumerate(penalty.by_term(layout)):
                for name, value in zip(penalty.columns(layout)[j].names, precisions, strict=True):
                    if evidence.has_term(j, name):
                        table[name][j] = float(value)
        return table

    def without_rows(self) -> "Fit":
        """The fit without its rows. The causes of a separation are put into words first."""
        model, diagnosis = self.model, self.diagnosis
        if diagnosis.separation:
            model = replace(model, kept_separators=self.separators)
            diagnosis = replace(diagnosis, boundaries=self.boundaries)
        return replace(self, model=model.without_rows(), diagnosis=diagnosis, clusters=None)
