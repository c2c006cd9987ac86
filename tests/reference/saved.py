"""Write saved_v<format>_all.pkl: every kind of object, with what it said of itself.

Run it once for each format, at the commit that introduces it. The file must load for
ever, so never write it again.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import moestat


def table(n=240):
    """No random numbers, whose streams may change between releases of NumPy."""
    i = np.arange(n)
    x, z = np.sin(1.7 * i), np.cos(2.3 * (i // 4))
    score = 2 * np.sign(z + np.sin(5.1 * (i // 4))) * x + 2 * np.sin(11.3 * i**1.1)
    return pd.DataFrame(
        {"x": x, "z": z, "g": np.array(list("pqr"))[i % 3], "id": i // 4, "n": 1 + i % 2}
    ).assign(y=np.array(["no", "maybe", "yes"])[np.digitize(score, [-0.7, 0.7])])


def numbers(value):
    """What an object can tell, as one flat list."""
    if isinstance(value, moestat.SGMLMoE):
        parts = [value.loglikeobs(np.linspace(0, 1, len(value.param_names))), value.exog]
    elif isinstance(value, moestat.SGMLMoEResults):
        parts = [value.params, value.bse, value.shares, value.icl, value.alpha, value.converged]
        parts += [value.mle_retvals["history"], value.starts["objective"], value.predict(table())]
        if value.model.endog is not None:
            parts += [value.predict(), value.responsibilities, value.dsc_path()]
    elif isinstance(value, moestat.Selection):
        parts = [value.table[["llf", "bic", "icl", "height", "dsc"]], numbers(value.results)]
    elif isinstance(value, moestat.MixingMeasure):
        parts = [value.to_frame()]
    elif isinstance(value, moestat.Dendrogram):
        parts = [value.linkage, value.measure(1).to_frame()]
    elif isinstance(value, moestat.BootstrapResults):
        parts = [value.draws, value.shares, value.params, value.n_failed, value.n_penalised]
    elif isinstance(value, moestat.LikelihoodRatioTest):
        parts = [value.draws, value.statistic, value.pvalue, value.n_experts]
    elif isinstance(value, moestat.Study):
        parts = [value.table(), len(value.failures)]
    else:
        parts = [value.summary_frame()]
    return np.concatenate([np.asarray(part, dtype=float).ravel() for part in parts]).tolist()


def objects():
    data = table()
    model = moestat.SGMLMoE.from_formula(
        "y ~ center(x) + C(g, Sum)", data, 2, gate="~ z", groups="id", reference="yes"
    )
    res = model.fit(alpha=0.5, cov_type="cluster", cov_kwds={"groups": data["id"] // 2})
    exog = data[["x", "z"]].assign(const=1)
    arrays = moestat.SGMLMoE(data["y"], exog, 2, degree=2, freq_weights=data["n"]).fit()
    bare = model.fit(method="em", maxiter=3, cov_type="opg")
    bare.remove_data()
    return {
        "model": model,
        "results": res,
        "arrays": arrays,
        "without rows": bare,
        "same designs": moestat.SGMLMoE.from_formula("y ~ x", data, 2).fit(),
        "merged": res.merge_to(1, refit=False),
        "selection": res.select_experts(),
        "sweep": model.sweep([1, 2]),
        "measure": res.mixing_measure,
        "bare measure": moestat.MixingMeasure([[0, 1]], [[[0, 0], [1, 2]]]),
        "dendrogram": res.dendrogram(),
        "literal dendrogram": res.mixing_measure.dendrogram(),
        "margins": res.get_margeff(),
        "prediction": res.get_prediction(data[:3]),
        "bootstrap": model.fit(alpha=0.5).bootstrap(4),
        "lrtest": arrays.bootstrap_lrtest(2, n_starts=1),
        "study": moestat.run_study(lambda nobs, rng: {"error": 1 / nobs}, [10, 100], 2),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    saved = {name: (pickle.dumps(each, 4), numbers(each)) for name, each in objects().items()}
    Path(__file__).with_name(f"saved_v{sys.argv[1]}_all.pkl").write_bytes(pickle.dumps(saved, 4))
