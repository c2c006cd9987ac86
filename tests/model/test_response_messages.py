"""Errors in ranks, best and worst, and counts name the case."""

import numpy as np
import pandas as pd
import pytest

from moestat import InputError, SeparationWarning, SGMLMoE
from tests.support.responses import KINDS, answers, model_of

NAN = np.nan


def with_case(kind, values, offered=(1, 1, 1, 1)):
    data = answers(kind, 20, all_offered=True).sort_values(["case", "item"])
    data = data.assign(offered=1, y=data["y"].astype(object))
    data.loc[data["case"] == 7, "y"] = pd.array(values, dtype=object)
    data.loc[data["case"] == 7, "offered"] = offered
    return data


@pytest.mark.parametrize(
    ("kind", "values", "fault"),
    [
        ("ranks", [1, 2, 2, 4], "Ranks are tied"),
        ("ranks", [1, 2.5, 2.5, 4], "Ranks are tied"),
        ("ranks", [1, 3, 4, NAN], "skipped or is not a whole number"),
        ("ranks", [2, 3, NAN, NAN], "skipped or is not a whole number"),
        ("ranks", [1, 1.5, NAN, NAN], "skipped or is not a whole number"),
        ("ranks", [1, 2, 0, 0], "A rank is below 1"),
        ("best_worst", [0, 0, 0, 0], "both best and worst, or none is either,"),
        ("best_worst", [1, 1, -1, 0], "More than one alternative is best"),
        ("best_worst", [1, -1, -1, 0], "More than one alternative is worst"),
        ("best_worst", [0, -1, 0, 0], "No alternative is best"),
        ("best_worst", [1, 0, 0, 0], "No alternative is worst"),
        ("best_worst", [1, 2, 0, 0], "A code is unknown"),
        ("counts", [1, -2, 1, 0], r"negative \(-2\)"),
        ("counts", [0.25, 0.75, 0, 0], r"not a whole number \(0.25\)"),
        ("counts", [np.inf, 1, 0, 0], r"too large \(inf\)"),
    ],
)
def test_a_bad_answer_names_its_case(kind, values, fault):
    with pytest.raises(InputError, match=f"{fault} in the case 7\\."):
        model_of(kind, with_case(kind, values))


@pytest.mark.parametrize("kind", KINDS)
def test_an_answer_in_an_unavailable_row_or_in_words_is_refused(kind):
    values = {"ranks": [1, 2, 3, 4], "best_worst": [1, -1, 0, 0], "counts": [3, 0, 0, 0]}[kind]
    with pytest.raises(InputError, match="is unavailable in the case 7"):
        model_of(kind, with_case(kind, values, [0, 1, 1, 1]), available="offered")
    with pytest.raises(InputError, match=r"must hold .*; it holds 'top' in the case 7"):
        model_of(kind, with_case(kind, ["top", *values[1:]]))


@pytest.mark.parametrize(
    ("kind", "values", "cases"),
    [
        ("ranks", [NAN, " ", None, NAN], 39),
        ("ranks", ["1", "", "2", NAN], 40),
        ("best_worst", [NAN, 1, -1, NAN], 40),
        ("best_worst", [NAN, 1, 0, 0], 39),
        ("counts", [NAN, 1, 2, 0], 39),
        ("counts", [0, 0, 0, 0], 39),
        ("counts", [0.1 * 30, 0.7 * 10, 0, 0], 40),
    ],
)
def test_blanks_drop_a_case_only_where_they_hide_its_answer(kind, values, cases):
    assert model_of(kind, with_case(kind, values)).nobs == cases


def test_the_advice_for_skipped_ranks_works():
    data = answers("ranks", all_offered=True).query("item != 'a'").copy()
    with pytest.raises(InputError, match="skipped") as error:
        model_of("ranks", data)
    exec(str(error.value).split("again: ")[1].removesuffix("."), {"data": data})
    assert model_of("ranks", data).nobs == data.dropna()["case"].nunique()


def test_an_unknown_kind_and_several_responses_are_refused():
    data = answers("counts")
    with pytest.raises(InputError, match="'ranks'"):
        model_of("rank", data)
    with pytest.raises(InputError, match="one response"):
        SGMLMoE.from_choices("y + n ~ price", data, case="case", response="counts")


@pytest.mark.parametrize("kind", ["ranks", "best_worst"])
@pytest.mark.parametrize(("place", "words"), [(9, "above"), (-9, "below")])
def test_an_alternative_that_is_always_at_one_end_is_named(kind, place, words):
    data = answers("ranks", 40)
    ranks = pd.Series(np.random.default_rng(0).random(len(data)), data.index)
    ranks = ranks.mask(data["item"] == "c", place).groupby(data["case"])
    marks = 1 * (ranks.rank() == 1) - 1 * (ranks.rank(ascending=False) == 1)
    model = model_of(
        kind, data.assign(y=ranks.rank() if kind == "ranks" else marks), 1, groups="person"
    )
    with pytest.warns(SeparationWarning, match=f"rows 'c' is never placed {words} another\\."):
        model.fit()
