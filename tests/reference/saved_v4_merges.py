"""Write saved_v4_merges.pkl: what format 4 adds for merges by likelihood, with its numbers.

The file must load for ever, so never write it again.
"""

import pickle
import warnings
from pathlib import Path

import moestat
from tests.reference.saved import numbers, table

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    model = moestat.SGMLMoE.from_formula("y ~ x", table(), 3, gate="~ z", groups="id")
    objects = [model.fit(alpha="firm").dendrogram(merge="likelihood"), model.select_experts()]
    saved = [(pickle.dumps(each, 4), numbers(each)) for each in objects]
    Path(__file__).with_suffix(".pkl").write_bytes(pickle.dumps(saved, 4))
