"""A model does not follow later changes to the user's variables."""

import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, SGMLMoE
from moestat._storage import pickles
from tests.support.storage import people, saved, scripted

HINGE = "def f(v): return np.maximum(v - {}, 0)"
CALLABLE = "class F:\n  def __call__(self, v): return np.maximum(v - {}, 0)\nf = F()"


@pytest.mark.parametrize(
    ("script", "change"),
    [
        ("k = 0\n" + HINGE.format("k"), "k = 1"),
        ("k = [0]\n" + HINGE.format("k[0]"), "k[0] = 1"),
        ("k = {'a': np.zeros(2)}\n" + HINGE.format("k['a'][0]"), "k['a'] += 1"),
        ("k = 0\n" + HINGE.format("globals()['k']"), "k = 1"),
        (HINGE.format("frame.x.mean()"), "frame.loc[:99, 'x'] = 5"),
        ("class K: k = 0\n" + HINGE.format("K.k"), "K.k = 1"),
        ("class K: pass\nk = K(); k.k = 0\n" + HINGE.format("k.k"), "k.k = 1"),
        ("def g(): return 0\n" + HINGE.format("g()"), "def g(): return 1"),
        ("k = 0\ndef g(n): return g(n - 1) if n else k\n" + HINGE.format("g(2)"), "k = 1"),
        ("k = [0]\ndef f(v, k=k): return abs(v - k[0])", "k[0] = 1"),
        ("k = [0]\nf = (lambda c: lambda v: abs(v - c[0]))(k)", "k[0] = 1"),
        ("k = 0\nf = np.vectorize(lambda v: abs(v - k))", "k = 1"),
        ("import functools as t\nk = [0.0]\nf = t.partial(np.maximum, k)", "k[0] = 1"),
        ("import functools as t\nk = 0\ng = t.cache(lambda: k)\n" + HINGE.format("g()"), "k = 1"),
        ("k = 0\n" + CALLABLE.format("k"), "k = 1"),
        ("k = 0\nclass K:\n  k = property(lambda _: k)\n" + HINGE.format("K().k"), "k = 1"),
        ("k = {0: 0}\nget = k.get\n" + HINGE.format("get(0)"), "k[0] = 1"),
        (
            "import dataclasses as d\n@d.dataclass\nclass K:\n  k: float\n"
            "  def f(self, v): return abs(v - self.k)\nk = K(0)\nf = k.f",
            "k.k = 1",
        ),
    ],
)
def test_what_a_function_reads_is_frozen(script, change):
    res, scope = scripted(script, "x + f(x)")
    exec(change, scope)
    for each in (res, pickle.loads(saved(res))):
        assert_allclose(each.predict(people()), res.predict())


@pytest.mark.parametrize(
    "script",
    [
        "import threading\nodd = threading.Lock()",
        "class E(Exception):\n  def __init__(self, a, b): super().__init__(a)\nodd = E(1, 2)",
        "class K:\n  def __getattr__(self, n): return getattr(self.a, n)\nodd = K(); odd.a = 1",
    ],
)
def test_an_object_that_cannot_be_copied_leaves_the_rest_frozen(script):
    res, scope = scripted(f"{script}\nk = [0, odd]\n" + HINGE.format("k[0]"), "x + f(x)")
    scope["k"][0] = 1
    assert_allclose(res.predict(people()), res.predict())


def test_what_a_formula_reads_is_frozen():
    res, scope = scripted(
        "k = [0]; s = pd.Series([1, 2, 4], list('pqr'))", "I(x > k[0]) + town.map(s)"
    )
    exec("k[0] = 1; s['p'] = 9", scope)
    assert_allclose(pickle.loads(saved(res, remove_data=True)).predict(people()), res.predict())


@pytest.fixture
def module(tmp_path, monkeypatch):
    (tmp_path / "own_terms.py").write_text(
        "import threading\nk = 0\nlock = threading.Lock()\ntable = None\n"
        "def f(v): return abs(v - k)\n"
        "def locked(v):\n  with lock: return f(v)\n"
        "def centred(v): return abs(v - table.x.mean())\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("own_terms")
    del sys.modules["own_terms"]


@pytest.mark.parametrize("term", ["m.f(x)", "f(x)", "I(abs(x - m.k))"])
def test_a_modules_variable_is_frozen_and_saved(module, term, monkeypatch):
    res, _ = scripted("import own_terms as m\nf = m.f", term)
    module.k = 1
    content = saved(res, remove_data=True)
    for each in (res, pickle.loads(content)):
        assert_allclose(each.predict(people()), res.predict())
    module.k = 0
    monkeypatch.setattr(pickles, "PYTHON", "cpython 9.9")
    assert_allclose(pickle.loads(content).predict(people()), res.predict())


@pytest.mark.parametrize("term", ["m.locked(x)", "m.centred(x)"])
def test_a_function_saved_by_name_is_checked(module, term):
    module.table = people()
    res, _ = scripted("import own_terms as m", term)
    content = saved(res, remove_data=True)
    assert b"patient-" not in content
    assert_allclose(pickle.loads(content).predict(people()), res.predict())
    module.k, module.table = 1, people()[:9]
    assert_allclose(res.predict(people()), res.predict())
    with pytest.raises(InputError, match=r"The term m\..* no longer gives"):
        pickle.loads(content).predict(people())


@pytest.mark.parametrize("term", ["f(x)", "f(town.map(ord) - 113)", "C(f(x) > 1)"])
def test_a_change_that_no_copy_can_stop_is_noticed(module, term):
    res, _ = scripted("def f(v):\n  import own_terms\n  return own_terms.f(v)", term)
    assert_allclose(res.predict(people()), res.predict())
    module.k = 0.25
    with pytest.raises(InputError, match="no longer gives"):
        res.predict(people())


def test_a_large_frame_is_not_copied():
    large, data = pd.DataFrame(np.zeros((100_000, 60))).rename(columns={0: "a"}), people()

    def f(values):
        return abs(values - large["a"].iloc[0])

    tracemalloc.start()
    model = SGMLMoE.from_formula("y ~ f(x)", data, 1)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < large.memory_usage().sum() / 10
    large.loc[0, "a"] = 1
    res = model.fit()
    assert_allclose(res.predict(data), res.predict())


def test_saving_leaves_the_users_classes_alone():
    script = (
        "import typing\nk = 0\nclass K(typing.NamedTuple):\n  def get(self): return k\nc = K()\n"
    )
    res, scope = scripted(script + HINGE.format("c.get()"))
    saved(res)
    scope["k"] = 1
    assert scope["c"].get() == 1
