"""What moestat assumes of its libraries' internals. A new release of one may fail these."""

import io
import pickle
import threading
from contextlib import contextmanager

import joblib
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import ThreadpoolController

from moestat._formula import patsy_internals as internals
from moestat._formula.user_code.pickling import CodePickler, classes_unchanged, holds_bytecode
from moestat._utils import blas, parallel, progress

X = np.linspace(1, 5, 20)
TRANSFORMS = {
    "center": {},
    "standardize": {},
    "bs": {"df": 5},
    "cr": {"df": 4, "constraints": "center"},
    "cc": {"df": 4},
}


@contextmanager
def assuming(assumption, file="patsy_internals.py"):
    try:
        yield
    except Exception as error:
        pytest.fail(f"{file} assumes that {assumption}. That no longer holds: {error!r}")


def class_of(name):
    return internals.transform_class(getattr(patsy.builtins, name))


def test_patsy_objects_can_be_rebuilt():
    with assuming("patsy's objects refuse pickling by no_pickling, and keep all in __dict__"):
        make, arguments, state = internals.pickle_recipe(patsy.ContrastMatrix([[1], [3]], ["a"]))
        rebuilt = make(*arguments)
        vars(rebuilt).update(state)
        assert (rebuilt.matrix.tolist(), rebuilt.column_suffixes) == ([[1], [3]], ["a"])


def test_the_result_of_c_holds_its_arguments():
    with assuming("C() returns an object with data, contrast and levels"):
        value = patsy.builtins.C(["a"], patsy.Sum, ["b", "a"])
        assert internals.split_coding(value) == (["a"], (patsy.Sum, ["b", "a"]))
    frame = pd.DataFrame(columns=["data", "contrast", "levels"])
    assert internals.split_coding(frame)[1] is None


def test_contrasts_show_their_base_level():
    with assuming("Treatment keeps its base as .reference, and Sum as .omit"):
        contrasts = patsy.Treatment("b"), patsy.Sum("c"), patsy.Treatment, patsy.Poly()
        assert [internals.Coding(c, None).base for c in contrasts] == ["b", "c", None, None]


def test_a_contrast_gives_its_matrix():
    with assuming("code_contrast_matrix takes (intercept, levels, contrast, default)"):
        assert internals.Coding(patsy.Sum, None).matrix("abc").tolist() == [
            [1, 0],
            [0, 1],
            [-1, -1],
        ]


def test_the_parse_tree_shows_operations():
    with assuming("parse_formula gives nodes with type, args and token, for Evaluator"):
        assert sorted(internals.binary_operations("y ~ (a + b)**2 + c/d")) == [
            ("**", [("a",), ("b",)], "2"),
            ("/", [("c",)], [("d",)]),
        ]


def test_stand_in_factors_are_coded_as_data_are():
    expected = patsy.dmatrix("g + g:x", {"g": list("abc"), "x": X[:3]}).design_info.column_names
    factors = {
        "g": internals.StandInFactor("g", 1, tuple("abc"), None),
        "x": internals.StandInFactor("x", 1, None, None),
    }
    with assuming("a factor with no data can be coded, and term_codings describes the result"):
        blocks, names = internals.code_columns([(), ("g",), ("g", "x")], factors)
        assert names == expected
        assert [block[3] for block in blocks] == [1, 2, 3]
        assert blocks[2][:2] == ("g:x", ("g", "x"))
        assert_allclose(blocks[2][2][0], np.eye(3))
        assert blocks[2][2][1] is None


def test_a_stateful_transform_names_its_class():
    with assuming("a transform has its class as __patsy_stateful_transform__"):
        assert internals.transform_class(patsy.stateful_transform(dict)) is dict
        assert internals.transform_class(patsy.builtins.I) is None


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_is_restored_from_a_few_plain_values(name):
    with assuming("patsy's transforms keep a few plain attributes, and no rows"):
        assert internals.is_patsy_transform(class_of(name))
        options = TRANSFORMS[name]
        saved = internals.transform_state(internals.learn_transform(class_of(name), (X,), options))
        for value in map(np.asarray, filter(lambda v: v is not None, saved[2].values())):
            assert value.size < len(X)
            assert value.dtype not in (object, np.longdouble) or np.longdouble is np.float64
        restored = internals.restore_transform(*saved).transform(X[:3], **options)
        assert_allclose(restored, getattr(patsy.builtins, name)(X, **options)[:3])


