"""What follows a clustered fit honours the clusters, or says that it cannot."""

import warnings

import numpy as np
import pandas as pd
import pytest

from moestat import SGMLMoE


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
