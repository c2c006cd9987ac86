"""Every vignette runs in quick mode and writes its output."""

import importlib
import runpy
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import ROOT, quiet, real_data

FOLDER = ROOT / "vignettes"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)

    def run(name, *arguments):
        out = tmp_path / "out"
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(out), *arguments])
        runpy.run_path(str(FOLDER / name), run_name="__main__")
        return {path.suffix for path in out.iterdir() if path.stat().st_size}

    return run


@pytest.fixture
def proteins(tmp_path):
    """Made-up proteins, each interacting with the next two. The first also binds itself."""
    rng = np.random.default_rng(0)
    sequences = ["".join(rng.choice(list("ACDEFGHIKLMNPQRSTVWY"), 90)) for _ in range(80)]
    table = pd.DataFrame({"protein": [f"p{i}" for i in range(80)], "sequence": sequences})
    table.to_csv(tmp_path / "proteins.tsv", sep="\t", index=False)
    pairs = [(f"p{i}", f"p{(i + j) % 80}", 1) for i in range(80) for j in (1, 2)]
    pairs += [("p0", "p0", 1), ("p1", "p0", 1), ("p0", "p40", 0)]
    table = pd.DataFrame(pairs, columns=["protein_a", "protein_b", "interacts"])
    table.to_csv(tmp_path / "pairs.tsv", sep="\t", index=False)
    return tmp_path


def test_quickstart(run, capsys):
    assert run("quickstart.py") == {".png"}
    assert "Number of experts: 2" in capsys.readouterr().out


def test_the_quickstart_runs_as_a_copy_on_its_own(tmp_path):
    script = shutil.copy(FOLDER / "quickstart.py", tmp_path)
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Number of experts: 2" in done.stdout
    assert (tmp_path / "output" / "quickstart_experts.png").stat().st_size


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rates", "optimisers", "choosing_k", "intervals", "applied"])
def test_a_study(run, name):
    assert run(f"{name}.py", "--jobs", "1") >= {".png", ".csv"}


@pytest.mark.long
@pytest.mark.slow
def test_theorems(run, tmp_path):
    assert run("theorems.py", "--jobs", "1") == {".png", ".csv"}
    runs = pd.read_csv(tmp_path / "out" / "theorems_runs.csv", index_col="metric")
    assert runs.loc["total variation", "value"].max() < 0.02
    assert set(runs.query("truth == 'paper'").loc["DSC", "value"]) == {2}
    built = pd.read_csv(tmp_path / "out" / "theorems_counterexamples.csv", index_col="measure")
    split, moved = built.filter(like="split", axis=0), built.loc["two copies moved together"]
    assert split["total variation"].max() < 1e-14 < 1e-7 < split["Voronoi loss"].min()
    assert_allclose(moved["merged loss"] / moved["Voronoi loss"], 1 / moved["step"])


@pytest.mark.usefixtures("run")
def test_dsc_turns_to_the_truth_at_the_weight_that_it_needs():
    theorems = importlib.import_module("theorems")
    _, model = theorems.drawn("three", 3, 10**12, np.random.default_rng(0))
    fit, needed = model.fit(theorems.TRUTHS["three"]), theorems.weight_needed("three")
    with quiet():
        paths = [fit.dsc_path(factor * needed, standardize=False) for factor in (0.99, 1.01)]
    assert [path["dsc"].idxmin() for path in paths] == [2, 3]


@pytest.mark.long
@pytest.mark.slow
def test_scenario_intervals(run, tmp_path):
    assert run("scenario_intervals.py", "--jobs", "1") == {".csv"}
    coverage = pd.read_csv(tmp_path / "out" / "scenario_intervals.csv", index_col=0)
    assert coverage.shape == (8, 1)
    assert coverage.mean(axis=None) > 70


@pytest.mark.slow
def test_heavy_tails(run, tmp_path):
    assert run("heavy_tails.py", "--jobs", "1") == {".csv"}
    for part in ("fit", "bic"):
        assert pd.read_csv(tmp_path / "out" / f"heavy_tails_{part}_runs.csv")["success"].all()


@pytest.mark.long
@pytest.mark.slow
def test_one_logit(run, tmp_path):
    assert run("one_logit.py", "--jobs", "1") == {".csv"}
    wins = pd.read_csv(tmp_path / "out" / "one_logit_wins.csv", index_col=0)["one logit wins"]
    assert wins["ordinary, square"] == wins["choice, product"] == 1
    assert wins["three"] == 0


