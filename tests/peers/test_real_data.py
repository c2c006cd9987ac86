import numpy as np
import pandas as pd
import pytest

from moestat import SGMLMoE
from tests.support import quiet, real_data

pytestmark = [pytest.mark.long, pytest.mark.slow]

FORMULAS = {
    "beps": 'vote ~ age + gender + Blair + Hague + Kennedy + Europe * Q("political.knowledge")',
    "peterson_barney": "vowel ~ f0 + f1 + f2 + f3",
    "swissmetro": "CHOICE ~ TRAIN_TT + SM_TT + CAR_TT + TRAIN_CO + SM_CO + CAR_CO + GA",
}


def model_of(name, n_experts, **options):
    data = pd.read_csv(real_data(f"{name}.csv"))
    subset = data["CHOICE"] > 0 if name == "swissmetro" else None
    with quiet():
        return SGMLMoE.from_formula(FORMULAS[name], data, n_experts, subset=subset, **options)


@pytest.mark.parametrize("n_experts", [2, 3])
@pytest.mark.parametrize("name", FORMULAS)
def test_default_fits_are_finite_and_print_well(name, n_experts):
    with quiet():
        res = model_of(name, n_experts).fit()
    assert res.converged
    assert np.isfinite([res.params, res.bse]).all()
    assert max(map(len, str(res.summary()).splitlines())) <= 80


def test_swissmetro_without_a_ridge():
    with quiet():
        assert model_of("swissmetro", 2).fit(alpha=0).llf >= -7675


def test_swissmetro_by_person():
    with quiet():
        res = model_of("swissmetro", 2, groups="ID").fit()
    assert res.converged
    assert res.model.exog_gate_names == ["Intercept", "GA"]
    assert res.responsibilities.shape == (1191, 2)


@pytest.mark.parametrize("name", FORMULAS)
def test_selection_from_six_experts_has_no_gaps(name):
    with quiet():
        res = model_of(name, 6).fit(n_starts=1)
        tables = [res.dsc_path(), res.dsc_path(standardize=False), res.select_experts().table]
    for table in tables:
        assert np.isfinite(table.loc[2:]).all(axis=None)
        assert np.isfinite(table.filter(regex="^(?!height|dsc)")).all(axis=None)


@pytest.mark.parametrize("rows", [19_000, 58_000])
def test_outliers_do_not_leave_a_row_short_of_its_maximum(rows):
    data = pd.read_csv(real_data("classes/shuttle.csv"))[:rows]
    with quiet():
        model = SGMLMoE.from_formula(f"Class ~ {' + '.join(data.columns[:-1])}", data, 1)
        table = model.select_experts("bic", max_experts=2).table
        assert table.loc[1, "llf"] == pytest.approx(model.fit().llf, abs=0.5)
