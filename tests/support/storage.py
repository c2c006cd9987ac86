import io

import numpy as np
import pandas as pd
import patsy

from moestat import SGMLMoE


def people(n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "id": range(n)})
    data["y"] = 1 * (rng.logistic(size=n) < data["x"])
    data["name"] = "patient-" + data["id"].astype(str)
    return data.assign(town=rng.choice(list("pqr"), n))


def scripted(script, term="f(x)", **options):
    """A fit whose term uses what the script defines, and the script's variables."""
    scope = {"__name__": "__main__", "np": np, "pd": pd, "patsy": patsy, "frame": people()}
    exec(script, scope)
    return SGMLMoE.from_formula(f"y ~ {term}", people(), 1, eval_env=scope, **options).fit(), scope


def saved(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return file.getvalue()
