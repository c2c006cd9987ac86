"""What code written for statsmodels' MNLogit passes to a model, or reads from it."""

import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from moestat import InputError, SGMLMoE
from tests.support.frames import model, people


def test_the_model_has_mnlogits_degrees_of_freedom():
    data = people()
    exog = sm.add_constant(data[["x", "age"]])
    ours, theirs = SGMLMoE(data["k"], exog, 1), sm.MNLogit(data["k"], exog)
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)
    mixture = model("x", n_experts=2, freq_weights="k")
    assert (mixture.df_model, mixture.df_resid) == (5, data["k"].sum() - 6)


def test_mnlogits_options_of_fit_change_nothing():
    res = model("x").fit(disp=0, full_output=0, skip_hessian=True, retall=False, fargs=())
    assert_allclose(res.bse, model("x").fit().bse)
    with pytest.raises(InputError, match="fargs"):
        model("x").fit(fargs=(1,))


@pytest.mark.filterwarnings("error")
def test_the_convergence_warning_can_be_silenced():
    assert not model("x").fit(maxiter=0, warn_convergence=False).converged
    with pytest.warns(ConvergenceWarning):
        model("x").fit(maxiter=0)
