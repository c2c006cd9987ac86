"""Converting each kind of object to and from its *state*: the dict that is saved."""

from collections.abc import Callable
from typing import Any, NamedTuple

from moestat._fitting.fit import Fit
from moestat._inference.bootstrap import Draws, RatioTest
from moestat._inference.distal import DistalMeans
from moestat._inference.effects.marginal_effects import Effects
from moestat._inference.prediction import Predicted
from moestat._likelihood.layout import Params
from moestat._measure.atoms import Merge
from moestat._model.measure import Measure
from moestat._model.model import Model
from moestat._selection.dendrogram import Tree
from moestat._selection.one_logit import LogitLag, OneLogit
from moestat._selection.selected import SelectedModel
from moestat._simulation.study import Replications
from moestat._storage.fit_state import read_estimates, read_fit, write_estimates, write_fit
from moestat._storage.model_state import Functions, State, named, picked, read_model, write_model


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
    resized, logit = fit.model.resized, state.get("one_logit")
    shared = {"clusters": fit.clusters, "use_t": fit.use_t}

    def other_fits(key: str) -> dict[int, Fit]:
        return {k: read_estimates(saved, resized(k), **shared) for k, saved in state.get(key, ())}

    return SelectedModel(
        fit,
        tree=_read_tree(state["tree"], functions) if state.get("tree") else None,
        firm=state.get("firm", False),
        fits=other_fits("records"),
        starts={k: Params(resized(k).layout, theta) for k, theta in state.get("starts", ())},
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