def test_transforms_are_where_saved_files_look_for_them():
    with assuming("the transforms keep the modules and names that saved files record"):
        found = [f"{c.__module__}.{c.__name__}" for c in map(class_of, [*TRANSFORMS, "te"])]
        assert found == [
            *("patsy.state.Center", "patsy.state.Standardize", "patsy.splines.BS"),
            *(f"patsy.mgcv_cubic_splines.{name}" for name in ("CR", "CC", "TE")),
        ]


def test_a_splines_size_shows_in_its_arguments():
    with assuming("memorize_chunk takes df, degree and knots, or *args for te()"):
        assert internals.spline_width(class_of("bs"), (X, 9), {}) == 9
        assert internals.spline_width(class_of("bs"), (X, None, None, 7), {}) == 7
        assert internals.spline_width(class_of("cr"), (X, None, X[:6]), {}) == 6
        assert internals.spline_width(class_of("te"), (np.eye(3), np.ones((3, 4))), {}) == 12


def scripted(script):
    scope = {"__name__": "__main__", "__file__": "script.py"}
    exec(script, scope)
    return scope


def pickled(value, pickler=CodePickler):
    pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def copied(original, recipe):
    class Copier(CodePickler):
        def reducer_override(self, value):
            return recipe(self) if value is original else super().reducer_override(value)

    return pickle.loads(pickled(original, Copier))


def test_globals_can_be_added_to_a_pickled_function():
    function = scripted("k = 3\ndef f(): return globals()['k']")["f"]
    with assuming("a function's state lists its __globals__", "cloudpickle_internals.py"):
        assert pickle.loads(pickled(function))() == 3


def test_an_importable_function_can_be_pickled_by_value():
    with assuming("_dynamic_function_reduce pickles any function", "cloudpickle_internals.py"):
        copy = copied(class_of, lambda pickler: pickler.function_copy(class_of, {"TRANSFORMS"}))
        assert copy("bs") is class_of("bs")
        assert copy.__globals__["TRANSFORMS"] == TRANSFORMS
        assert not {"__file__", "X"} & set(copy.__globals__)


def test_a_class_without_its_tracking_id_loads_as_a_new_class():
    kind = scripted("class K: k = 3")["K"]
    with assuming("a class's tracking ID is its last argument but one", "cloudpickle_internals.py"):
        copy = copied(kind, lambda pickler: pickler.class_copy(kind))
        assert copy is not kind
        assert copy.k == 3


def test_what_loading_does_to_a_class_can_be_undone():
    kind = scripted("class K:\n  def f(self): pass")["K"]
    before = dict(vars(kind))
    with assuming("loading a live class only replaces its members", "cloudpickle_internals.py"):
        with classes_unchanged():
            pickle.loads(pickled(kind))
        assert vars(kind) == before


def test_bytecode_shows_in_a_pickle():
    with assuming("pickles with code, and no others, name cloudpickle", "cloudpickle_internals.py"):
        assert holds_bytecode(pickled(lambda: 0))
        assert not holds_bytecode(pickled([np.log, pd.cut, X]))


def test_a_class_that_was_pickled_earlier_is_found():
    kind = scripted("class K:\n  def f(self): pass")["K"]
    content, before = pickled(kind), dict(vars(kind))
    with assuming("_DYNAMIC_CLASS_TRACKER_BY_CLASS lists classes", "cloudpickle_internals.py"):
        with classes_unchanged():
            pickle.loads(content)
        assert vars(kind) == before


def test_blas_can_be_limited_from_a_thread_that_does_not_own_it():
    pools, found = ThreadpoolController().select(user_api="blas"), []

    def limited():
        with blas.one_thread():
            found.extend(pool["num_threads"] for pool in pools.info())

    with assuming("a controller's setter works in any thread", "blas.py"), pools.limit(limits=2):
        thread = threading.Thread(target=limited)
        thread.start()
        thread.join()
        assert found == [1] * len(pools.info())


def test_a_bar_needs_no_monitor_and_only_a_thread_lock():
    with assuming("a subclass has its own monitor_interval and lock", "progress.py"):
        before = set(threading.enumerate())
        with progress._bar_class()(file=io.StringIO()) as bar:
            assert isinstance(bar.get_lock(), type(threading.RLock()))
            assert set(threading.enumerate()) <= before


def test_a_backend_says_whether_it_streams_results():
    with assuming("backends have supports_return_generator, and loky's its name", "parallel.py"):
        assert type(parallel._backend()).__name__ == "LokyBackend"
        assert parallel._backend().supports_return_generator
        with joblib.parallel_config(backend="multiprocessing"):
            assert not parallel._backend().supports_return_generator
