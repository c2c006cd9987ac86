import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

from moestat import InputError, MixingMeasure, SelectionWarning, SGMLMoE, simulate, voronoi_loss
from tests.support import SCENARIOS, formula_of, quiet

TRUTH = SCENARIOS["paper"]


def overfit(data, n_experts=4, formula="y ~ x1", **options):
    with quiet():
        return SGMLMoE.from_formula(formula, data, n_experts).fit(**options)


@pytest.fixture(scope="module")
def frame():
    return simulate(TRUTH, 3000, rng=3)


@pytest.fixture(scope="module")
def big(frame):
    return overfit(frame)


@pytest.fixture(scope="module")
def firm(frame):
    """Its spare experts are on purpose, so it gives no warning."""
    return SGMLMoE.from_formula("y ~ x1", frame, 4).fit(alpha="firm")


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_the_default_finds_the_true_number_and_its_maximum(name):
    truth = SCENARIOS[name]
    data, formula = simulate(truth, 5000, rng=0), formula_of(truth)
    with quiet():
        chosen = overfit(data, max(truth.n_experts + 2, 4), formula).select_experts()
    assert chosen.n_experts == truth.n_experts
    assert chosen.results.llf > overfit(data, truth.n_experts, formula).llf - 0.5
    assert chosen.table.loc[chosen.n_experts, "bic"] == pytest.approx(chosen.results.bic)


def test_the_path_table_by_hand(firm, frame):
    path, tree, n = firm.dsc_path(), firm.dendrogram(), len(frame)
    assert path.columns.tolist() == ["height", "mean_llf", "dsc", "dsc_scaled", "aic", "bic", "icl"]
    for k in range(1, 5):
        likelihoods = tree.measure(k).predict(frame)[np.arange(n), frame["y"]]
        assert path.loc[k, "mean_llf"] == pytest.approx(np.log(likelihoods).mean())
        bic = -2 * np.log(likelihoods).sum() + (4 * k - 2) * np.log(n)
        assert path.loc[k, "bic"] == pytest.approx(bic)
    heights, mean = tree.heights, path["mean_llf"]
    assert_allclose(path["dsc"], -(heights + np.log(n) * mean))
    assert_allclose(
        path["dsc_scaled"], -(heights / heights.max() + np.log(n) * mean / abs(mean[4]))
    )
    assert_allclose(firm.dsc_path(weight=2)["dsc"], -(heights + 2 * mean))
    tau = firm.responsibilities.to_numpy()
    assert firm.icl == pytest.approx(firm.bic - 2 * xlogy(tau, tau).sum())


def test_the_path_ignores_units_unless_told_to_be_literal(firm, frame):
    moved = overfit(frame.assign(x1=1000 * frame["x1"] + 5e4), alpha="firm")
    assert_allclose(moved.dsc_path(), firm.dsc_path(), rtol=1e-5, atol=1e-7)
    literal = moved.dendrogram(standardize=False).heights
    assert_allclose(literal, moved.mixing_measure.dendrogram().heights)
    assert not np.allclose(literal, moved.dendrogram().heights, atol=0.1)


def test_dsc_from_a_firm_fit_finds_two_and_returns_plain_estimates(firm, frame):
    chosen = firm.select_experts("dsc_scaled")
    assert (chosen.n_experts, chosen.results.alpha) == (2, 0)
    assert_allclose(chosen.results.params, overfit(frame, 2).params, rtol=1e-6)
    assert "unreliable" not in str(chosen) and not firm.dsc_path().attrs
    assert firm.select_experts("dsc", refit=False).results.bse.isna().all()


def test_the_selection_has_the_fits_own_dsc_by_likelihood(firm):
    path = firm.dsc_path(2, merge="likelihood")
    assert_allclose(firm.select_experts(weight=2).table["dsc_likelihood"], path["dsc"])
    merged = firm.select_experts("dsc_likelihood", refit=False, weight=2)
    assert_allclose(merged.table["bic"], path["bic"])
    measure = firm.dendrogram(merge="likelihood").measure(merged.n_experts)
    assert voronoi_loss(merged.results, measure) < 1e-9


@pytest.mark.parametrize("criterion", ["dsc", "dsc_likelihood", "bic"])
def test_rows_that_were_not_refitted_are_called_merged(firm, criterion):
    chosen = firm.select_experts(criterion, refit=False)
    notes = " ".join(chosen.summary().notes + chosen.results.summary().notes)
    assert "At 1, 2, 3 experts the experts were merged" in notes and "not converge" not in notes


def test_dsc_from_any_other_fit_says_that_it_is_unreliable(big):
    with pytest.warns(SelectionWarning, match="unreliable.*alpha='firm'"):
        assert "unreliable" in big.dsc_path().attrs["note"]
    with pytest.warns(SelectionWarning, match="unreliable"):
        chosen = big.select_experts("dsc", refit=False)
    assert any("unreliable" in note for note in chosen.summary().notes)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("name", ["three", "four", "five"])
def test_the_firm_dendrogram_finds_more_than_two_experts(name):
    truth = SCENARIOS[name]
    data = simulate(truth, 5000, rng=0)
    res = overfit(data, truth.n_experts + 2, formula_of(truth), alpha="firm")
    assert res.dsc_path()["dsc_scaled"].idxmin() == truth.n_experts


