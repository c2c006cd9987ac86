import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from moestat import InputError, SGMLMoE
from tests.support import quiet

COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "huge": lambda rng, n: rng.normal(size=n) * 1e12 + 1e14,
    "tiny": lambda rng, n: rng.normal(size=n) * 1e-30,
    "heavy": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "counts": lambda rng, n: rng.poisson(1, n),
    "flag": lambda rng, n: rng.random(n) < 0.3,
    "text": lambda rng, n: rng.choice(["a", "b c", "é"], n, p=[0.6, 0.35, 0.05]),
    "category": lambda rng, n: pd.Categorical(rng.choice([3, 1], n), [3, 2, 1]),
    "odd": lambda rng, n: rng.choice(np.array([1, "1", 2.5, np.inf, (1, 2)], dtype=object), n),
}
FORMULAS = ["y ~ 1", "y ~ a", "y ~ a + b", "y ~ a * b", "y ~ center(a) + C(b)", "y ~ I(a > 0) + b"]


@st.composite
def frames(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n = draw(st.sampled_from([60, 150, 25, 8, 2]))
    kinds = {
        "y": draw(st.sampled_from(["text", "flag", "counts", "category", "odd"])),
        "a": draw(st.sampled_from(list(COLUMNS))),
        "b": draw(st.sampled_from(list(COLUMNS))),
    }
    frame = pd.DataFrame({name: COLUMNS[kind](rng, n) for name, kind in kinds.items()})
    frame = frame.mask(rng.random(frame.shape) < draw(st.sampled_from([0, 0.1])))
    frame["n"], frame["id"] = rng.integers(0, 4, n), np.arange(n) // 3
    return frame.convert_dtypes() if draw(st.booleans()) else frame


@pytest.mark.long
@settings(max_examples=120)
@given(
    frames(),
    st.sampled_from(FORMULAS),
    st.integers(1, 3),
    st.sampled_from([{}, {"freq_weights": "n"}, {"groups": "id"}, {"gate": "~ 1"}, {"degree": 2}]),
    st.sampled_from(["auto", 0, 1]),
)
def test_any_frame_fits_or_gets_one_of_our_errors(frame, formula, n_experts, options, alpha):
    before = frame.copy(deep=True)
    with quiet():
        try:
            model = SGMLMoE.from_formula(formula, frame, n_experts, **options)
        except InputError:
            event("refused")
            return
        res = model.fit(alpha=alpha, n_starts=2)
        table = res.select_experts().table
    assert np.isfinite([*res.params, res.llf, res.icl]).all()
    assert (np.diff(res.mle_retvals["history"]) >= -1e-9).all()
    assert np.isfinite(table.loc[2:]).all(axis=None)
    np.testing.assert_allclose(res.predict().sum(axis=1, skipna=False), 1)
    assert res.bse.notna().all() or "standard errors" in " ".join(res.summary().notes)
    assert frame.equals(before)
