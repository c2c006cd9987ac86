"""Random choice designs, wide and long, against a plain conditional logit."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

from moestat import SGMLMoE, to_long

N, LEVELS = 400, ["low", "mid", "high"]


def conditional_logit(x, offered, picked, weights, sampled):
    """Newton's method on x (cases, alternatives, terms): log-likelihood, estimates and errors."""
    beta, cases = np.zeros(x.shape[2]), np.arange(len(x))
    weights = weights / weights.mean() if sampled else weights
    for _ in range(25):
        p = softmax(np.where(offered, x @ beta, -np.inf), axis=1)
        centred = x - np.einsum("nj,njt->nt", p, x)[:, None]
        scores = weights[:, None] * centred[cases, picked]
        cov = np.linalg.inv(np.einsum("nj,njs,njt->st", weights[:, None] * p, centred, centred))
        beta = beta + cov @ scores.sum(axis=0)
    cov = cov @ scores.T @ scores @ cov if sampled else cov
    return weights @ np.log(p[cases, picked]), beta, np.sqrt(np.diag(cov))


@given(
    seed=st.integers(0, 10**6),
    size=st.integers(2, 4),
    unequal=st.booleans(),
    factor=st.booleans(),
    constants=st.booleans(),
    by_alternative=st.sampled_from([None, "income", "time"]),
    weighting=st.sampled_from([None, "freq_weights", "sampling_weights"]),
    spelling=st.sampled_from(["{0}.{1}", "{1}_{0}", "{0}{2}"]),
    flags=st.booleans(),
)
def test_wide_and_long_agree_with_a_plain_logit(
    seed, size, unequal, factor, constants, by_alternative, weighting, spelling, flags
):
    rng = np.random.default_rng(seed)
    modes = rng.permutation(["air", "bus", "car", "rail"])[:size].tolist()
    (price, time), seat = rng.normal(size=(2, N, size)), rng.integers(0, 3, (N, size))
    income, weights = rng.normal(size=N), rng.integers(1, 4, N) if weighting else np.ones(N)
    offered = (rng.random((N, size)) < 0.7) | (not unequal)
    offered[np.arange(N), rng.integers(0, size, N)] = True
    reference = modes[rng.integers(size)]

    terms = {"price": price}
    if factor:
        terms |= {f"seat[T.{LEVELS[m]}]": seat == m for m in (1, 2)}
    for own, mode in zip(np.eye(size), modes, strict=True):
        if constants and mode != reference:
            terms[f"{mode}.Intercept"] = np.tile(own, (N, 1))
        if by_alternative == "income" and mode != reference:
            terms[f"{mode}.income"] = income[:, None] * own
        if by_alternative == "time":
            terms[f"{mode}.time"] = time * own
    x = np.stack(list(terms.values()), axis=2).astype(float)
    utility = x @ rng.uniform(-0.6, 0.6, len(terms)) + rng.gumbel(size=(N, size))
    picked = np.where(offered, utility, -np.inf).argmax(axis=1)
    llf, beta, errors = conditional_logit(
        x, offered, picked, weights, weighting == "sampling_weights"
    )

    cases = pd.DataFrame({"trip": rng.permutation(N), "income": income, "w": weights})
    wide, parts = cases.copy(), []
    for j, mode in enumerate(modes):
        own = {
            "price": np.where(offered[:, j], price[:, j], np.nan),
            "time": time[:, j],
            "seat": pd.Categorical.from_codes(seat[:, j], LEVELS),
            "offered": offered[:, j],
        }
        parts.append(cases.assign(alternative=mode, chosen=picked == j, **own)[offered[:, j]])
        own |= {"took": (picked == j) * 1} if flags else {}
        wide = wide.assign(**{spelling.format(name, mode, j + 1): v for name, v in own.items()})
    wide = wide if flags else wide.assign(took=picked + 1)
    wide = wide[rng.permutation(wide.columns)].set_index("trip")
    lengthened = to_long(wide, "took", dict(enumerate(modes, 1)), case="trip")
    shuffled = pd.concat(parts).sample(frac=1, random_state=seed)

    formula = f"chosen ~ {int(constants)} + price" + " + seat" * factor
    options = {"case": "trip", "alternative": "alternative"} | (
        {weighting: "w"} if weighting else {}
    )
    if by_alternative:
        options["by_alternative"] = f"~ {by_alternative}"
    if constants or by_alternative == "income":
        options["reference"] = reference
    names = [f"expert1.{name}" for name in terms]
    for long, available in ((lengthened, "offered"), (shuffled, None)):
        res = SGMLMoE.from_choices(formula, long, 1, available=available, **options).fit()
        assert sorted(res.params.index) == sorted(names)
        assert_allclose(res.llf, llf, rtol=1e-9)
        assert_allclose(res.params[names], beta, atol=1e-5)
        assert_allclose(res.bse[names], errors, rtol=1e-4)
