"""A selection's table, as a referee would check it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

from moestat import InputError, MixingMeasure, SelectionWarning, SGMLMoE, simulate
from moestat._api.handle import unwrap
from moestat._fitting.task import FitTask
from moestat._selection.table import TableRow
from tests.support import SCENARIOS, choices, quiet, real_data, survey

LIKELIHOOD = ["llf", "n_params", "aic", "bic", "caic", "icl", "relative_entropy", "smallest_share"]


def notes(results):
    return " ".join(results.summary().notes)


def check_table(model, criteria, **options):
    with quiet():
        first, *others = (model.select_experts(each, **options) for each in criteria)
        fits = {k: first.results_at(k, shrunk=False) for k in first.table.index}
    table = first.table
    for other in others:
        pd.testing.assert_frame_equal(other.table.loc[table.index, LIKELIHOOD], table[LIKELIHOOD])
    assert table["llf"].is_monotonic_increasing
    for k, res in fits.items():
        assert (res.llf, res.bic, res.icl) == tuple(table.loc[k, ["llf", "bic", "icl"]])
        assert_allclose(res.model.loglike(res.params), res.llf, rtol=1e-9)
        assert table.loc[k, "smallest_share"] == res.shares.min()
        assert table.loc[k, "is_bound"] or (res.alpha == 0 and res.converged)
    return first


def test_the_likelihood_columns_are_those_of_finished_fits_under_any_criterion():
    data = simulate(SCENARIOS["paper"], 500, rng=2)
    selection = check_table(SGMLMoE.from_formula("y ~ x1", data), ["evidence", "bic", "aic"])
    tau = selection.results_at(2, shrunk=False).responsibilities.to_numpy()
    by_hand = 1 + xlogy(tau, tau).sum() / (500 * np.log(2))
    assert selection.table.loc[2, "relative_entropy"] == pytest.approx(by_hand)
    assert selection.table.loc[2, "llf"] == pytest.approx(selection.results.model.fit().llf)
    assert f"its llf, {selection.results.llf:.2f}, is not the table's" in notes(selection)
    text = str(selection)
    assert all(word in text for word in ("params", "entropy", "min share", "one logit"))
    for k, is_bound in selection.table["is_bound"].items():
        assert (f"\n{k}\N{DAGGER}" in text) == is_bound

    loaded = pickle.loads(pickle.dumps(selection))
    with quiet():
        assert loaded.results_at(3, shrunk=False).llf == selection.table.loc[3, "llf"]
    assert str(loaded) == text


@pytest.mark.long
@pytest.mark.slow
def test_the_same_holds_with_groups_weights_ties_and_choices():
    data = survey(600, repeats=4).assign(n=lambda d: 1 + d["id"] % 3)
    for weights in ("freq_weights", "sampling_weights"):
        model = SGMLMoE.from_formula("y ~ x", data, gate="~ z", groups="id", **{weights: "n"})
        check_table(model, ["evidence", "icl"], max_experts=4)
    check_table(choices.model(choices.trips(200), shared=["Intercept"]), ["bic", "evidence"])


@pytest.mark.long
@pytest.mark.slow
def test_the_same_holds_on_real_data():
    model = SGMLMoE.from_formula("vote ~ age + Blair + Hague", pd.read_csv(real_data("beps.csv")))
    check_table(model, ["evidence", "caic"])


def test_a_fit_below_the_row_above_gives_way_to_that_row_with_an_expert_repeated():
    data = simulate(SCENARIOS["paper"], 500, rng=2)
    two = unwrap(SGMLMoE.from_formula("y ~ x1", data, 2).fit())
    with quiet():
        poor = unwrap(SGMLMoE.from_formula("y ~ x1", data, 4).fit(alpha=50.0, n_starts=1))
    task = FitTask.like(two, np.random.default_rng(0))
    row = TableRow.of(poor).at_least(TableRow.of(two), task)
    measure = row.fit.measure()
    likelihoods = MixingMeasure(*measure.atoms).predict(data)[np.arange(500), data["y"]]
    assert row.is_bound and measure.n_experts == 4
    assert np.log(likelihoods).sum() == pytest.approx(two.statistics.llf)
    assert row.statistics.llf == two.statistics.llf > poor.statistics.llf


@pytest.fixture(scope="module")
def with_a_small_expert():
    """Three kinds of people, of whom one has 6%."""
    rng = np.random.default_rng(0)
    kind = np.repeat([0, 1, 2], [50, 44, 6]).repeat(20)
    x = rng.normal(size=2000)
    y = np.array([0, 0, 3])[kind] + np.array([2, -2, 0])[kind] * x + rng.logistic(size=2000) > 0
    data = pd.DataFrame({"y": y, "x": x, "id": np.arange(2000) // 20})
    return SGMLMoE.from_formula("y ~ x", data, 4, groups="id")


@pytest.mark.parametrize("criterion", ["evidence", "bic"])
def test_min_share_rules_out_a_small_expert(with_a_small_expert, criterion):
    with quiet():
        free = with_a_small_expert.select_experts(criterion)
        held = with_a_small_expert.select_experts(criterion, min_share=0.1)
    assert (free.n_experts, held.n_experts, held.choices.max()) == (3, 2, 2)
    assert "min_share=0.1" in notes(pickle.loads(pickle.dumps(held)))


def test_min_share_in_the_other_selections(with_a_small_expert):
    with quiet():
        res = with_a_small_expert.fit(n_starts=1, alpha="firm")
        assert res.select_experts(min_share=0.1).n_experts == 2
        assert res.select_experts(min_share=0.6, refit=False).n_experts == 1
        assert with_a_small_expert.sweep([1, 2, 3], min_share=0.1).n_experts == 2
    with pytest.raises(InputError, match="Lower min_share"):
        with_a_small_expert.sweep([2, 3], min_share=0.6)
    with pytest.raises(InputError, match="between 0 and 1"):
        with_a_small_expert.select_experts(min_share=5)


def test_at_the_cap_the_advice_is_a_readable_number():
    rng = np.random.default_rng(0)
    x, slopes = rng.normal(size=12_000), rng.normal(0, 1.5, 200).repeat(60)
    data = {"y": slopes * x + rng.logistic(size=12_000) > 0, "x": x, "id": np.arange(12_000) // 60}
    model = SGMLMoE.from_formula("y ~ 0 + x", data, gate="~ 1", groups="id")
    with pytest.warns(SelectionWarning, match=r"give 9\d% of the gain, as results_at\(3\)"):
        gains = model.sweep(range(1, 6), n_starts=1).table["bic"].diff().cumsum()
    assert gains[2] / gains[5] < 0.9 <= gains[3] / gains[5]


def test_no_row_has_more_experts_than_units():
    model = SGMLMoE.from_formula("y ~ x", survey(300, repeats=100), gate="~ 1", groups="id")
    with quiet():
        for selection in (model.select_experts(max_experts=6), model.sweep(range(1, 7))):
            assert selection.table.index.tolist() == [1, 2, 3]


def one_logit_data(logit, n=1500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    return data.assign(y=data.eval(logit) + rng.logistic(size=n) > 0)


def test_a_variable_in_the_gate_alone_gets_a_warning():
    data = one_logit_data("x + 1.5 * z")
    with pytest.warns(SelectionWarning, match="One logit with the gate's 'z' in its formula"):
        selection = SGMLMoE.from_formula("y ~ x", data, gate="~ z").select_experts()
    assert selection.n_experts > 1
    assert selection.one_logit.llf == pytest.approx(
        SGMLMoE.from_formula("y ~ x + z", data, 1).fit().llf
    )
    for each in (selection, selection.results, pickle.loads(pickle.dumps(selection.results))):
        assert "do not show that there are distinct kinds" in notes(each)
        assert notes(each).count("One logit") == 1
        assert "direct effect of the gate's 'z'" in notes(each)
        assert "fits better than" in notes(each)
    assert selection.one_logit.bic < selection.table.loc[selection.n_experts, "bic"] - 2
    assert SGMLMoE.from_formula("y ~ x + z", data).select_experts().n_experts == 1  # the advice


def test_a_curve_gets_a_note_and_a_real_mixture_gets_none():
    with warnings.catch_warnings():
        warnings.simplefilter("error", SelectionWarning)
        curved = SGMLMoE.from_formula("y ~ x", one_logit_data("x + x * x - 1")).select_experts()
        real = SGMLMoE.from_formula(
            "y ~ x", survey(600, repeats=4), gate="~ z", groups="id"
        ).select_experts()
    assert "distinct kinds" in notes(curved) and "distinct kinds" in notes(curved.results)
    heading = "Number of experts: {}, chosen by the evidence"
    assert str(curved).startswith(
        heading.format(curved.n_experts) + "; but one logit fits better\n"
    )
    assert "distinct kinds" in curved.summary().notes[0]
    assert str(real).startswith(heading.format(2) + "\n")
    assert "distinct kinds" not in notes(real) + notes(real.results)
    assert real.one_logit.bic > real.table.loc[2, "bic"] + 50


def test_a_low_entropy_is_noted():
    truth = MixingMeasure([[0, 0], [0, 0]], [[[0, 0], [0, 1]], [[0, 0], [0, -1]]])
    rng = np.random.default_rng(0)
    x, kind = rng.normal(size=3000), rng.integers(2, size=1000).repeat(3)
    y = truth.experts[kind, 1, 1] * x + rng.logistic(size=3000) > 0
    data = pd.DataFrame({"y": y, "x": x, "id": np.arange(3000) // 3})
    with quiet():
        selection = SGMLMoE.from_formula("y ~ x", data, groups="id").sweep([1, 2])
    assert selection.n_experts == 2 and selection.results.relative_entropy < 0.4
    assert "too low to assign groups" in notes(selection)
    with quiet():
        shrunk = selection.results_at(2, shrunk=True)
    assert f"shrunk fit's relative entropy is {shrunk.relative_entropy:.3f}" in notes(shrunk)


def test_a_selection_without_data_keeps_no_rows_in_its_one_logit():
    with quiet():
        selection = SGMLMoE.from_formula("y ~ x", survey(300)).sweep([1, 2])
    selection.results.remove_data()
    loaded = pickle.loads(pickle.dumps(selection))
    assert loaded.one_logit.model.endog is None
    assert loaded.one_logit.bic == selection.one_logit.bic
