"""The Wasserstein distance where the answer is plain."""

import pytest

from moestat import MixingMeasure


@pytest.mark.parametrize("r", [1, 3])
@pytest.mark.parametrize("gap", [0, 1e-9, 1, 1e9])
def test_two_single_atoms_are_as_far_apart_as_their_coefficients(gap, r):
    first, second = (MixingMeasure([[0, 0]], [[[0, 0], [0, slope]]]) for slope in (0, gap))
    assert first.wasserstein(second, r) == pytest.approx(gap, rel=1e-9, abs=0)
