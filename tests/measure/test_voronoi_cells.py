"""Voronoi cells by hand, with several classes and several gate columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat import MixingMeasure, voronoi_diagnostics, voronoi_loss


def pair(slopes, n_classes):
    """Two distant atoms of equal weight, with opposite gate slopes."""
    experts = np.zeros((2, n_classes, 2))
    experts[1, 1:, 0] = 100
    return MixingMeasure([[0, *slopes], [0, *np.negative(slopes)]], experts)


@pytest.mark.parametrize("n_classes", [2, 3, 5])
def test_a_lone_atoms_gate_error_counts_once_whatever_the_classes(n_classes):
    fitted, truth = pair([4, 6], n_classes), pair([1, 2], n_classes)
    # Each atom has weight 1/2, and gate slopes that are off by (3, 4).
    assert voronoi_loss(fitted, truth) == pytest.approx(5)
    cells = voronoi_diagnostics(fitted, truth)
    assert_allclose(cells["singleton"], [2.5, 2.5])
    assert_allclose(cells["max_distance"], [5, 5])


def test_a_cell_gathers_the_weight_of_its_atoms():
    experts = np.zeros((3, 2, 1))
    experts[:, 1, 0] = 1, -2, 100
    fitted = MixingMeasure(np.log([[0.1], [0.2], [0.7]]), experts)
    truth = MixingMeasure([[0], [0]], [[[0], [0]], [[0], [100]]])
    cells = voronoi_diagnostics(fitted, truth)
    assert_allclose(cells["weight"], [0.3, 0.7])
    assert_allclose(cells["max_distance"], [2, 0])
    assert_allclose(cells["overcovered"], [0.1 * 1 + 0.2 * 4, 0])