@pytest.mark.long
@pytest.mark.slow
def test_benchmarks_without_r(run, capsys, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert run("benchmarks/__main__.py") == {".csv"}
    assert "Skipping flexmix" in capsys.readouterr().out


@pytest.mark.slow
def test_proteins(run, proteins):
    assert run("proteins.py", str(proteins), "--jobs", "1") == {".png", ".csv"}


@pytest.mark.long
@pytest.mark.slow
def test_distal(run, tmp_path):
    assert run("distal.py", "--jobs", "1") == {".csv"}
    means = pd.read_csv(tmp_path / "out" / "distal.csv", index_col=0).mean(axis=1)
    assert abs(means["bias, expert2"]) < 0.15
    assert means["bias of profiles, expert2"] < -0.3


def test_proteins_says_how_to_get_the_data(run, tmp_path):
    with pytest.raises(SystemExit, match=r"(?s)has no proteins\.tsv.*DeepFE-PPI"):
        run("proteins.py", str(tmp_path))


@pytest.mark.usefixtures("run")
def test_protein_pairs_by_hand(proteins):
    pairs = importlib.import_module("proteins").labelled_pairs(proteins, np.random.default_rng(0))
    assert pairs["y"].value_counts().to_dict() == {0: 160, 1: 160}
    assert not pairs.drop(columns="y").duplicated().any()
    first, second = pd.read_csv(proteins / "proteins.tsv", sep="\t")["sequence"][:2]
    expected = [abs(first.count(a) - second.count(a)) / 90 for a in "ACDEFGHIKLMNPQRSTVWY"]
    assert_allclose(pairs.loc[0], [*expected, 1])


@pytest.mark.slow
def test_electricity_reads_mlogits_wide_file(run, tmp_path):
    """Made-up households, of which half would pay 3 for a local supplier and half nothing."""
    rng, names = np.random.default_rng(0), ["pf", "cl", "loc", "wk", "tod", "seas"]
    x, household = rng.normal(size=(1200, 6, 4)), np.arange(1200) // 12
    utility = 3 * (household % 2)[:, None] * x[:, 2] - x[:, 0] + rng.gumbel(size=(1200, 4))
    wide = pd.DataFrame(x.reshape(1200, -1), columns=[n + j for n in names for j in "1234"])
    wide.assign(choice=utility.argmax(axis=1) + 1, id=household).to_csv(tmp_path / "wide.csv")
    assert run("electricity.py", str(tmp_path / "wide.csv"), "--jobs", "1") == {".png", ".csv"}
    wtp = pd.read_csv(tmp_path / "out" / "electricity_wtp.csv").query(
        "attribute == 'local supplier'"
    )
    assert_allclose(sorted(wtp.wtp), [0, 1.5, 3], atol=0.4)
    losses = pd.read_csv(tmp_path / "out" / "electricity_held_out.csv", index_col=0)["log_loss"]
    assert losses.idxmin() == "mixture, given the history"
    changes = pd.read_csv(tmp_path / "out" / "electricity_scenario.csv").query("scenario == 'cut'")
    assert list(changes.change > 0) == [True, False, False, False]
    with pytest.raises(SystemExit, match=r"(?s)no file.*mlogit"):
        run("electricity.py", str(tmp_path / "absent.csv"))


@pytest.mark.slow
def test_real_data(run, tmp_path, capsys):
    folder = real_data("classes/glass.csv").parents[1]
    assert run("real_data.py", "--data", str(folder), "--jobs", "1") == {".png", ".csv"}
    assert "{'hits': 1, 'replicated': 1, 'both': 1}" in capsys.readouterr().out
    losses = pd.read_csv(tmp_path / "out" / "real_held_out.csv", index_col=0).loc["glass"]
    assert losses["eight fits"] < losses["logistic"] < np.log(6)


@pytest.mark.slow
def test_real_data_matches_probabilities_to_their_classes(run, tmp_path):
    """One column gives the class away, so columns in the wrong order would lose heavily."""
    rng = np.random.default_rng(0)
    codes = np.tile([2, 0, 1], 40)
    data = pd.DataFrame({"x": codes + rng.normal(0, 0.1, 120), "Type": np.array([2, 7, 10])[codes]})
    (tmp_path / "classes").mkdir()
    data.to_csv(tmp_path / "classes" / "glass.csv", index=False)
    run("real_data.py", "--data", str(tmp_path), "--jobs", "1", "--parts", "held-out")
    runs = pd.read_csv(tmp_path / "out" / "real_held_out_runs.csv")
    assert (runs[["one fit", "eight fits", "logistic", "MLP"]] < 0.5).all(axis=None)


def test_real_data_says_which_file_it_lacks(run, tmp_path):
    with pytest.raises(SystemExit, match=r"(?s)has no choice/fishing\.csv.*--data"):
        run("real_data.py", "--data", str(tmp_path))


@pytest.mark.usefixtures("run")
def test_a_study_resumes_only_when_asked(tmp_path):
    common, calls = importlib.import_module("common"), []

    def study(samples, resume):
        def square(name, i):
            calls.append(i)
            return {"square": i**2}

        options = SimpleNamespace(out=tmp_path, jobs=1, resume=resume)
        tasks = common.grid(name=["a"], i=range(samples))
        return common.recorded(square, tasks, options, "squares")["square"].tolist()

    assert study(2, resume=True) == [0, 1]
    assert study(4, resume=True) == [0, 1, 4, 9]
    assert study(3, resume=True) == [0, 1, 4]
    assert calls == [0, 1, 2, 3]
    assert study(1, resume=False) == [0]
    assert calls == [0, 1, 2, 3, 0]


def test_every_result_prints_the_same_twice(capsys):
    main, printed = runpy.run_path(str(FOLDER / "every_result.py"))["main"], []
    for _ in range(2):
        main(["--only", "ranks"])
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]
    assert "## ranks: surplus" in printed[0]
    assert "InputError" not in printed[0]
