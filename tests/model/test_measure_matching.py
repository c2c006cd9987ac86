"""Whatever has labels is matched by them, so that no order of columns or classes matters."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from moestat import InputError, LabelWarning, MixingMeasure, SGMLMoE, simulate, voronoi_loss

NAMES = np.array(["Intercept", "x1", "x2"])


def random_measure(seed, n_experts=2, **labels):
    rng = np.random.default_rng(seed)
    gate, experts = rng.normal(size=(n_experts, 3)), rng.normal(size=(n_experts, 3, 3))
    return MixingMeasure(gate, experts, **labels)


TRUTH, OTHER = random_measure(0), random_measure(1, 3)
DATA = simulate(TRUTH, 200, rng=1).assign(const=1.0, one=1.0)
PLAIN = SGMLMoE.from_formula("y ~ x1 + x2", DATA, 2)


def distances(first, second):
    return [
        voronoi_loss(first, second),
        first.wasserstein(second, 2),
        first.total_variation(second, DATA),
        *first.dendrogram().voronoi_path(second)["D_V"].iloc[-1:],
    ]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(*[st.permutations(range(3))] * 3)
def test_distances_ignore_the_order_of_labels(gate, columns, classes):
    shuffled = MixingMeasure(
        OTHER.gate[:, gate],
        OTHER.experts[..., columns][:, classes],
        classes=classes,
        gate_columns=NAMES[gate].tolist(),
        expert_columns=NAMES[columns].tolist(),
    )
    assert_allclose(distances(shuffled, TRUTH), distances(OTHER, TRUTH))
    assert_allclose(distances(TRUTH, shuffled), distances(TRUTH, OTHER))
    assert_allclose(shuffled.predict(DATA), OTHER.predict(DATA)[:, classes])
    assert_allclose(shuffled.predict(DATA[["x1", "x2"]].iloc[0, ::-1]), shuffled.predict(DATA[:1]))
    assert sorted(simulate(shuffled, 3)) == ["x1", "x2", "y"]


def numbered(order):
    return DATA[["const", "x1", "x2"]].set_axis(range(3), axis=1)[order]


MODELS = {
    "terms": lambda: SGMLMoE.from_formula("y ~ x2 + x1", DATA, 2, gate="~ x1 + x2"),
    "quoted": lambda: SGMLMoE.from_formula("y ~ Q('x2') + x1", DATA, 2),
    "classes": lambda: SGMLMoE.from_formula("C(y, levels=[2, 0, 1]) ~ x1 + x2", DATA, 2),
    "classes as text": lambda: SGMLMoE(
        pd.Categorical(DATA.y.astype(str), list("120")), DATA[["const", "x1", "x2"]]
    ),
    "constant last": lambda: SGMLMoE(DATA.y, DATA[["x2", "x1", "const"]]),
    "constant of any name": lambda: SGMLMoE(DATA.y, DATA[["x2", "one", "x1"]]),
    "array": lambda: SGMLMoE(DATA.y, DATA[["x1", "x2", "const"]].to_numpy()),
    "integer labels": lambda: SGMLMoE(DATA.y, numbered([2, 0, 1])),
    "other names": lambda: SGMLMoE(DATA.y, DATA[["x1", "x2", "const"]].add_prefix("my_")),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_in_another_order_reads_the_same_measure(name):
    model = MODELS[name]()
    assert model.loglike(TRUTH) == pytest.approx(
        np.log(TRUTH.predict(DATA)[range(200), DATA.y]).sum()
    )
    with pytest.warns(Warning):
        res = model.fit(TRUTH, maxiter=0, alpha=0)
    assert res.voronoi_loss(TRUTH) < 1e-9
    assert res.voronoi_loss(OTHER) == pytest.approx(voronoi_loss(TRUTH, OTHER))
    own = pickle.loads(pickle.dumps(res.mixing_measure))
    assert own.total_variation(OTHER) == pytest.approx(TRUTH.total_variation(OTHER))
    assert PLAIN.loglike(own) == pytest.approx(PLAIN.loglike(TRUTH))


def test_integer_labels_name_the_parameters_and_find_a_measures_columns():
    first, second = (SGMLMoE(DATA.y, numbered(order), 1).fit() for order in ([0, 1, 2], [2, 0, 1]))
    assert second.model.loglike(first.params) == pytest.approx(first.llf)
    for res in (first, second):
        for order in ([0, 1, 2], [1, 2, 0], [2, 1]):
            assert_allclose(res.mixing_measure.predict(numbered(order)), first.predict(), atol=1e-6)


@pytest.mark.parametrize(
    ("columns", "loss"),
    [(["a", "b", "const"], 6), (["a", "const", "b"], 4 + 10**0.5), ("abc", 26**0.5)],
)
def test_the_loss_finds_the_intercept(columns, loss):
    pair = (
        MixingMeasure([[0]], [[[0, 0, 0], row]], expert_columns=columns)
        for row in ([3, 4, 1], [0, 0, 0])
    )
    assert voronoi_loss(*pair) == pytest.approx(loss)


def test_one_column_has_several_spellings():
    data = DATA.assign(g=np.tile(list("pq"), 100))
    forms = "y ~ x1:x2 + C(g) + I(x1**2) + x1", "y ~ g + x1 + I(x1 ** 2) + x2:x1"
    assert voronoi_loss(*(SGMLMoE.from_formula(f, data, 1).fit() for f in forms)) < 1e-5


def test_names_for_one_half_serve_for_the_other():
    data = DATA.rename(columns={"x1": "age", "x2": "pay"})
    model = SGMLMoE.from_formula("y ~ pay + age", data, 2)
    for keyword in ("gate_columns", "expert_columns"):
        named = random_measure(0, **{keyword: ["const", "age", "pay"]})
        assert model.loglike(named) == pytest.approx(PLAIN.loglike(TRUTH))


def test_a_gate_given_as_a_frame_is_read_by_its_labels():
    frame = pd.DataFrame(TRUTH.gate, columns=NAMES).iloc[:, ::-1]
    assert_allclose(MixingMeasure(frame, TRUTH.experts).gate, TRUTH.gate)


@pytest.mark.parametrize(
    ("keyword", "first", "second"),
    [
        ("classes", "abc", "abd"),
        ("gate_columns", ["const", "age", "pay"], ["const", "pay", "sex"]),
        ("expert_columns", ["const", "age", "pay"], ["const", "age", "sex"]),
    ],
)
def test_different_names_are_refused(keyword, first, second):
    with pytest.raises(InputError, match=f"{keyword}="):
        voronoi_loss(*(random_measure(0, **{keyword: labels}) for labels in (first, second)))


@pytest.mark.parametrize(
    "labels",
    [
        {"classes": [3, 2, 1]},
        {"expert_columns": ["const", "x2", "age"]},
        {"expert_columns": ["const", "x1", "x3"]},
        {"expert_columns": ["a", "b", "c"]},
    ],
)
def test_position_is_used_with_a_warning_where_labels_speak_against_it(labels):
    with pytest.warns(LabelWarning, match="paired by position"):
        assert voronoi_loss(random_measure(0, **labels), TRUTH) < 1e-12


def test_a_frame_with_other_names_is_not_read_in_silence():
    names = ["const", "age", "pay"]
    named = random_measure(0, gate_columns=names, expert_columns=names)
    with pytest.raises(InputError, match="lacks the columns 'pay'"):
        named.predict(pd.DataFrame({"sex": [1], "age": [2]}))
    odd = pd.DataFrame({"const": [1], "x2": [1], "age": [2]})
    for predictor in (TRUTH, SGMLMoE(DATA.y, numbered([0, 1, 2]).to_numpy(), 1).fit()):
        with pytest.warns(LabelWarning, match="paired by position"):
            predictor.predict(odd)


def test_design_matrices_are_matched_by_their_names():
    res = SGMLMoE(DATA.y, patsy.dmatrix("x1 + x2", DATA), 1).fit()
    assert_allclose(res.predict(patsy.dmatrix("x2 + x1", DATA)), res.predict())


def test_constraints_and_covariances_are_matched_by_their_labels():
    res = SGMLMoE.from_formula("y ~ x1 + x2", DATA, 1).fit()
    expected = res.t_test("expert1.1.x1 = expert1.2.x2")
    short = pd.Series({"expert1.2.x2": -1.0, "expert1.1.x1": 1.0})
    whole, cov = short.reindex(res.params.index[::-1], fill_value=0), res.cov_params()
    for rows in (short, whole, whole.to_frame().T):
        for cov_p in (None, cov.iloc[::-1, ::-1]):
            test = res.t_test(rows, cov_p)
            assert_allclose([test.effect, test.sd.ravel()], [expected.effect, expected.sd.ravel()])
        assert_allclose(res.wald_test((rows, 0)).statistic, expected.statistic.item() ** 2)
        assert_allclose(res.cov_params(rows, other=whole), expected.sd.item() ** 2)
    with pytest.raises(InputError, match="see 'x1'"):
        res.t_test(pd.Series({"x1": 1}))
    for params in (
        res.params[::-1],
        dict(res.params[::-1]),
        res.params.reset_index(drop=True)[::-1],
    ):
        assert res.model.loglike(params) == pytest.approx(res.llf)


def test_rows_in_another_order_are_refused():
    exog, gate = DATA[["const", "x1"]], DATA[["const", "x2"]]
    model = SGMLMoE(DATA.y, exog, 2, gate)
    with pytest.raises(InputError, match="different index"):
        model.predict(np.zeros(10), exog, exog_gate=gate[::-1])
    with pytest.raises(InputError, match="different index"):
        TRUTH.predict(DATA, DATA[::-1])
    sites = pd.Series(np.arange(200) // 7)[::-1]
    with pytest.raises(InputError, match="different index"):
        pickle.loads(pickle.dumps(model)).fit(cov_type="cluster", cov_kwds={"groups": sites})
