"""Write saved_v2_shrunk.pkl: fits with alpha="evidence", with what each said of itself.

It was run with the release that wrote format 2. The file must load for ever: never remake it.
"""

import pickle
from pathlib import Path

import numpy as np

from moestat import SGMLMoE
from tests.support import choices, survey


def numbers(res):
    criteria = [res.info_criteria(name) for name in ("aic", "bic", "tic", "gbic")]
    return np.hstack([res.params, res.bse, res.log_evidence, res.penalties, *criteria]).tolist()


def models():
    return {
        "ordinary": SGMLMoE.from_formula(
            "y ~ x + I(x**2) + g", survey(200), 2, gate="~ z + I(z**2)"
        ),
        "choices": choices.model(
            choices.trips(60),
            "chosen ~ price + I(price**2) + time:age",
            by_alternative="~ time + income + I(income**2)",
            fixed={"price": -1},
        ),
    }


if __name__ == "__main__":
    fits = {name: model.fit(alpha="evidence") for name, model in models().items()}
    saved = {
        name: (pickle.dumps(res, 4), numbers(res), str(res.summary())) for name, res in fits.items()
    }
    Path(__file__).with_suffix(".pkl").write_bytes(pickle.dumps(saved, 4))
