"""Softmax-gated multinomial-logistic mixtures of experts, in statsmodels style.

The names below, and `moestat.sklearn`, are the public interface.
"""

from moestat._api.derived import (
    BootstrapResults,
    DistalOutcomes,
    LikelihoodRatioTest,
    MarginalEffects,
    Prediction,
)
from moestat._api.handle import load
from moestat._api.measure import (
    Dendrogram,
    DiagnosticFrame,
    MixingMeasure,
    voronoi_diagnostics,
    voronoi_loss,
)
from moestat._api.model import SGMLMoE
from moestat._api.results.results import SGMLMoEResults
from moestat._api.selection import Selection
from moestat._api.simulation import (
    Study,
    convergence_metrics,
    run_study,
    simulate,
    simulate_counts,
    start_near,
)
from moestat._api.to_long import to_long
from moestat._api.willingness_to_pay import WillingnessToPayFrame
from moestat._report.estimate_table import EstimateTable
from moestat._report.summary_tables import Summary
from moestat._utils.errors import (
    AverageWarning,
    EffectWarning,
    FailedRunWarning,
    FormulaWarning,
    IdentificationWarning,
    InputError,
    LabelWarning,
    LoadError,
    MoestatWarning,
    SelectionWarning,
    SeparationWarning,
    WeightWarning,
)
from moestat._version import __version__

__all__ = [
    "AverageWarning",
    "BootstrapResults",
    "Dendrogram",
    "DiagnosticFrame",
    "DistalOutcomes",
    "EffectWarning",
    "EstimateTable",
    "FailedRunWarning",
    "FormulaWarning",
    "IdentificationWarning",
    "InputError",
    "LabelWarning",
    "LikelihoodRatioTest",
    "LoadError",
    "MarginalEffects",
    "MixingMeasure",
    "MoestatWarning",
    "Prediction",
    "SGMLMoE",
    "SGMLMoEResults",
    "Selection",
    "SelectionWarning",
    "SeparationWarning",
    "Study",
    "Summary",
    "WeightWarning",
    "WillingnessToPayFrame",
    "__version__",
    "convergence_metrics",
    "load",
    "run_study",
    "simulate",
    "simulate_counts",
    "start_near",
    "to_long",
    "voronoi_diagnostics",
    "voronoi_loss",
]
