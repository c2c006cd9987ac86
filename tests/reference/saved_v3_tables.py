"""Write saved_v3_tables.pkl: tables and frames, which pickle as ordinary Python objects.

It was written at commit 139c9de, with pandas 2.2, which cannot read the pickles of a later pandas.
The file must load for ever, so never write it again.
"""

import pickle
import warnings
from pathlib import Path

import moestat
from tests.reference.saved import table


def text(shown):
    return (shown.table() if hasattr(shown, "table") else shown).as_csv()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    res = moestat.SGMLMoE.from_formula("y ~ x", table(), 2, gate="~ z", groups="id").fit()
    price = f"{res.model.classes[1]}.x"
    objects = [res.summary(), res.table(), res.willingness_to_pay(price)]
    saved = [(pickle.dumps(shown, 4), text(shown)) for shown in objects]
    Path(__file__).with_suffix(".pkl").write_bytes(pickle.dumps(saved, 4))
