"""Converting a fit, and every other kind of object, to and from the dict that is saved."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from moestat._fitting.covariance import Clusters, Covariance
from moestat._fitting.diagnose import Diagnosis
from moestat._fitting.fit import Fit
from moestat._fitting.search.multistart import StartRecord
from moestat._fitting.settings import Settings
from moestat._formula.design_matrix import Design
from moestat._inference.bootstrap import Draws, RatioTest
from moestat._inference.distal import DistalMeans
from moestat._inference.effects.marginal_effects import Effects
from moestat._inference.prediction import Predicted
from moestat._likelihood.basis import Basis
from moestat._likelihood.experts import ExpertKind, Multinomial
from moestat._likelihood.layout import Layout, Params
from moestat._likelihood.passes import FitStatistics
from moestat._likelihood.prior_columns import PriorColumns
from moestat._measure.atoms import Merge
from moestat._model.choice_spec import ChoiceSpec
from moestat._model.measure import Measure
from moestat._model.model import Model
from moestat._model.spec import Spec
from moestat._optimize.evidence import Evidence
from moestat._optimize.objective import Ridge, Shrinkage
from moestat._selection.merging import Tree
from moestat._selection.one_logit import LogitLag, OneLogit
from moestat._selection.selected import SelectedModel
from moestat._simulation.study import Replications
from moestat._storage.model_state import Functions, State, named, picked, read_model, write_model


def _as_written(design: Design, basis: Basis) -> Basis:
    """The basis with each factor as a variable of its own, so that no term is a power."""
    return replace(basis, terms=design.column_terms(read_powers=False))


@dataclass(frozen=True, kw_only=True)
class BlockShrinkage(Shrinkage):
    """One precision for each block, intercepts included, on columns that ignore powers."""

    gate_basis: Basis = field(compare=False)
    expert: ExpertKind = field(compare=False)

    @classmethod
    def of(cls, spec: Spec, gate: float, mean: float, deviation: float) -> "BlockShrinkage":
        spec = replace(spec, expert_basis=_as_written(spec.experts, spec.expert_basis))
        if isinstance(spec, ChoiceSpec):
            spec = replace(spec, own_basis=_as_written(spec.own, spec.own_basis), gram=None)
        expert, gate_basis = spec.expert_kind, _as_written(spec.gate, spec.gate_basis)
        intercepts = {("mean", name): mean for name in expert.prior.intercepts}
        return cls(gate, mean, deviation, intercepts, gate_basis=gate_basis, expert=expert)

    def columns(self, layout: Layout) -> tuple[PriorColumns, PriorColumns, PriorColumns]:
        gate = Multinomial(layout.n_experts, self.gate_basis)
        return gate.prior, self.expert.prior, self.expert.prior


# The attributes that are saved for each part, under the same names.
_OPTIONS = "method accelerate alpha n_starts maxiter tol"
_PRECISIONS = "gate mean deviation"
_EVIDENCE = "log sizes effective terms"
_STATISTICS = "llf entropy shares"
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
        "converged": fit.converged,
        "shakes": fit.n_perturbations,
        "remaining_gain": fit.gain,
        "n_reached": fit.n_reached,
        "starts": [named(start, _START) for start in fit.starts],
        "diagnosis": named(fit.diagnosis, _DIAGNOSIS),
    }
    covariance = {"type": fit.given_cov_type} | named(fit, "n_clusters withheld")
    return {
        "estimates": estimates | named(fit.statistics, _STATISTICS),
        "covariance": covariance | named(fit.covariance, _COVARIANCE),
    }


def read_estimates(state: State, model: Model, **others: Any) -> Fit:
    """The inverse of `write_estimates`. ``others`` are the fit's remaining fields."""
    estimates, covariance = state["estimates"], state["covariance"]
    options = picked(estimates["options"], _OPTIONS)
    return Fit(
        model=model,
        objectives=estimates["history"],
        converged=estimates["converged"],
        n_perturbations=estimates["shakes"],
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


class _Kind(NamedTuple):
    cls: type
    write: Callable[[Any], State]
    read: Callable[[State, Functions], Any]


def _by_attributes(cls: type, keys: str, **defaults: Any) -> _Kind:
    """A kind that is saved as its attributes ``keys``. ``defaults`` fill in for older files."""
    return _Kind(
        cls, lambda plain: named(plain, keys), lambda s, _: cls(**picked(defaults | s, keys))
    )


_LABELS = ("classes", "gate_columns", "expert_columns")


def _write_measure(measure: Measure) -> State:
    labels = {key: getattr(measure, f"given_{key}") for key in _LABELS}
    return named(measure, "gate experts") | labels


def _read_measure(state: State, functions: Functions) -> Measure:
    labels = {f"given_{key}": state[key] for key in _LABELS}
    return Measure(**picked(state, "gate experts"), **labels)


def _write_tree(tree: Tree) -> State:
    state = {"top": _write_measure(tree.top), "to_user": tree.to_user}
    if tree.by_likelihood is None:
        return state
    merges, chain = tree.by_likelihood
    return state | {"merges": [tuple(merge) for merge in merges], "atoms": chain}


def _read_tree(state: State, functions: Functions) -> Tree:
    chain = None
    if "merges" in state:
        chain = [Merge(*merge) for merge in state["merges"]], state["atoms"]
    return Tree(_read_measure(state["top"], functions), state["to_user"], chain)


def _write_selection(selected: SelectedModel) -> State:
    logit = selected.one_logit
    return named(selected, "criterion table path firm unconverged min_share") | {
        "results": write_fit(selected.fit),
        "tree": selected.tree and _write_tree(selected.tree),
        "records": [(k, write_estimates(fit)) for k, fit in selected.fits.items()],
        "unshrunk": [(k, write_estimates(fit)) for k, fit in selected.unshrunk.items()],
        "one_logit": logit and {"results": write_fit(logit.fit), "base_bic": logit.base_bic},
        "logit_lag": selected.logit_lag and tuple(selected.logit_lag),
        "starts": [(k, params.theta) for k, params in selected.starts.items()],
    }


def _read_selection(state: State, functions: Functions) -> SelectedModel:
    fit = read_fit(state["results"], functions)
    with_experts, logit = fit.model.with_experts, state.get("one_logit")
    shared = {"clusters": fit.clusters, "use_t": fit.use_t}

    def other_fits(key: str) -> dict[int, Fit]:
        return {
            k: read_estimates(saved, with_experts(k), **shared) for k, saved in state.get(key, ())
        }

    return SelectedModel(
        fit,
        tree=_read_tree(state["tree"], functions) if state.get("tree") else None,
        firm=state.get("firm", False),
        fits=other_fits("records"),
        starts={k: Params(with_experts(k).layout, theta) for k, theta in state.get("starts", ())},
        unshrunk=other_fits("unshrunk"),
        min_share=state.get("min_share", 0.0),
        one_logit=logit and OneLogit(read_fit(logit["results"], functions), logit["base_bic"]),
        logit_lag=state.get("logit_lag") and LogitLag(*state["logit_lag"]),
        unconverged=tuple(state.get("unconverged", ())),
        **picked(state, "criterion table path"),
    )


_KINDS = {
    "model": _Kind(Model, write_model, read_model),
    "results": _Kind(Fit, write_fit, read_fit),
    "measure": _Kind(Measure, _write_measure, _read_measure),
    "dendrogram": _Kind(Tree, _write_tree, _read_tree),
    "selection": _Kind(SelectedModel, _write_selection, _read_selection),
    "margins": _by_attributes(
        Effects, "margeff margeff_se where notes method shrunk", method="dydx", shrunk=False
    ),
    "prediction": _by_attributes(
        Predicted, "predicted se swings shrunk", swings=None, shrunk=False
    ),
    "bootstrap": _by_attributes(
        Draws, "params draws shares scheme n_draws n_penalised failures shrunk", shrunk=False
    ),
    "lrtest": _by_attributes(
        RatioTest, "n_experts statistic draws n_draws failures shrunk", shrunk=False
    ),
    "distal": _by_attributes(DistalMeans, "means bse tests sizes notes shrunk labels"),
    "study": _by_attributes(Replications, "frame failures warnings"),
}


def to_state(plain: Any) -> State:
    name = next(name for name, kind in _KINDS.items() if isinstance(plain, kind.cls))
    return _KINDS[name].write(plain) | {"kind": name}


def from_state(state: State, functions: Functions) -> Any:
    return _KINDS[state["kind"]].read(state, functions)
