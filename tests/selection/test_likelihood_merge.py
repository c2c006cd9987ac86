"""The dendrogram and DSC with ``merge="likelihood"``."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.cluster.hierarchy import is_valid_linkage

from moestat import InputError, MixingMeasure, SGMLMoE, simulate
from moestat._selection import merging, select
from tests.support import SCENARIOS, cases, choices, formula_of, quiet, responses, survey


def firm_fit(name, n_experts, seed=0, **changes):
    data = simulate(SCENARIOS[name], 1000, rng=seed).assign(**changes)
    return SGMLMoE.from_formula(formula_of(SCENARIOS[name]), data, n_experts).fit(alpha="firm")


@pytest.fixture(scope="module")
def firm():
    return firm_fit("three", 5)


def test_heights_are_the_likelihood_lost_and_dsc_keeps_the_papers_formula(firm):
    data, tree = simulate(SCENARIOS["three"], 1000, rng=0), firm.dendrogram(merge="likelihood")
    chances = (tree.measure(k).predict(data)[np.arange(1000), data["y"]] for k in range(1, 6))
    mean = np.array([np.log(each).mean() for each in chances])
    path = firm.dsc_path(merge="likelihood")
    assert_allclose(path["mean_llf"], mean)
    assert_allclose(tree.heights, np.maximum(np.diff(mean), 0), atol=1e-12)
    assert_allclose(path["dsc"][1:], -(tree.heights + np.log(1000) * mean[1:]))
    assert (path["dsc"].idxmin(), firm.dsc_path()["dsc"].idxmin()) == (3, 2)
    assert "log-likelihood" in str(tree) and "log-likelihood" not in str(firm.dendrogram())


def test_it_ignores_units(firm):
    moved = firm_fit("three", 5, x1=lambda data: 1000 * data["x1"] + 5e4)
    expected = firm.dsc_path(merge="likelihood")
    for standardize in (True, False):
        found = moved.dsc_path(None, standardize, merge="likelihood")
        assert_allclose(found[["height", "dsc"]], expected[["height", "dsc"]], atol=1e-6)


def test_a_far_expert_that_holds_nobody_goes_first_and_the_others_keep_their_places():
    """The paper's distance would first join the two real experts."""
    gate, slopes = [[-12, 0], [0, -2], [0, 2]], [1e5, 2, -2]
    truth = MixingMeasure(gate, [[[0, 0], [1, slope]] for slope in slopes])
    model = SGMLMoE.from_formula("y ~ x1", simulate(truth, 2000), 3)
    with quiet():
        res = model.fit(truth, alpha=0, maxiter=0)
    tree = res.dendrogram(merge="likelihood")
    assert res.dendrogram().linkage[0, :2].tolist() == [1, 2]
    assert tree.linkage[0, 0] == 0 and tree.heights[3] < 1e-4 < tree.heights[2]
    heir = int(tree.linkage[0, 1])
    assert_allclose(tree.measure(2).experts[:, 1, 1], [slopes[heir], slopes[3 - heir]], atol=0.7)
    assert tree.plot().axes and tree.plot_path().axes


@given(cases())
def test_each_step_does_as_well_as_any_deletion(case):
    with quiet():
        res = case.model.fit(case.params, alpha=0, maxiter=0)
    tree, path = res.dendrogram(merge="likelihood"), res.dsc_path(merge="likelihood")
    n = 25 if case.grouped else case.weights.sum()
    assert path.loc[case.k, "mean_llf"] == pytest.approx(case.loglikeobs(case.params).sum() / n)
    if case.k == 1:
        return
    assert is_valid_linkage(tree.linkage)
    gate, experts = case.unpack(case.params)
    case.k -= 1
    for k in range(len(gate)):
        others, rest = np.delete(gate, k, 0), np.delete(experts, k, 0)
        params = np.append(others[1:] - others[0], np.delete(rest, case.reference, 1))
        assert path.loc[case.k, "mean_llf"] >= case.loglikeobs(params).sum() / n - 1e-9


def ordered_model(k):
    data = survey(600).assign(y=lambda data: data["y"].map({"a": 0, "b": 1, "c": 2}))
    return SGMLMoE.from_formula("y ~ x + w", data, k, gate="~ z", ordinal=["w"])


MODELS = {
    "choices with a tie": lambda k: choices.model(choices.trips(200), n_experts=k, shared=["time"]),
    "ordinal": ordered_model,
    **{
        kind: lambda k, kind=kind: responses.model_of(
            kind, responses.answers(kind), k, groups="person", sampling_weights="w"
        )
        for kind in responses.KINDS
    },
}


@pytest.mark.parametrize("alpha", ["firm", "evidence"])
@pytest.mark.parametrize("kind", MODELS)
def test_every_kind_of_model_merges_and_saves(kind, alpha):
    with quiet():
        res = MODELS[kind](3).fit(alpha=alpha, n_starts=1)
    tree, path = res.dendrogram(merge="likelihood"), res.dsc_path(merge="likelihood")
    loaded = pickle.loads(pickle.dumps(tree))
    assert str(loaded) == str(tree)
    for k in (1, 2, 3):
        model = MODELS[kind](k)
        aic = -2 * model.loglike(loaded.measure(k)) + 2 * len(model.param_names)
        assert path.loc[k, "aic"] == pytest.approx(aic)
    assert path["dsc"].idxmin() == 2


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "three", "four", "five"])
def test_dsc_finds_the_true_number_from_one_firm_fit(name):
    found = [
        firm_fit(name, 7, seed).dsc_path(merge="likelihood")["dsc"].idxmin() for seed in (0, 1)
    ]
    assert found == [SCENARIOS[name].n_experts] * 2


def test_what_is_refused(firm):
    with pytest.raises(InputError, match="Did you mean 'likelihood'"):
        firm.dsc_path(merge="likelyhood")
    bare = pickle.loads(pickle.dumps(firm))
    bare.remove_data()
    with pytest.raises(InputError, match="Merging by likelihood needs the fitting rows"):
        bare.dendrogram(merge="likelihood")
    with pytest.raises(InputError, match="fixed= gives values"):
        fixed = choices.model(choices.trips(), fixed={"expert1.time": 0})
        fixed.fit(n_starts=1).dendrogram(merge="likelihood")


def test_the_best_of_the_tried_merges_is_kept(monkeypatch):
    with quiet():
        res = firm_fit("three", 3).model.fit(alpha=0)
        of_three = res.dsc_path(merge="likelihood").loc[2, "mean_llf"]
        monkeypatch.setattr(merging, "_TRIED", 1)
        assert of_three >= res.dsc_path(merge="likelihood").loc[2, "mean_llf"]


def test_a_choice_near_the_top_of_the_overfit_gets_a_larger_one(monkeypatch):
    monkeypatch.setattr(select, "_FIRST_OVERFIT", 2)
    truth = SCENARIOS["three"]
    selection = SGMLMoE.from_formula(formula_of(truth), simulate(truth, 2000)).select_experts()
    assert (selection.n_experts, len(selection.table)) == (3, 5)
    assert selection.table["dsc_likelihood"].idxmin() == 3
