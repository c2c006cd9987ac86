"""Clustered errors on more rows than are read at once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat import SGMLMoE


@pytest.mark.parametrize("size", [1, 2, 15_000])
def test_clusters_of_any_size_are_summed_whole(size):
    rng, n = np.random.default_rng(0), 40_000
    y, clusters = rng.integers(2, size=n), rng.permutation(n) // size
    options = {"groups": clusters, "use_correction": False}
    res = SGMLMoE(y, np.ones((n, 1)), 1).fit(cov_type="cluster", cov_kwds=options)
    sums = np.bincount(clusters, y - y.mean())
    assert_allclose(res.bse, np.linalg.norm(sums) / (n * y.var()), rtol=1e-6)
