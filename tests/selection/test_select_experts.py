"""``model.select_experts()``: from the data to a finished fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, SelectionWarning, SGMLMoE, simulate
from tests.support import SCENARIOS, choices, formula_of, quiet, real_data, survey


def model_of(name, nobs=700, seed=0, n_experts=2):
    truth = SCENARIOS[name]
    return SGMLMoE.from_formula(formula_of(truth), simulate(truth, nobs, rng=seed), n_experts)


@pytest.fixture(scope="module")
def chosen():
    return model_of("three").select_experts()


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_it_finds_the_true_number_in_small_samples_with_no_warning(name):
    found = [model_of(name, seed=seed).select_experts().n_experts for seed in range(3)]
    assert found.count(SCENARIOS[name].n_experts) >= 2


def test_the_result_is_the_shrunk_fit_and_the_table_has_every_criterion(chosen):
    model = model_of("three", n_experts=3)
    again = model.fit(chosen.results.params, alpha="evidence")
    assert_allclose(chosen.results.params, again.params, atol=1e-3)
    assert chosen.results.log_evidence > model.fit(alpha="evidence").log_evidence - 1e-3
    assert chosen.results.mle_retvals["n_reached"] >= 3
    table = chosen.table
    assert table.index.tolist() == [1, 2, 3, 4, 5]
    assert (
        table.loc[3, "log_evidence"] == chosen.results.log_evidence == table["log_evidence"].max()
    )
    assert_allclose(table["caic"], -2 * table["llf"] + table["n_params"] * (np.log(700) + 1))
    assert set(chosen.choices.index) == {
        "evidence",
        "bic",
        "caic",
        "aic",
        "icl",
        "dsc",
        "dsc_scaled",
        "dsc_likelihood",
    }
    assert np.isfinite(table.loc[2:]).all(axis=None)
    assert max(map(len, str(chosen).splitlines())) <= 80


def test_the_dendrogram_is_the_firm_over_fits(chosen):
    with quiet():
        firm = model_of("three", n_experts=5).fit(alpha="firm")
    assert_allclose(chosen.dendrogram.heights, firm.dendrogram().heights, atol=0.02)
    assert_allclose(chosen.table["dsc_scaled"], firm.dsc_path()["dsc_scaled"], atol=0.01)
    by_likelihood = firm.dsc_path(merge="likelihood")["dsc"]
    assert_allclose(chosen.table["dsc_likelihood"], by_likelihood, atol=0.02)
    assert chosen.choices["dsc_likelihood"] == by_likelihood.idxmin() == 3


def test_any_level_can_be_had_in_full_also_after_saving(chosen):
    loaded = pickle.loads(pickle.dumps(chosen))
    assert str(loaded) == str(chosen)
    assert loaded.dendrogram.heights.equals(chosen.dendrogram.heights)
    assert chosen.results_at(3) is chosen.results
    two = loaded.results_at(2)
    assert two.converged and two.params.equals(chosen.results_at(2).params)
    assert two.log_evidence == pytest.approx(chosen.table.loc[2, "log_evidence"], abs=0.5)
    with pytest.raises(InputError, match="no row for 6"):
        chosen.results_at(6)
    loaded.results.remove_data()
    with pytest.raises(InputError, match="results_at"):
        pickle.loads(pickle.dumps(loaded)).results_at(2)


@pytest.mark.parametrize("criterion", ["bic", "caic", "dsc_scaled", "dsc_likelihood"])
def test_other_criteria_return_the_plain_fit_whatever_the_models_size(criterion):
    selection = model_of("paper", 1500, n_experts=7).select_experts(criterion)
    assert_allclose(selection.results.params, model_of("paper", 1500).fit().params, rtol=1e-5)
    assert selection.table.loc[2, "bic"] == pytest.approx(selection.results.bic)
    assert selection.table[criterion].idxmin() == 2


def test_max_experts_sets_the_table_and_choosing_it_warns():
    assert len(model_of("single", 300).select_experts(max_experts=4).table) == 4
    for most in (1, 2):
        with pytest.warns(SelectionWarning, match="Raise max_experts"):
            assert model_of("three").select_experts(max_experts=most).n_experts == most


def test_groups_and_clusters():
    model = SGMLMoE.from_formula("y ~ x", survey(600, repeats=4), gate="~ z", groups="id")
    selection = model.select_experts(cov_type="cluster", cov_kwds={"groups": "id"})
    assert selection.results.cov_type == selection.results_at(1).cov_type == "cluster"
    table = selection.table
    assert_allclose(table["bic"], -2 * table["llf"] + table["n_params"] * np.log(150))
    assert selection.n_experts == 2


def test_a_weight_is_a_repeated_row():
    data = simulate(SCENARIOS["paper"], 400, rng=0).assign(n=lambda d: 1 + d.index % 2)
    weighted = SGMLMoE.from_formula("y ~ x1", data, freq_weights="n").select_experts()
    repeated = SGMLMoE.from_formula("y ~ x1", data.loc[data.index.repeat(data.n)]).select_experts()
    assert_allclose(weighted.results.params, repeated.results.params, atol=1e-3)
    columns = ["llf", "bic", "evidence"]
    assert_allclose(*(each.table.loc[:2, columns] for each in (weighted, repeated)), atol=0.2)


def test_separated_data_need_one_expert_and_no_warning():
    x = np.linspace(-2, 2, 80)
    selection = SGMLMoE.from_formula("y ~ x", {"x": x, "y": x > 0.1}).select_experts()
    assert selection.n_experts == 1
    assert np.isfinite(selection.results.bse).all()


def test_choice_models_and_ties():
    long = choices.trips(200)
    assert choices.model(long, shared=["Intercept"]).select_experts().n_experts == 2
    with pytest.raises(InputError, match="fixed"):
        choices.model(long, fixed={"expert1.time": 0}).select_experts()


@pytest.mark.slow
def test_it_repeats_exactly_for_any_workers(chosen):
    again = model_of("three").select_experts(n_jobs=2)
    assert again.table.equals(chosen.table)
    assert again.results.params.equals(chosen.results.params)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_bic_finds_two_kinds_of_angler(seed):
    data = pd.read_csv(real_data("choice/fishing.csv"))
    model = SGMLMoE.from_formula("mode ~ Q('price.beach') + Q('price.boat') + income", data)
    with quiet():
        assert model.select_experts("bic", rng=seed).results.bic < 2430
