"""What the bootstrap makes of its draws: their labels, intervals and summaries."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat import FailedRunWarning, SGMLMoE
from tests.support import Case, quiet, survey


@pytest.fixture(scope="module")
def boot():
    # Of 41 sorted draws, each 2.5% is one step, so the quantiles need no interpolation.
    return SGMLMoE.from_formula("y ~ x", survey(200), 1).fit().bootstrap(41)


def test_intervals_cut_half_of_alpha_from_each_tail(boot):
    ordered = np.sort(boot.draws, axis=0)
    assert len(ordered) == 41
    assert_allclose(boot.conf_int(), ordered[[1, 39]].T)
    assert_allclose(boot.conf_int(0.2), ordered[[4, 36]].T)


def test_errors_are_the_spread_of_the_draws(boot):
    expected = np.cov(boot.draws.to_numpy().T)
    assert_allclose(boot.cov_params(), expected)
    assert_allclose(boot.bse, np.sqrt(expected.diagonal()))


@pytest.mark.parametrize(("options", "ends"), [({}, [1, 39]), ({"alpha": 0.2}, [4, 36])])
def test_the_summary_shows_bias_error_and_interval(boot, options, ends):
    name, text = "expert1.b.x", str(boot.summary(**options))
    draws, estimate = np.sort(boot.draws[name]), boot.params[name]
    line = next(line for line in text.partition("expert1")[2].splitlines() if "b.x" in line)
    expected = [estimate, draws.mean() - estimate, draws.std(ddof=1), *draws[ends]]
    assert_allclose([float(cell) for cell in line.split()[1:]], expected, atol=6e-4)
    assert f"[{ends[0] / 40:g} " in text
    assert f" {ends[1] / 40:g}]" in text


@pytest.mark.parametrize("kind", ["resample", "parametric"])
def test_no_relabelling_brings_a_draw_closer_to_the_fit(kind):
    # The responses are noise, so the experts are ill determined and refits often swap them.
    case = Case(k=3, m=3, p=2, p_gate=1, seed=0)
    with quiet():
        res = case.model.fit(case.params, alpha=0.3)
        boot = res.bootstrap(25, kind)

    def claims(params):
        gate, experts = case.probabilities(np.asarray(params))
        joint = gate * experts[np.arange(len(case.y)), :, case.y]
        return joint / joint.sum(axis=1, keepdims=True)

    assert len(boot.draws) > 20
    fitted = claims(res.params)
    for drawn in map(claims, boot.draws.to_numpy()):
        gaps = [((drawn[:, order] - fitted) ** 2).sum() for order in permutations(range(3))]
        assert gaps[0] <= min(gaps) + 1e-9


def test_draws_are_fitted_under_the_ridge_of_the_fit():
    res = SGMLMoE.from_formula("y ~ x", survey(200), 1).fit(alpha=1e4)
    boot = res.bootstrap(5)
    assert boot.draws.abs().max(axis=None) < 0.02
    assert boot.n_penalised == 0


def test_draws_keep_a_ridge_that_was_chosen_for_the_fit():
    x = np.linspace(-1, 1, 40)
    y = (x > 0).astype(int)
    model = SGMLMoE(y, np.column_stack([np.ones(40), x]), 1)
    with quiet():
        chosen = model.fit()
        draws = [
            res.bootstrap(20, "parametric").draws for res in (chosen, model.fit(alpha=chosen.alpha))
        ]
    assert chosen.alpha > 0
    assert_allclose(*draws, atol=1e-5)


@pytest.mark.parametrize("kind", ["resample", "parametric"])
def test_weighted_rows_are_drawn_as_that_many_observations(kind):
    # The log odds of 900 to 100 have variance 1/900 + 1/100.
    res = SGMLMoE([0, 1], np.ones((2, 1)), 1, freq_weights=[100, 900]).fit()
    draws = res.bootstrap(60, kind).draws.to_numpy()
    assert draws.mean() == pytest.approx(np.log(9), abs=0.05)
    assert draws.std() == pytest.approx(np.sqrt(1 / 900 + 1 / 100), rel=0.3)


def test_the_likelihood_ratio_test_reports_its_draws():
    with quiet():
        res = SGMLMoE.from_formula("y ~ 1", survey(60), 1, gate="~ z").fit()
        test = res.bootstrap_lrtest(4, n_starts=1)
    assert (test.n_experts, test.n_draws, test.n_failed) == (1, 4, 0)
    assert test.pvalue == (1 + (test.draws >= test.statistic).sum()) / 5
    text = " ".join(str(test).split())
    for fact in [
        "(null): 1",
        "(alternative): 2",
        f"Statistic: {test.statistic:.2f}",
        f"draws: {np.quantile(test.draws, 0.95):.2f}",
        f"p-value: {test.pvalue:.4f}",
    ]:
        assert fact in text


def test_a_model_with_groups_resamples_its_groups():
    # Each group holds one 0 and one 1, so any set of whole groups has log odds 0.
    res = SGMLMoE([0, 1] * 10, np.ones((20, 1)), 1, groups=np.arange(20) // 2).fit()
    boot = res.bootstrap(5)
    assert boot.kind == "groups"
    assert_allclose(boot.draws, 0, atol=1e-8)
    assert boot.shares.columns.tolist() == ["expert1"]


def test_a_parametric_draw_has_new_responses():
    res = SGMLMoE([0, 1] * 50, np.ones((100, 1)), 1, groups=np.arange(100) // 2).fit()
    # Resampling these groups would give no spread; fair coins give sqrt(1/50 + 1/50).
    assert res.bootstrap(40, "parametric").bse.item() == pytest.approx(0.2, rel=0.35)


def test_the_likelihood_ratio_test_follows_its_seed():
    res = SGMLMoE.from_formula("y ~ 1", survey(60), 1, gate="~ z").fit()
    first, again, other = (res.bootstrap_lrtest(1, n_starts=1, rng=s).draws for s in (1, 1, 2))
    assert first == again != other


def test_a_draw_without_the_last_class_fails_and_leaves_a_gap():
    res = SGMLMoE([0, 1] * 10 + [2, 2], np.ones((22, 1)), 1).fit()
    with pytest.warns(FailedRunWarning, match="a class was not drawn"):
        boot = res.bootstrap(30)
    assert boot.failures == {"a class was not drawn": 30 - len(boot.draws)}
    assert boot.draws.index[-1] >= len(boot.draws)
    assert boot.shares.index.equals(boot.draws.index)
