"""Each column has one format, and each row one line."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from moestat._report.summary_tables import column
from tests.support import fit


def shape(text):
    """What follows the point, with each digit as 0."""
    return re.sub(r"\d", "0", text.partition(".")[2]).replace("+", "-")


def coefficient_lines(res):
    return [line for line in str(res.summary()).splitlines() if re.match(r"  \S.*\d$", line)]


@given(st.lists(st.floats(-12, 12).map(lambda power: 10**power), min_size=1, max_size=6))
def test_a_column_has_one_format_and_two_digits_of_every_value(values):
    texts = column(values)
    assert len(set(map(shape, texts))) == 1
    assert max(map(len, texts)) <= 10
    np.testing.assert_allclose([float(text) for text in texts], values, rtol=0.05)


def test_rounding_leaves_no_negative_zero():
    assert column([-0.00001, -1.5], 2) == ["0.00", "-1.50"]


@pytest.mark.parametrize("scale", [1e-7, 1e-3, 1, 1e4, 1e9])
def test_a_summary_in_any_units(data, scale):
    res = fit(data.assign(x=data["x"] * scale), "y ~ x + w", 1, None)
    cells = np.array([line.split()[1:] for line in coefficient_lines(res)])
    assert all(len(set(map(shape, each))) == 1 for each in cells.T)
    np.testing.assert_allclose(cells[:, 1].astype(float), res.bse, rtol=0.06)
    assert (abs(cells[:, 0].astype(float) - res.params) < 0.06 * res.bse).all()


def test_a_long_label_widens_the_table(data):
    name = "a_very_long_name_" * 4
    lines = coefficient_lines(fit(data.rename(columns={"x": name}), f"y ~ {name}", 1, None))
    assert [line.split()[0] for line in lines] == ["Intercept", name] * 2
    assert len(set(map(len, lines))) == 1
