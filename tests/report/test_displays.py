"""Every object that users hold shows its numbers, as text and in a notebook."""

import pytest

import moestat
from tests.support import fit, quiet, survey
from tests.support.choices import model, trips


@pytest.fixture(scope="module")
def held():
    data = survey(400).replace({"y": {"b": "<b>"}}).rename(columns={"x": "<i>"})
    with quiet():
        res = fit(data, "y ~ Q('<i>')", gate="~ z")
        selection = res.select_experts()
    effects, predicted, tree = res.get_margeff(), res.get_prediction(), res.dendrogram()
    study = moestat.run_study(lambda n, rng: {"<b>": n / 8}, [10], 1, disp=False)
    draws = res.bootstrap(3, disp=False)
    return [
        (res, f"{res.llf:.2f}"),
        (res.model, "nobs=400"),
        (selection, f"{selection.table['bic'][2]:.1f}"),
        (effects, f"{effects.margeff.iloc[0, 0]:.3f}"),
        (predicted, f"({predicted.se.iloc[9, 1]:.4f})"),
        (tree, "1 with 2"),
        (res.mixing_measure, f"{res.mixing_measure.weights[1]:.4f}"),
        (draws, f"{draws.bse.iloc[0]:.4f}"),
        (study, "1.2500"),
    ]


def test_text_and_html_show_the_numbers_and_escape_the_labels(held):
    for each, shown in held:
        assert shown in repr(each)
        assert len(repr(each).splitlines()) < 40
        html = each._repr_html_()
        assert shown in html
        assert "<b>" not in html
        assert "<i>" not in html


def test_a_measure_says_that_a_weight_is_not_a_share(res):
    assert "A weight is not a share" in repr(res.mixing_measure)


def test_a_choice_models_measure_and_predictions():
    res = model(trips(40), "chosen ~ 0 + price", 1).fit()
    assert f"{res.params.iloc[0]:.4f}" in repr(res.mixing_measure)
    assert "against" not in repr(res.mixing_measure)
    assert res.table().notes[0] == "Coefficients: effects on utility."
    assert "LL-Null" not in str(res.table())
    assert "equally likely" in res.table(statistics="prsquared").notes[2]
    assert "160 rows, of which the first 10" in repr(res.get_prediction())
