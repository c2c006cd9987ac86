"""One run from a clustering. With no steps allowed, the fit is the start itself."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from moestat import InputError, SGMLMoE

pytestmark = pytest.mark.filterwarnings("ignore::moestat.SeparationWarning")


@pytest.fixture(scope="module")
def data():
    """People in shuffled rows, of whom the kind "a" is the smaller and has a rising slope."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=300)
    kind = np.where(rng.random(300) < expit(z + 0.8), "b", "a")
    frame = pd.DataFrame({"id": rng.permutation(300) + 1000, "z": z, "kind": kind})
    frame = frame.loc[rng.permutation(np.repeat(np.arange(300), 8))].reset_index(drop=True)
    frame["x"] = rng.normal(size=len(frame))
    slopes = np.where(frame["kind"] == "a", 2, -1.5)
    return frame.assign(y=(rng.random(len(frame)) < expit(slopes * frame["x"])).astype(int))


def model_of(data, **options):
    return SGMLMoE.from_formula("y ~ x", data, 2, gate="~ z", **options)


def start(model, labels):
    res = model.fit(start_labels=labels, method="em", alpha=0, maxiter=0, warn_convergence=False)
    return res.params.to_numpy()


def test_the_start_is_a_logit_for_the_labels_and_one_for_each_cluster(data):
    second = (data["kind"] == "b").astype(float)
    second = 0.95 * second + 0.05 * second.mean()
    x, z, family = sm.add_constant(data["x"]), sm.add_constant(data["z"]), sm.families.Binomial()
    logits = [sm.GLM(second, z, family)]
    logits += [sm.GLM(data["y"], x, family, var_weights=w) for w in (1 - second, second)]
    expected = np.concatenate([logit.fit().params for logit in logits])
    assert_allclose(start(model_of(data), "kind"), expected, atol=3e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"accelerate": False}, {"method": "em"}, {"method": "bfgs"}, {"alpha": "evidence"}],
)
def test_experts_keep_the_sorted_order_of_the_labels(data, options):
    model = model_of(data, groups="id")
    for names, sign in [({"a": 3, "b": 10}, 1), ({"a": 10, "b": 3}, -1)]:
        res = model.fit(start_labels=data["kind"].map(names), **options)
        assert_allclose(res.params.iloc[[3, 5]], [2, -1.5][::sign], atol=0.3)
        assert len(res.starts) == 1


def test_labels_may_come_by_row_or_by_group_or_from_one_row_of_each_group(data):
    model = model_of(data, groups="id")
    once = data["kind"].mask(data["id"].duplicated())
    for labels in (data["kind"].to_numpy(), data.groupby("id")["kind"].first(), once):
        assert_allclose(start(model, labels), start(model, "kind"))


@pytest.mark.parametrize("unknown", [-1, np.nan])
@pytest.mark.parametrize("dtype", [float, "Int64", "category", object])
def test_unknown_labels_are_left_out_of_the_start(data, unknown, dtype):
    known = data.index < 1500
    labels = (data["kind"] == "b").astype(float).where(known, unknown).astype(dtype)
    assert_allclose(start(model_of(data), labels), start(model_of(data[known]), "kind"), atol=1e-3)


def test_weights_repeat_rows(data):
    counts = 1 + 3 * (data["kind"] == "a") + data["y"]
    repeated = model_of(data.loc[data.index.repeat(counts)].reset_index(drop=True))
    weighted = model_of(data.assign(w=counts), freq_weights="w")
    assert_allclose(start(weighted, "kind"), start(repeated, "kind"), atol=1e-6)


def test_pure_clusters_give_a_moderate_start(data):
    assert np.abs(start(model_of(data), "y")).max() < 5
    assert np.abs(start(model_of(data), data["z"] > 0)).max() < 10


def test_a_choice_model_with_a_shared_coefficient(data):
    cases = data.assign(case=data.index, w=np.cos(data.index))
    long = pd.concat([cases.assign(alt=1), cases.assign(alt=0, x=0.0, w=0.0, y=1 - data["y"])])
    long = long.reset_index(drop=True)
    options = {"groups": "id", "shared": ["w"]}
    model = SGMLMoE.from_choices(
        "y ~ 0 + x + w", long, 2, case="case", alternative="alt", **options
    )
    res = model.fit(start_labels="kind")
    assert_allclose(res.params.filter(regex="x$"), [2, -1.5], atol=0.3)
    assert res.llf == pytest.approx(model.fit().llf)
    alone = SGMLMoE.from_choices("y ~ 0 + x", long, 2, case="case", alternative="alt")
    with pytest.raises(InputError, match="differs within a case"):
        alone.fit(start_labels="alt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start_labels": "id"}, "each of the 2 experts, but has 300"),
        ({"start_labels": np.tile([-1, 1], 1200)}, "but has 1 .* -1 count as unknown"),
        ({"start_labels": np.full(2400, np.nan)}, "but has 0"),
        ({"start_labels": "y"}, "differs within a group: see 1000"),
        ({"start_labels": [0, 1]}, "has 2 values"),
        ({"start_labels": "kind", "n_starts": 2}, "start_labels makes one run"),
        ({"start_labels": "kind", "start_params": np.zeros(6)}, "not both"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(InputError, match=message):
        model_of(data, groups="id").fit(**options)
