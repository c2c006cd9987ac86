"""What the bootstrap makes of its draws: their labels, intervals and summaries."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat import SGMLMoE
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
    (line,) = (line for line in text.splitlines() if line.startswith(name))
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
