"""Converting a fit's estimates and covariance to and from the dict that is saved."""

from typing import Any

from moestat._fitting.covariance import Covariance
from moestat._fitting.diagnose import Diagnosis
from moestat._fitting.fit import Fit
from moestat._fitting.outcome import StartRecord
from moestat._fitting.settings import Settings
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import FitStatistics
from moestat._model.clusters import Clusters
from moestat._model.model import Model
from moestat._model.spec import Spec
from moestat._optimize.evidence import Evidence
from moestat._optimize.penalty import Ridge, Shrinkage
from moestat._storage.block_prior import BlockShrinkage
from moestat._storage.model_state import Functions, State, named, picked, read_model, write_model

# The attributes that are saved for each part, under the same names.
_OPTIONS = "method accelerate alpha n_starts maxiter tol"
_PRECISIONS = "gate mean deviation"
_EVIDENCE = "log sizes effective terms"
_STATISTICS = "llf entropy shares"
_RUN = "converged shakes"
_START = "kind objective iterations status"
_DIAGNOSIS = "empty duplicates gate_separates separating_experts flat no_better_than_one"
_DIAGNOSIS += " direction boundaries radius"
_COVARIANCE = "root unknown"
_CLUSTERS = "codes use_correction"


def _write_penalty(fit: Fit) -> State:
    penalty = fit.penalty
    if not isinstance(penalty, Shrinkage):
        return {"alpha": fit.alpha}
    terms = None if isinstance(penalty, BlockShrinkage) else list(penalty.terms.items())
    evidence = fit.evidence and named(fit.evidence, _EVIDENCE)
    others = {"terms": terms, "evidence": evidence, "hides_separation": fit.hides_separation}
    return named(penalty, _PRECISIONS) | others


def _read_penalty(state: State, spec: Spec) -> State:
    if "alpha" in state:
        return {"penalty": Ridge(state["alpha"])}
    pooled, terms, found = picked(state, _PRECISIONS), state.get("terms"), state["evidence"]
    return {
        "penalty": BlockShrinkage.of(spec, **pooled)
        if terms is None
        else Shrinkage(**pooled, terms=dict(terms)),
        "evidence": found and Evidence(**picked({"terms": None} | found, _EVIDENCE)),
        "hides_separation": state.get("hides_separation", False),
    }


def write_estimates(fit: Fit) -> State:
    """A fit without its model, as a selection saves the other rows of its table."""
    estimates = {
        "coefficients": fit.params.theta,
        "penalty": _write_penalty(fit),
        "options": named(fit.settings, _OPTIONS),
        "history": fit.objectives,
        "remaining_gain": fit.gain,
        "n_reached": fit.n_reached,
        "starts": [named(start, _START) for start in fit.starts],
        "diagnosis": named(fit.diagnosis, _DIAGNOSIS),
    }
    covariance = {"type": fit.given_cov_type} | named(fit, "n_clusters withheld")
    return {
        "estimates": estimates | named(fit.statistics, _STATISTICS) | named(fit, _RUN),
        "covariance": covariance | named(fit.covariance, _COVARIANCE),
    }


def read_estimates(state: State, model: Model, **others: Any) -> Fit:
    """The inverse of `write_estimates`. ``others`` are the fit's remaining fields."""
    estimates, covariance = state["estimates"], state["covariance"]
    options = picked(estimates["options"], _OPTIONS)
    return Fit(
        model=model,
        objectives=estimates["history"],
        params=Params(model.layout, estimates["coefficients"]),
        settings=Settings(reference=model.spec.reference, **options),
        gain=estimates["remaining_gain"],
        n_reached=estimates.get("n_reached"),
        starts=tuple(StartRecord(**picked(start, _START)) for start in estimates["starts"]),
        statistics=FitStatistics(**picked(estimates, _STATISTICS)),
        diagnosis=Diagnosis(**picked(vars(Diagnosis()) | estimates["diagnosis"], _DIAGNOSIS)),
        given_cov_type=covariance["type"],
        covariance=Covariance(**picked(covariance, _COVARIANCE)),
        **_read_penalty(estimates["penalty"], model.spec),
        **picked(estimates, _RUN),
        **picked(covariance, "n_clusters withheld"),
        **others,
    )


def write_fit(fit: Fit) -> State:
    clusters = fit.clusters and named(fit.clusters, _CLUSTERS)
    state = write_estimates(fit)
    state["covariance"]["use_t"] = fit.use_t
    return write_model(fit.model) | state | {"clusters": clusters} | named(fit, "selection_notes")


def read_fit(state: State, functions: Functions) -> Fit:
    model = read_model(state, functions)
    clusters = state["clusters"] and Clusters(**picked(state["clusters"], _CLUSTERS))
    use_t, notes = state["covariance"].get("use_t", False), state.get("selection_notes", ())
    return read_estimates(state, model, clusters=clusters, use_t=use_t, selection_notes=notes)
