"""Item scores against their definition, and against predictions for a case with every item."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from statsmodels.tools.numdiff import approx_fprime

from moestat import InputError, SGMLMoE
from tests.support.responses import answers, model_of

DATA = answers("best_worst", people=80, tasks=4).assign(cheap=lambda d: d.price < 0)


def fit(formula, **options):
    options = {"case": "case", "response": "best_worst"} | options
    return SGMLMoE.from_choices(formula, DATA, 1, **options).fit()


def test_scores_and_errors_by_hand():
    res = model_of("best_worst", DATA, groups="person", reference="c").fit(n_starts=1)
    z = DATA.groupby("person").z.first().to_numpy()

    def scores(values):
        at = dict(zip(res.params.index, values, strict=True))
        each = softmax([[at.get(f"expert{k}.{m}.Intercept", 0) for m in "abcd"] for k in (1, 2)], 1)
        second = np.mean(1 / (1 + np.exp(-at["gate2.Intercept"] - at["gate2.z"] * z)))
        return np.r_[each.ravel(), [1 - second, second] @ each]

    found, values = res.item_scores(), res.params.to_numpy()
    slopes = approx_fprime(values, scores, centered=True)
    assert_allclose(found.score, scores(values))
    assert_allclose(found.se**2, np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T), 1e-5)
    assert (found.ci_lower.between(0, found.score) & found.ci_upper.between(found.score, 1)).all()

    alike = pd.DataFrame({"case": 0, "item": list("abcd"), "price": 1.0, "quality": 2.0})
    predicted = res.scenarios({"all": alike}, which="expert")
    assert_allclose(found.iloc[:8], predicted.iloc[:, :4])

    renamed = res.item_scores(rename={"expert1": "Thrifty", "a": "Apple"})
    assert renamed.loc[("Thrifty", "Apple"), "score"] == found.score.iloc[0]
    res.remove_data()
    assert_allclose(res.item_scores().se, [*found.se[:8], *[np.nan] * 4])
    assert "remove_data" in res.item_scores().attrs["note"]


@pytest.mark.parametrize("term", ["item", "C(item, Sum)", "C(item, Treatment('d'))"])
def test_items_may_be_the_levels_of_a_factor(term):
    expected = fit("y ~ price + cheap", alternative="item").item_scores()
    found = fit(f"y ~ 0 + price + cheap + {term}").item_scores("item")
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "items", "message"),
    [
        ("y ~ 0 + price", {}, None, "no item a utility"),
        ("y ~ 0 + item + cheap", {}, None, "items='item'"),
        ("y ~ 0 + item", {}, "itme", "'item'"),
        ("y ~ 0 + item + item:price", {}, None, "acts through.*scenarios"),
        ("y ~ 1", {"alternative": "item", "by_alternative": "~ z"}, None, "scenarios"),
        ("y ~ 1", {"alternative": "item", "by_alternative": "~ price"}, None, "scenarios"),
    ],
)
def test_a_score_must_have_one_meaning(formula, options, items, message):
    with pytest.raises(InputError, match=message):
        fit(formula, **options).item_scores(items)


def test_classes_are_not_items():
    with pytest.raises(InputError, match="from_choices"):
        SGMLMoE.from_formula("item ~ price", DATA, 1).fit().item_scores()
