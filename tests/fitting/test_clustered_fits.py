"""What follows a clustered fit honours the clusters, or says that it cannot."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from moestat import InputError, SGMLMoE


@pytest.fixture(scope="module")
def d():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    frame = pd.DataFrame({"x": x, "y": 1 * (rng.logistic(size=150) < x), "id": range(150)})
    return frame.assign(w=8, person=frame["id"] // 3, site=frame["id"] // 15)


def by(column):
    return {"cov_type": "cluster", "cov_kwds": {"groups": column}}


def model(frame, n_experts=1, **options):
    return SGMLMoE.from_formula("y ~ x", frame, n_experts, **options)


@pytest.mark.parametrize(
    ("options", "column", "coarse"),
    [
        ({}, "site", True),
        ({}, "id", False),
        ({"freq_weights": "w"}, "id", True),
        ({"groups": "person"}, "site", True),
        ({"groups": "person", "freq_weights": "w"}, "person", False),
    ],
)
def test_selection_says_when_it_ignores_clusters(d, options, column, coarse):
    two, fitting = model(d, 2, **options), by(column) | {"n_starts": 1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = two.fit(**fitting)
        selections = [res.select_experts(), two.sweep([1, 2], **fitting)]
    assert sum("cannot honour" in str(w.message) for w in caught) == 2 * coarse
    assert [("groups=" in str(each.summary())) for each in selections] == [coarse] * 2


@pytest.mark.parametrize(
    ("options", "fitting", "df"),
    [
        ({}, by("site"), 9),
        ({"freq_weights": "w"}, by("id"), 149),
        ({"groups": "person"}, by("site"), 9),
        ({"groups": "person"}, {"cov_type": "HC0"}, 49),
        ({"groups": "person"}, {}, 148),
        ({}, {"cov_type": "HC0"}, 148),
    ],
)
def test_t_and_f_count_clusters(d, options, fitting, df):
    res = model(d, **options).fit(**fitting)
    res.remove_data()
    expected = 2 * stats.t.sf(abs(res.tvalues.iloc[1]), df)
    assert_allclose(res.t_test([0, 1], use_t=True).pvalue, expected)
    assert_allclose(res.f_test([0, 1]).pvalue, expected)


def test_copies_weights_and_groups_give_one_cluster_bootstrap(d):
    copies = d.loc[d.index.repeat(8)]
    models = [model(copies), model(d, freq_weights="w"), model(copies, groups="id")]
    fits = [each.fit(**by("person")) for each in models]
    first, *others = (res.bootstrap(120, disp=False) for res in fits)
    assert first.kind == "clusters"
    assert_allclose(first.bse, fits[0].bse, rtol=0.25)
    for other in others:
        assert_allclose(other.draws, first.draws, atol=1e-4)


@pytest.mark.parametrize(("options", "column"), [({}, "site"), ({"freq_weights": "w"}, "id")])
def test_independent_draws_are_refused_under_clusters(d, options, column):
    res = model(d, **options).fit(**by(column))
    with pytest.raises(InputError, match="whole clusters"):
        res.bootstrap(2, "parametric")
    with pytest.raises(InputError, match="cov_type='cluster'"):
        res.bootstrap_lrtest(2)


def test_clusters_that_are_the_groups_refuse_nothing(d):
    res = model(d, groups="person").fit(**by("person"))
    assert res.bootstrap(2, disp=False).kind == "groups"
    assert res.bootstrap(2, "parametric", disp=False).n_failed == 0
