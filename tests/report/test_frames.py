"""The frames of ``dsc_path`` and ``voronoi_diagnostics``."""

import pickle

import numpy as np
import pandas as pd
import pytest

from moestat import InputError, MixingMeasure, SGMLMoE, simulate, voronoi_diagnostics
from tests.support import SCENARIOS, quiet


def measure_with(slopes):
    return MixingMeasure(np.zeros((len(slopes), 2)), [[[0, 0], [0, slope]] for slope in slopes])


@pytest.fixture(scope="module")
def path():
    data = simulate(SCENARIOS["paper"], 600).assign(n=10**5)
    with quiet():
        return SGMLMoE.from_formula("y ~ x1", data, 3, freq_weights="n").fit(n_starts=1).dsc_path()


@pytest.fixture
def cells():
    return voronoi_diagnostics(measure_with(np.linspace(0, 1, 12)), measure_with([0, 3e4]))


@pytest.mark.parametrize("name", ["path", "cells"])
def test_it_prints_whole_in_80_columns(name, request):
    frame = request.getfixturevalue(name)
    with pd.option_context("display.width", 40, "display.max_columns", 3):
        text = str(frame)
    assert set(frame.columns) <= set(text.split()) and "..." not in text
    assert max(map(len, text.splitlines())) <= 80
    assert frame.attrs["note"] in " ".join(text.split())
    assert isinstance(frame, pd.DataFrame) and type(frame.copy()) is pd.DataFrame
    loaded = pickle.loads(pickle.dumps(frame))
    assert (str(loaded), loaded.as_latex()) == (text, frame.as_latex())


def test_the_latex_has_the_values_and_a_label(path, cells):
    lines = path.as_latex(label="tab:dsc").splitlines()
    assert r"\caption{Criteria along the path of merges by distance}\label{tab:dsc}" in lines
    assert r"experts & height & mean llf & DSC & DSC scaled & AIC & BIC & ICL \\" in lines
    second = next(line for line in lines if line.startswith("2 &"))
    shown = [float(cell.replace("$-$", "-")) for cell in second.rstrip("\\ ").split("&")[1:]]
    assert shown == pytest.approx(path.loc[2].tolist(), rel=1e-3)
    assert "expert1 & 1+2+3+4+5+6+7+8+9+10+11+12 & 12 & 1.0000 & 0.5000" in cells.as_latex()
    with pytest.raises(InputError, match="plain key"):
        path.as_latex("}{")


def test_a_column_of_the_users_stays_text(path):
    frame = pickle.loads(pickle.dumps(path))
    frame["50% & up"] = ["a_b", "$", "c"]
    assert r"50\% \& up" in frame.as_latex() and r"a\_b" in frame.as_latex() and "a_b" in str(frame)


def test_only_an_empty_cell_gets_a_note(cells):
    assert cells["n_atoms"].tolist() == [12, 0]
    assert cells.attrs["note"].startswith("The cell of expert2 is empty")
    assert not voronoi_diagnostics(measure_with([0, 1]), measure_with([0, 1])).attrs
