import copy
import io
import os
import pickle
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.smpickle import load_pickle

import moestat
from moestat import InputError, LoadError, SGMLMoE, SGMLMoEResults
from moestat._storage import files, pickles
from tests.support import fit, survey

FORMULA = "y ~ center(x) + bs(w, df=3) + C(g) + np.log(w)"


def test_a_new_process_predicts_identically(tmp_path, data):
    def own(values):
        return np.tanh(values)

    res = fit(data, FORMULA, 1, "~ own(z)")
    res.save(tmp_path / "res.pkl", remove_data=True)
    data.to_pickle(tmp_path / "new.pkl")
    code = (
        "import pickle; read = lambda name: pickle.load(open(name, 'rb'));"
        "read('res.pkl').predict(read('new.pkl')).to_pickle('out.pkl')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert pd.read_pickle(tmp_path / "out.pkl").equals(res.predict(data))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1200, 0, -1, name="n"),
        pd.Index([f"r{i % 7}" for i in range(1200)]),
        pd.Index([1, "a", None, (1, 2)] * 300, dtype=object),
        pd.date_range("2020", periods=1200, tz="Europe/Paris"),
        pd.period_range("2020", periods=1200, freq="M"),
        pd.CategoricalIndex(pd.cut(np.arange(1200), 4)),
        pd.MultiIndex.from_product([["a", "b"], range(600)], names=["u", None]),
    ],
)
def test_everything_comes_back(tmp_path, index):
    data = survey(repeats=3).set_axis(index)
    data["day"] = pd.to_datetime(data["id"] % 2, unit="D")
    data["bin"] = pd.cut(data["w"], 2)
    res = fit(data, "y ~ x + C(day) + bin", gate="~ z", groups="id", reference="b")
    res.save(tmp_path / "res.pkl")
    for back in (
        SGMLMoEResults.load(tmp_path / "res.pkl"),
        load_pickle(tmp_path / "res.pkl"),
        copy.deepcopy(res),
    ):
        assert str(back.summary()) == str(res.summary())
        for table in (
            lambda r: r.predict(),
            lambda r: r.predict(data),
            lambda r: r.responsibilities,
            lambda r: r.starts,
            lambda r: r.dsc_path(),
            lambda r: r.get_margeff().summary_frame(),
        ):
            pd.testing.assert_frame_equal(table(back), table(res), check_freq=False)
    assert back.model.fit().params.equals(res.params)


def test_remove_data_leaves_no_rows():
    sizes = []
    for n in (1200, 12_000):
        data = survey(n).set_axis([f"secret{i}" for i in range(n)])
        model = SGMLMoE.from_formula("y ~ center(x) + bs(w, df=3) + C(g)", data, 1)
        res = model.fit(cov_type="cluster", cov_kwds={"groups": data.index.str[:8]})
        text, predicted = str(res.summary()), res.predict(data)
        res.remove_data()
        content = pickle.dumps(res)
        sizes.append(len(content))
        assert b"secret" not in content
        assert not any(value.tobytes() in content for value in data["x"].to_numpy()[:200])
        back = pickle.loads(content)
        assert str(back.summary()) == text
        assert back.predict(data).equals(predicted)
        assert model.fit().llf == res.llf
    assert sizes[1] < 1.1 * sizes[0]
    for call in (back.predict, back.get_margeff, back.dsc_path, back.bootstrap, back.model.fit):
        with pytest.raises(InputError, match="remove_data"):
            call()


def test_a_failed_save_leaves_the_earlier_file_whole(tmp_path, res, data, monkeypatch):
    path, lock = tmp_path / "res.pkl", threading.Lock()
    res.save(path)
    before = path.read_bytes()

    def locked(values):
        with lock:
            return values

    with pytest.raises(InputError, match="cannot be saved"):
        fit(data, "y ~ locked(x)", 1, None).save(path)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.save(path, remove_data=True)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
    assert len(res.predict()) == 1200


def test_damaged_foreign_and_newer_files_are_refused(res, monkeypatch):
    content = pickle.dumps(res)
    flipped = bytearray(content)
    flipped[len(content) // 2] ^= 1
    for bad in (b"", content[:-500], bytes(flipped), b"y,x\n1,2\n", pickle.dumps(pd.Series([1]))):
        with pytest.raises(LoadError, match="damaged"):
            moestat.load(io.BytesIO(bad))
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT_VERSION", files.FORMAT_VERSION + 1)
        newer = pickle.dumps(res)
    with pytest.raises(LoadError, match="Upgrade moestat"):
        moestat.load(io.BytesIO(newer))


def test_a_function_from_another_python_can_be_supplied(data, monkeypatch):
    def own(values):
        return values**3

    res = fit(data, "y ~ own(w)", 1, None)
    content = pickle.dumps(res)
    monkeypatch.setattr(pickles, "PYTHON", "cpython 9.9")
    back = moestat.load(io.BytesIO(content))
    assert str(back.summary()) == str(res.summary())
    with pytest.raises(InputError, match="functions="):
        back.predict(data)
    mended = moestat.load(io.BytesIO(pickle.dumps(back)), functions={"own": own})
    assert mended.predict(data).equals(res.predict(data))
