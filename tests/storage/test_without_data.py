"""A file without data holds no rows, by any route."""

import pickle

import pytest
from numpy.testing import assert_allclose

import moestat
from moestat import InputError
from moestat._storage import pickles
from tests.support.storage import people, saved, scripted

TRANSFORM = """
class T:
    def memorize_chunk(self, v): self.kept = {}
    def memorize_finish(self): pass
    def transform(self, v): return abs(v - np.mean(self.kept))
f = patsy.stateful_transform(T)
"""


@pytest.mark.parametrize(
    ("script", "term"),
    [
        ("def f(v): return v - frame.x.mean()", "f(x)"),
        ("def f(v, d=frame): return v", "f(x)"),
        ("f = (lambda d: lambda v: v + len(d))(frame.head(3))", "f(x)"),
        ("few = frame[['x', 'z']].head(5)\ndef f(v): return v + len(few)", "f(x)"),
        ("text = frame.to_csv()\ndef f(v): return v + len(text)", "f(x)"),
        ("ranks = list(frame.x.rank())\ndef f(v): return v + ranks[0]", "f(x)"),
        ("import functools\nf = functools.partial(lambda d, v: v, frame.to_numpy())", "f(x)"),
        ("class K:\n  def f(self, v): return v\nk = K(); k.d = frame; f = k.f", "f(x)"),
        ("m = dict(zip(frame.name, frame.z))", "name.map(m)"),
        ("m = dict.fromkeys(range(40), 1)", "id.map(m).notna()"),
        ("m = list(frame.name[:9])", "name.isin(m)"),
        (TRANSFORM.format("np.array(v)"), "f(x)"),
    ],
)
def test_rows_are_refused(script, term):
    res, _ = scripted(script, term)
    assert_allclose(pickle.loads(saved(res)).predict(people()), res.predict())
    with pytest.raises(InputError, match="holds rows of data"):
        saved(res, remove_data=True)
    res.remove_data()
    with pytest.raises(InputError, match="holds rows of data"):
        pickle.dumps(res)
    assert len(res.predict(people())) == 300


@pytest.mark.parametrize(
    ("script", "term"),
    [
        ("m = frame.x.mean()\ndef f(v):\n  '''" + "Words. " * 900 + "'''\n  return v - m", "f(x)"),
        ("k = np.sort(frame.x)[50:300:50]", "bs(x, knots=k)"),
        ("m = frame.groupby('town').z.mean()", "town.map(m)"),
        ("m = frame.groupby('town')[['x', 'z']].mean()\nf = lambda v: v.map(m.x)", "f(town)"),
        ("from scipy.stats import norm\nf = norm(0, 2).cdf", "f(x) + norm.pdf(z)"),
        ("f = lambda v: v.str.len()", "f(name)"),
        ("c = patsy.Sum('p')", "C(town, c)"),
        ("c = patsy.ContrastMatrix([[1], [2], [4]], ['a'])", "C(town, c)"),
        ("c = patsy.Poly([1, 2, 5])", "C(town, c) + cr(x, df=3, constraints='center')"),
        (TRANSFORM.format("v.mean()"), "f(x)"),
    ],
)
def test_small_constants_are_kept(script, term):
    res, _ = scripted(script, term)
    content = saved(res, remove_data=True)
    assert b"patient-" not in content
    assert sum(value.tobytes() in content for value in people()["x"].to_numpy()) < 10
    assert_allclose(pickle.loads(content).predict(people()), res.predict())


def test_a_transform_from_another_python_can_be_supplied(monkeypatch, tmp_path):
    res, scope = scripted(TRANSFORM.format("v.mean()"), "I(f(x) + center(z))")
    res.save(path := tmp_path / "res.pkl", remove_data=True)
    monkeypatch.setattr(pickles, "PYTHON", "cpython 9.9")
    with pytest.raises(InputError, match=r"functions=\{'f'"):
        moestat.load(path).predict(people())
    back = moestat.load(path, functions={"f": scope["f"]})
    assert_allclose(back.predict(people()[:9]), res.predict()[:9])
    moestat.load(path).save(path)
    back = moestat.load(path, functions={"f": scope["f"]})
    assert_allclose(back.predict(people()[:9]), res.predict()[:9])
