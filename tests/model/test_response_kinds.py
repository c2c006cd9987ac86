"""A new kind of response needs one class and one entry."""

import numpy as np
import pandas as pd

from moestat import SGMLMoE
from moestat._api.handle import wrap
from moestat._data.long_form import Keys
from moestat._formula.request import from_formulas
from moestat._model.prepare import prepare
from moestat._model.responses import KINDS
from moestat._model.responses.choices import ChoiceResponse
from moestat._model.spec import Options
from tests.support import assert_same_fit


class Rejections(ChoiceResponse):
    """Every alternative is marked, except the chosen one."""

    def __init__(self, expression, columns, case_map):
        super().__init__(expression, {expression.code: ~columns[expression.code]}, case_map)


def test_a_new_kind_fits_and_reads_new_rows(monkeypatch):
    monkeypatch.setitem(KINDS, "rejections", Rejections)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"case": np.arange(1800) // 3, "x": rng.normal(size=1800)})
    data["id"] = data["case"] // 10
    utility = np.where(data["id"] % 2, 2, -1) * data["x"] + rng.gumbel(size=1800)
    data["chosen"] = utility == utility.groupby(data["case"]).transform("max")
    data["rejected"] = ~data["chosen"]

    options = Options(None, "drop", None, None, "id", None, None, keys=Keys(("case",), None, None))
    request = from_formulas("rejected ~ 0 + x", "~ 1", data, {})
    res = wrap(prepare(request, 2, options, "rejections")).fit()
    plain = SGMLMoE.from_choices("chosen ~ 0 + x", data, 2, case="case", groups="id").fit()
    assert_same_fit(res, plain)
    pd.testing.assert_frame_equal(res.predict(data, "posterior"), plain.predict(data, "posterior"))
