"""Every wide form of an answer gives the long column that was written by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from moestat import InputError, LabelWarning, SGMLMoE, to_long

NAN = np.nan
RANKS = pd.DataFrame({"id": ["p", "q"], "r.a": [2, 1], "r.b": [3, NAN], "r.c": [1, 2]})
NAMED = pd.DataFrame({"id": ["p", "q"], "pick1": ["c", "a"], "pick2": ["a", "c"]})
NAMED["pick3"] = ["b", ""]
TASKS = pd.DataFrame(
    {"id": ["p", "q"], "item1": ["a", "d"], "item2": ["b", "a"], "item3": ["c", "b"]}
).assign(best=["c", "d"], worst=["a", "b"])
MAXDIFF = {"response": "best_worst", "shown": "item", "case": "id"}
BOTH = ["best", "worst"]


@pytest.mark.parametrize(
    ("wide", "choice"),
    [
        (RANKS, "r"),
        (RANKS, ["r.a", "r.b", "r.c"]),
        (RANKS, {"a": "r.a", "b": "r.b", "c": "r.c"}),
        (RANKS.astype("string").fillna(" "), "r"),
        (NAMED, ["pick1", "pick2", "pick3"]),
        (NAMED.iloc[:, ::-1], "pick"),
        (NAMED.astype("category"), {2: "pick2", 1: "pick1", 3: "pick3"}),
    ],
)
@pytest.mark.parametrize("alternatives", [None, ["a", "b", "c"]])
def test_ranks(wide, choice, alternatives):
    long = to_long(wide, choice, alternatives, response="ranks", case="id", chosen="rank")
    assert list(long) == ["id", "alternative", "rank"]
    assert list(long["alternative"]) == list("abcabc")
    assert_array_equal(long["rank"], [2, 3, 1, 1, NAN, 2])


@pytest.mark.parametrize("alternatives", [None, [1, 2, 3], {1: "a", 2: "b", 3: "c"}])
def test_an_order_is_never_taken_for_its_inverse(alternatives):
    wide = {"r1": [2], "r2": [3], "r3": [1]}
    with pytest.raises(InputError, match=r"holds='values'.*holds='labels'"):
        to_long(wide, "r", alternatives, response="ranks")
    for holds, ranks in [("values", [2, 3, 1]), ("labels", [3, 1, 2])]:
        assert list(to_long(wide, "r", alternatives, response="ranks", holds=holds).chosen) == ranks
    with pytest.raises(InputError, match="two ways"):
        words = dict(zip(["first", "second", "third"], wide.values(), strict=True))
        to_long(words, list(words), alternatives, response="ranks")


def test_counts_and_codes_by_alternative():
    wide = {"n1": [4, 0], "n2": [1, 2], "n3": [0, 7], "price1": [1, 2], "price2": [3, 4]}
    long = to_long(wide, "n", response="counts", fill=0)
    assert list(long.chosen) == [4, 1, 0, 0, 2, 7] and list(long.price) == [1, 3, 0, 2, 4, 0]
    codes = {"m_a": [1, 0], "m_b": [-1, 1], "m_c": [0, -1]}
    assert list(to_long(codes, "m", response="best_worst").chosen) == [1, -1, 0, 0, 1, -1]


@pytest.mark.parametrize("choice", [BOTH, {"worst": "worst", "best": "best"}])
def test_best_and_worst_of_all_the_items(choice):
    wide = {"best": ["c", "a", "b"], "worst": ["a", "b", None]}
    long = to_long(wide, choice, response="best_worst")
    assert_array_equal(long.chosen, [-1, 0, 1, 1, -1, 0, NAN, 1, NAN])


def test_a_task_has_rows_for_the_items_that_it_showed():
    wide = TASKS.assign(item2=["b", None], price1=[1, 2], price2=[3, 4], price3=[5, 6])
    long = to_long(wide, BOTH, **MAXDIFF)
    assert long.to_dict("list") == {
        "id": list("pppqq"),
        "alternative": list("abcdb"),
        "position": [1, 2, 3, 1, 3],
        "chosen": [-1, 0, 1, 1, -1],
        "price": [1, 3, 5, 2, 6],
    }
    assert to_long(wide.assign(best=[3, 1], worst=[1, 3]), BOTH, **MAXDIFF).equals(long)
    assert list(to_long(wide, "best", shown="item").chosen) == [0, 0, 1, 1, 0]
    assert list(to_long(wide, shown="item").alternative) == list("abcdb")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(4, 7))
def test_items_and_positions_agree(seed, n_items):
    rng = np.random.default_rng(seed)
    items = rng.permuted(np.tile(np.arange(1, n_items + 1), (9, 1)), axis=1)[:, :4]
    places = rng.permuted(np.tile(np.arange(4), (9, 1)), axis=1)[:, :2]
    wide = pd.DataFrame(items, columns=[f"item{j}" for j in range(1, 5)])
    labels = {code: f"thing {code}" for code in range(n_items, 0, -1)}
    for holds, answers in [
        ("labels", np.take_along_axis(items, places, 1)),
        ("positions", places + 1),
    ]:
        wide[BOTH] = answers
        for kind, second in [("best_worst", -1), ("ranks", 2)]:
            choice = {1: "best", 2: "worst"} if kind == "ranks" else BOTH
            long = to_long(wide, choice, labels, response=kind, shown="item", holds=holds)
            assert list(long.alternative) == [labels[code] for code in items.flat]
            for mark, own in zip([1, second], places.T, strict=True):
                assert list(long.position[long.chosen == mark]) == list(own + 1)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"worst": ["a", "d"]}, {}, "both best and worst in the case 'q'"),
        ({"next": ["a", "d"]}, {"response": "ranks", "choice": ["best", "next"]}, "twice.*'q'"),
        ({"best": ["d", "d"]}, {}, "'best' holds 'd', which was not shown, in the case 'p'"),
        ({"best": [3, 9], "worst": [1, 2]}, {}, "holds 9, which is not the position.*case 'q'"),
        ({"best": [3, 1], "worst": [1, 2], "item2": ["b", None]}, {}, "not the position.*'q'"),
        ({"item2": ["b", "d"]}, {}, "shown twice in the case 'q'"),
        ({"item1": [3, 4], "item2": 1, "item3": 2, "best": 2, "worst": 1}, {}, "holds='positions'"),
        ({}, {"alternatives": list("abc")}, "holds 'd'.*not among.*case 'q'"),
        ({}, {"choice": ["worst", "best"]}, "which the worst"),
        ({}, {"choice": "best"}, "needs several columns"),
        ({}, {"response": "ranks"}, "pass response='best_worst'"),
        ({}, {"choice": "item1", "response": "ranks", "shown": None}, "write choice='item'"),
        ({}, {"choice": ["item2", "item1"], "response": "ranks", "shown": None}, "column's rank"),
        ({}, {"response": "choice"}, "response='ranks', 'best_worst'"),
        ({}, {"response": "rank"}, "Did you mean 'ranks'"),
        ({}, {"shown": None, "holds": "positions"}, "needs shown="),
        ({"n1": [1, "x"], "n2": 1, "n3": 1}, {"choice": "n", "response": "counts"}, "'x'.*'q'"),
    ],
)
def test_errors_name_the_case(changes, options, message):
    with pytest.raises(InputError, match=message):
        to_long(TASKS.assign(**changes), **{"choice": BOTH} | MAXDIFF | options)


def test_the_items_shown_are_not_forgotten_in_silence():
    with pytest.warns(LabelWarning, match=r"shown=\['item1', 'item2', 'item3'\]"):
        to_long(TASKS, BOTH, response="best_worst")


def test_ranks_without_response_are_advised_and_then_fit():
    with pytest.raises(InputError, match="response='ranks'"):
        to_long(RANKS, "r")
    long = to_long(RANKS, "r", response="ranks")
    keys = {"case": "case", "alternative": "alternative", "response": "ranks"}
    model = SGMLMoE.from_choices("chosen ~ 1", long, 1, **keys)
    assert model.loglike([0, 0]) == pytest.approx(-2 * np.log(6))


@pytest.mark.parametrize(
    "names",
    [
        ["First", "Second", "Third", "Fourth"],
        ["4th_grade_a", "4th_grade_b", "4th_grade_c", "4th_grade_d"],
        ["pick_1st", "pick_2nd", "pick_3rd", "pick_4th"],
    ],
)
def test_a_list_of_ranks_may_not_contradict_its_own_names(names):
    wide = dict(zip(names, [["b"], ["d"], ["a"], ["c"]], strict=True))
    assert_array_equal(to_long(wide, names, response="ranks")["chosen"], [3, 1, 4, 2])
    moved = [names[0], names[3], *names[1:3]]  # the alphabetical order of the words
    if names[0].startswith("4th"):  # these names give no order
        assert_array_equal(to_long(wide, moved, response="ranks")["chosen"], [4, 1, 2, 3])
    else:
        with pytest.raises(InputError, match="do not read as the first choice"):
            to_long(wide, moved, response="ranks")
