"""A fit's estimates and covariance as their saved state, and back."""

from moestat._design.clusters import Clusters
from moestat._fitting.covariance import Covariance
from moestat._fitting.diagnose import Diagnosis
from moestat._fitting.fit import Fit
from moestat._fitting.outcome import StartRecord
from moestat._fitting.record import FitRecord
from moestat._fitting.settings import Settings
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import Tally
from moestat._optimize.penalty import Ridge
from moestat._storage.model_state import Functions, State, named, picked, read_model, write_model

_OPTIONS = "method accelerate alpha n_starts maxiter tol"
_TALLY = "llf entropy shares"
_RUN = "history converged shakes"
_START = "kind objective iterations status"
_DIAGNOSIS = "empty duplicates gate_separates separating_experts flat no_better_than_one"
_COVARIANCE = "root unknown"
_CLUSTERS = "codes use_correction"


def write_fit(fit: Fit) -> State:
    record, clusters = fit.record, fit.clusters
    estimates = {
        "coefficients": record.params.theta,
        "penalty": {"alpha": record.alpha},
        "options": named(record.settings, _OPTIONS),
        "remaining_gain": record.gain,
        "n_reached": record.n_reached,
        "starts": [named(start, _START) for start in record.starts],
        "diagnosis": named(record.diagnosis, _DIAGNOSIS),
    }
    covariance = {"type": record.cov_type, "use_t": fit.use_t} | named(
        record, "n_clusters withheld"
    )
    return write_model(fit.model) | {
        "estimates": estimates | named(record.tally, _TALLY) | named(record, _RUN),
        "covariance": covariance | named(record.covariance, _COVARIANCE),
        "clusters": clusters and named(clusters, _CLUSTERS),
    }


def read_fit(state: State, functions: Functions) -> Fit:
    estimates, covariance = state["estimates"], state["covariance"]
    options = picked(estimates["options"], _OPTIONS)
    model = read_model(state, functions)
    record = FitRecord(
        params=Params(model.layout, estimates["coefficients"]),
        penalty=Ridge(estimates["penalty"]["alpha"]),
        settings=Settings(reference=model.spec.reference, **options),
        gain=estimates["remaining_gain"],
        n_reached=estimates.get("n_reached"),
        starts=tuple(StartRecord(**picked(start, _START)) for start in estimates["starts"]),
        tally=Tally(**picked(estimates, _TALLY)),
        diagnosis=Diagnosis(**picked(estimates["diagnosis"], _DIAGNOSIS)),
        cov_type=covariance["type"],
        covariance=Covariance(**picked(covariance, _COVARIANCE)),
        **picked(estimates, _RUN),
        **picked(covariance, "n_clusters withheld"),
    )
    clusters = state["clusters"] and Clusters(**picked(state["clusters"], _CLUSTERS))
    return Fit(model, record, clusters, covariance.get("use_t", False))
