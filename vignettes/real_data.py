"""On real data, does the search find the highest maximum, and does the chosen model predict?

search    Ten models are each fitted from ten seeds, under alpha=0.1. A hit comes within 0.5
          of the highest objective that any search has reached.
fishing   BIC's choice of the number of experts for the fishing data, from ten seeds.
held-out  The log loss of `model.select_experts()` on eight data sets, each split five
          times, beside four classifiers from scikit-learn.

The data are not part of moestat. Name their folder with --data. The manual's page on this
study lists the files and their sources. The script needs scikit-learn.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import common
from real_cases import BEST_KNOWN, CASES

PREDICTED = [
    "BEPS",
    "Peterson and Barney",
    "Swissmetro",
    "vehicle",
    "glass",
    "ionosphere",
    "vowel",
    "spam",
]
BASELINES = {
    "logistic": LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000),
    "random forest": RandomForestClassifier(300, random_state=0),
    "boosting": HistGradientBoostingClassifier(early_stopping=True, random_state=0),
    "MLP": MLPClassifier(alpha=0.1, max_iter=300, random_state=0),
}


def held_out(folder: Path, name: str, split: int, method: str) -> dict:
    case = CASES[name]
    data = case.frame(folder)
    y = data[case.response]
    train, test = train_test_split(
        np.arange(len(y)), test_size=0.35, random_state=split, stratify=y
    )
    if method == "moestat":
        selection, row = common.timed(case.model(data.iloc[train]).select_experts)
        predicted = selection.results.predict(data.iloc[test]).sort_index(axis=1)
        row["experts"] = selection.n_experts
    else:
        x = np.asarray(case.model(data).exog)[:, 1:]
        pipeline = make_pipeline(StandardScaler(), BASELINES[method])
        _, row = common.timed(partial(pipeline.fit, x[train], y.iloc[train]))
        predicted = pipeline.predict_proba(x[test])
    return row | {"log loss": log_loss(y.iloc[test], predicted)}


def prediction_study(names: list[str], splits: int, options) -> None:
    tasks = common.grid(data=names, split=range(splits), method=["moestat", *BASELINES])
    runs = common.recorded(partial(held_out, options.data), tasks, options, "real_held_out")
    losses = runs["log loss"].unstack("method", sort=False)
    table = losses.groupby("data", sort=False).mean()
    ratios = table.div(table["logistic"], axis=0)
    table.loc["geometric mean against logistic"] = np.exp(np.log(ratios).mean())
    table.loc["CPU seconds a fit"] = runs["CPU seconds"].groupby("method").mean()
    ours = runs.xs("moestat", level="method")
    experts = ours["experts"].groupby("data").agg(lambda k: f"{k.min():.0f} to {k.max():.0f}")
    common.save_table(table.round(3).assign(experts=experts), options.out, "real_held_out")
    print(f"Warnings from select_experts(): {ours['warnings'].value_counts().to_dict()}")

    figure, (ax,) = common.panels(1, legends_below=True)
    each = losses.div(losses.pop("logistic"), axis=0)
    for shift, method in zip(np.linspace(-0.27, 0.27, each.shape[1]), each, strict=True):
        places = [names.index(name) + shift for name, _ in each.index]
        ax.plot(each[method], places, "o" if method == "moestat" else ".", label=method, alpha=0.8)
    ax.axvline(1, color="0.4", linewidth=1)
    ax.set_yticks(range(len(names)), names)
    ax.set_yticks(np.arange(len(names) - 1) + 0.5, minor=True)
    ax.tick_params(axis="y", which="both", length=0)
    ax.grid(axis="y", which="minor", color="0.9")
    ax.set(xlabel="held-out log loss over logistic regression's", ylim=(len(names) - 0.5, -0.5))
    ax.legend(loc="lower right", fontsize="small")
    common.save_figure(figure, options.out, "real_held_out")


def searched(folder: Path, name: str, experts: int, seed: int) -> dict:
    model = CASES[name].model(CASES[name].frame(folder), experts)
    res, row = common.timed(partial(model.fit, alpha=0.1, rng=seed))
    objective, reached = res.mle_retvals["history"][-1], res.mle_retvals["n_reached"]
    return row | {"objective": objective, "reached": reached}


def search_study(cases: list[tuple[str, int]], seeds: int, options) -> None:
    tasks = [(*case, seed) for case in cases for seed in range(seeds)]
    tasks = pd.MultiIndex.from_tuples(tasks, names=["data", "experts", "seed"])
    runs = common.recorded(partial(searched, options.data), tasks, options, "real_search")
    runs["best known"] = [BEST_KNOWN[name, experts] for name, experts, _ in tasks]
    miss = runs["best known"] - runs["objective"]
    counts = pd.DataFrame({"hits": miss < 0.5, "replicated": runs["reached"] >= 3})
    counts["both"] = counts.all(axis=1)
    by_case = runs.join(counts).assign(miss=miss).groupby(["data", "experts"], sort=False)
    rules = {"best known": "first", "miss": "max", "CPU seconds": "mean"}
    table = by_case.agg(dict.fromkeys(counts, "sum") | rules).rename(columns={"miss": "worst miss"})
    common.save_table(table.round(2), options.out, "real_search")
    print(f"Of {len(runs)} fits: {counts.sum().to_dict()}")
    if miss.min() < -0.01:
        print(f"\nAbove the best known maximum:\n{runs.loc[miss < -0.01, 'objective']}")


def chosen_by_bic(folder: Path, name: str, seed: int) -> dict:
    model = CASES[name].model(CASES[name].frame(folder))
    selection, row = common.timed(partial(model.select_experts, "bic", rng=seed))
    return row | {"experts": selection.n_experts, "BIC": selection.results.bic}


def fishing_study(seeds: int, options) -> None:
    tasks = common.grid(data=["fishing"], seed=range(seeds))
    runs = common.recorded(partial(chosen_by_bic, options.data), tasks, options, "real_fishing")
    print(f"\n{runs.round(1)}")


def main() -> None:
    parser = common.parser_of_parts(__doc__, ["search", "fishing", "held-out"])
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="holds the data sets")
    options = parser.parse_args()
    cases, names = ([("fishing", 2)], ["glass"]) if options.quick else (list(BEST_KNOWN), PREDICTED)
    needs = {"search": [name for name, _ in cases], "fishing": ["fishing"], "held-out": names}
    for file in (CASES[name].file for part in options.parts for name in needs[part]):
        if options.data is None or not (options.data / file).is_file():
            problem = f"{options.data} has no {file}.\n\n" if options.data else ""
            sys.exit(problem + __doc__[__doc__.index("The data are not") :])

    if "search" in options.parts:
        search_study(cases, 1 if options.quick else 10, options)
    if "fishing" in options.parts:
        fishing_study(1 if options.quick else 10, options)
    if "held-out" in options.parts:
        prediction_study(names, 1 if options.quick else 5, options)


if __name__ == "__main__":
    main()