def test_merging_with_and_without_a_refit(big, frame):
    raw, refitted = big.merge_to(2, refit=False), big.merge_to(2)
    assert voronoi_loss(raw, big.dendrogram().measure(2)) < 1e-9
    assert raw.bse.isna().all()
    assert "not a maximum" in " ".join(raw.summary().notes)
    assert_allclose(refitted.params, overfit(frame, 2).params, rtol=1e-6)
    assert refitted.voronoi_loss(TRUTH) == voronoi_loss(refitted.mixing_measure, TRUTH)
    for k in (0, 5, 1.5):
        with pytest.raises(InputError, match="experts"):
            big.merge_to(k)
    with pytest.raises(InputError, match="refit=True"):
        raw.bootstrap()


def test_diagnostics_with_no_truth_use_the_selected_model(big):
    cells = big.voronoi_diagnostics()
    assert len(cells) == 2
    assert cells["n_atoms"].sum() == 4
    assert big.voronoi_diagnostics(TRUTH)["loss"].sum() == pytest.approx(big.voronoi_loss(TRUTH))


def test_the_summary_marks_each_choice_and_names_the_paths(big):
    chosen = big.select_experts()
    text = chosen.summary().as_text()
    assert f"{chosen.results.bic:.1f}*" in text
    assert f"{chosen.table['dsc_likelihood'].min():.3f}*" in text
    assert f"{chosen.table['dsc'].min():.3f}*" in str(big.select_experts("dsc"))
    others = ["dsc", "dsc_scaled", "caic", "dsc_likelihood"]
    assert chosen.choices.index.tolist() == ["bic", "aic", "icl", *others]
    (table,) = chosen.summary().tables
    header = "experts params llf AIC BIC DSC-L entropy min share"
    assert " ".join(str(cell) for cell in table[0]) == header
    assert "refitted path" in chosen.summary().notes[1]
    assert "paper's distance" in chosen.summary().notes[2]
    assert max(map(len, text.splitlines())) <= 80


def test_a_sweep_is_a_fit_at_each_size(big, frame):
    with quiet():  # the third expert is spare
        swept = big.model.sweep(range(1, 4))
        assert swept.results_at(3).llf == swept.table.loc[3, "llf"]
    assert (swept.n_experts, swept.path) == (2, "sweep")
    alone = [overfit(frame, k).llf for k in (1, 2, 3)]
    assert_allclose(swept.table["llf"], np.maximum.accumulate(alone), atol=1e-6)


def test_choosing_the_top_level_warns(frame):
    with pytest.warns(SelectionWarning, match="largest"):
        assert overfit(frame, 2).select_experts().n_experts == 2
    with pytest.raises(InputError, match="two or more experts"):
        overfit(frame, 1).select_experts("dsc")


def test_runaway_and_empty_experts_leave_no_nan(frame):
    gate = [[0, 0], [0, -8], [-2000, 0], [-9e4, 3e4]]
    experts = [[[0, 0], row] for row in ([10, -20], [-10, -20], [1e7, 1e7], [0, -1e6])]
    res = overfit(frame, start_params=MixingMeasure(gate, experts), alpha=0, maxiter=0)
    with quiet():
        chosen = res.select_experts()
    assert chosen.n_experts == 2
    for table, blanks in [
        (res.dsc_path(), 3),
        (res.dsc_path(merge="likelihood"), 3),
        (chosen.table, 4),
    ]:
        assert table.isna().sum().sum() == blanks
        assert np.isfinite(table.loc[2:]).all(axis=None)


def test_the_other_selections_take_the_new_criteria(big, frame):
    expected = overfit(frame, 2, alpha="evidence").log_evidence
    for chosen in (big.select_experts("evidence"), big.model.sweep([1, 2, 3], "evidence")):
        assert chosen.results.log_evidence == pytest.approx(expected, abs=1e-3)
        assert chosen.table.loc[2, "evidence"] == -2 * chosen.results.log_evidence
    chosen = big.select_experts("caic")
    assert chosen.table.loc[2, "caic"] == pytest.approx(chosen.results.bic + 6)
    assert "evidence" not in chosen.table
    with pytest.raises(InputError, match="refit=True"):
        big.select_experts("evidence", refit=False)
    with pytest.raises(InputError, match="Leave alpha out"):
        big.model.sweep([1, 2], "evidence", alpha=1)


def test_a_poor_over_fit_is_repaired():
    """All its experts are one logit, so merging alone would never find a mixture."""
    truth = SCENARIOS["three"]
    data, formula = simulate(truth, 1500, rng=0), formula_of(truth)
    one = overfit(data, 1, formula).mixing_measure
    copies = MixingMeasure(np.zeros((4, one.gate.shape[1])), np.repeat(one.experts, 4, axis=0))
    chosen = overfit(data, 4, formula, start_params=copies, maxiter=0).select_experts()
    assert chosen.n_experts == 3
    assert chosen.results.llf > overfit(data, 3, formula, start_params=truth).llf - 0.01
