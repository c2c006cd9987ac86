"""Files from every release open whole."""

import io
import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, SGMLMoEResults
from moestat._storage import files
from tests.reference import saved_v3_responses, saved_v3_tables
from tests.reference.saved import numbers
from tests.support import REFERENCE, quiet


def saved(version):
    return pickle.loads((REFERENCE / f"saved_v{version}_all.pkl").read_bytes())


@pytest.mark.parametrize("version", range(1, files.FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", saved(1))
def test_every_kind_says_what_it_said_when_saved(version, name):
    content, expected = saved(version)[name]
    loaded = pickle.loads(content)
    for each in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(numbers(each), expected, rtol=1e-9, atol=1e-12)
        assert type(each) is type(loaded)


@pytest.mark.parametrize("rows", ["", ", without rows"])
@pytest.mark.parametrize(
    "kind", ["ranks", "best_worst", "counts", "opt_out", "formula counts", "ordinal"]
)
def test_every_kind_of_response_says_what_it_said_when_saved(kind, rows):
    fits = pickle.loads((REFERENCE / "saved_v3_responses.pkl").read_bytes())
    content, names, expected = fits[kind + rows]
    res = SGMLMoEResults.load(io.BytesIO(content))
    assert list(res.params.index) == names
    assert_allclose(saved_v3_responses.numbers(res), expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("version", range(1, files.FORMAT_VERSION + 1))
def test_loaded_results_keep_their_options_and_clusters(version):
    res = pickle.loads(saved(version)["results"][0])
    with quiet():
        one = res.merge_to(1)
    assert (one.alpha, one.cov_type, one.model.reference) == (0.5, "cluster", "yes")
    assert "No. Clusters: 30" in " ".join(str(one.summary()).split())
    assert pickle.loads(saved(version)["arrays"][0]).mle_settings["alpha"] == "auto"


def test_merges_by_likelihood_say_what_they_said_when_saved():
    for content, expected in pickle.loads((REFERENCE / "saved_v4_merges.pkl").read_bytes()):
        assert_allclose(numbers(loaded := pickle.loads(content)), expected, rtol=1e-9, atol=1e-12)
    assert "DSC-L" in str(loaded)


def test_format_1_still_loads():
    res = SGMLMoEResults.load(REFERENCE / "saved_v1.pkl")
    rows = pd.read_csv(REFERENCE / "saved_v1_rows.csv")
    expected = pd.read_csv(REFERENCE / "saved_v1_params.csv", index_col=0)
    assert_allclose(res.predict(rows), rows[["no", "yes"]])
    assert_allclose(res.predict()[:5], rows[["no", "yes"]])
    assert_allclose(res.summary_frame().loc[expected.index, ["coef", "se"]], expected)
    assert_allclose(res.model.fit(res.params).params, res.params, atol=1e-6)
    assert "cluster" in str(res.summary())

    others = pickle.loads((REFERENCE / "saved_v1_others.pkl").read_bytes())
    assert_allclose(others["margins"].summary_frame(), res.get_margeff().summary_frame(), atol=1e-6)
    assert_allclose(others["prediction"].conf_int(), res.get_prediction(rows[:3]).conf_int())
    assert_allclose(others["dendrogram"].heights, res.dendrogram().heights)
    assert res.voronoi_loss(others["measure"]) < 1e-9
    assert others["selection"].table.loc[2, "bic"] == pytest.approx(res.bic)
    assert others["small"].predict(rows).shape == (5, 2)
    assert "5 of 5" in str(others["bootstrap"])
    assert "2 of 2" in str(others["lrtest"])
    assert others["study"].slopes().loc["error", "slope"] == pytest.approx(-1)


def test_a_selection_from_format_1_offers_its_other_levels():
    selection = pickle.loads(saved(1)["selection"][0])
    with quiet():
        assert selection.results_at(1).llf == pytest.approx(selection.table.loc[1, "llf"], abs=0.1)
    assert "BIC" in str(selection) and selection.plot().axes
    with pytest.raises(InputError, match="saved without its dendrogram"):
        selection.dendrogram.plot()


def test_pickled_tables_and_frames_print_as_they_did():
    """Their pickles name their classes' modules, so those classes cannot move."""
    objects = pickle.loads((REFERENCE / "saved_v3_tables.pkl").read_bytes())
    assert len(objects) == 3
    for content, expected in objects:
        assert saved_v3_tables.text(pickle.loads(content)) == expected
