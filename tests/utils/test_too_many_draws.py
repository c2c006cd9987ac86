"""A count that cannot fit in memory is refused before anything is allocated."""

import pytest

from moestat import MixingMeasure, run_study, simulate
from moestat._utils.errors import SizeError
from tests.support.choices import model, trips


@pytest.mark.parametrize("count", [10**13, 10**400], ids=["large", "beyond floats"])
def test_every_count_of_draws_is_checked(count):
    res = model(trips()).fit(n_starts=1)
    truth = MixingMeasure([[0, 0], [-1, 4]], [[[0, 0], [3, 2]], [[0, 0], [-3, 2]]])
    for name, call in [
        ("n_draws", lambda: res.willingness_to_pay("price", method="simulation", n_draws=count)),
        ("n_draws", lambda: res.bootstrap(count)),
        ("n_draws", lambda: res.bootstrap_lrtest(count)),
        ("nobs", lambda: simulate(truth, count)),
        ("replications", lambda: run_study(print, [10], replications=count)),
    ]:
        with pytest.raises(SizeError, match=f"Use a smaller {name}"):
            call()
