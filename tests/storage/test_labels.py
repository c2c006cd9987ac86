"""Any index or label comes back from a file."""

import collections
import datetime as dt
import enum
import fractions
import pickle
import uuid
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

from moestat import InputError, SGMLMoE
from moestat._storage import codec, pickles
from tests.support.storage import people, saved

ZONES = [
    dateutil.tz.tzoffset(None, 7200),
    # pandas 2 cannot read the zone files of dateutil 4.
    dateutil.tz.gettz("Europe/Paris" if int(pd.__version__.split(".")[0]) > 2 else "UTC+1"),
    dateutil.tz.tzutc(),
    dateutil.tz.tzlocal(),
    dt.timezone(dt.timedelta(hours=-3, minutes=-30)),
    dt.timezone(dt.timedelta(hours=5), "CET"),
    zoneinfo.ZoneInfo("America/New_York"),
]
DAYS = [pd.date_range("2020-03-27", periods=4, tz=zone) for zone in ZONES]
Pair = collections.namedtuple("Pair", "a b")


def objects(*labels):
    return pd.Index(labels, dtype=object, tupleize_cols=False)


@pytest.mark.parametrize(
    "labels",
    [
        *DAYS,
        DAYS[0].astype(object),
        objects(*DAYS[1].to_pydatetime()),
        pd.IntervalIndex.from_breaks(DAYS[0]),
        pd.CategoricalIndex(pd.IntervalIndex.from_breaks(DAYS[1])),
        pd.interval_range(0, 3, closed="both"),
        pd.period_range("2020", periods=3, freq="Q-NOV"),
        pd.to_timedelta([-1, 1, 10**15]),
        pd.Index([1, 2, 3], dtype="UInt8"),
        pd.Index(["a", "b"], dtype="string"),
        objects(*enum.Enum("Colour", "red green")),
        objects(*enum.StrEnum("Size", "small large")),
        objects(b"a", b"\xff"),
        objects((1, "a"), (2, "b")),
        objects(Pair(1, 2), Pair(3, 4)),
        objects(dt.time(1), dt.time(2)),
        objects(dt.date(1, 1, 1), dt.date(9999, 1, 1)),
        objects(uuid.UUID(int=1), uuid.UUID(int=2)),
        objects(fractions.Fraction(1, 3), fractions.Fraction(2, 3)),
    ],
)
def test_labels_come_back(labels):
    index = labels[np.arange(300) % len(labels)]
    data = people().assign(g=pd.Series(index, dtype=index.dtype)).set_axis(index)
    res = SGMLMoE.from_formula("y ~ x + C(g)", data, 1).fit()
    back = pickle.loads(saved(res))
    pd.testing.assert_frame_equal(back.predict(), res.predict())
    pd.testing.assert_frame_equal(back.predict(data), res.predict(data))


def test_a_label_whose_class_is_lost_becomes_text(monkeypatch):
    data = people().set_axis(objects(*enum.Enum("Colour", "red green")).repeat(150))
    content = saved(SGMLMoE.from_formula("y ~ x", data, 1).fit())
    monkeypatch.setattr(pickles, "PYTHON", "cpython 9.9")
    assert pickle.loads(content).predict().index[0] == "Colour.red"


def test_a_file_that_would_not_open_is_not_written(res, tmp_path, monkeypatch):
    monkeypatch.delitem(codec._BUILDERS, "tuple")
    with pytest.raises(InputError, match="would not open"):
        res.save(tmp_path / "res.pkl")
    assert not list(tmp_path.iterdir())
