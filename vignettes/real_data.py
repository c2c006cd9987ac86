"""On real data, does the search find the highest maximum, and does the chosen model predict?

search    Ten models are each fitted from ten seeds, under alpha=0.1. A hit comes within 0.5
          of the highest objective that any search has reached.
fishing   BIC's choice of the number of experts for the fishing data, from ten seeds.
held-out  The log loss of the fit that `select_experts()` chooses, and of the mean of eight fits,
          on eight data sets, beside four classifiers from scikit-learn. A speaker or traveller
          is never on both sides of a split.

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
from sklearn.model_selection import GroupShuffleSplit, train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import common
from moestat.sklearn import SGMLMoEClassifier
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
# Whom each row belongs to. The vowel file has 66 consecutive rows from each speaker.
PEOPLE = {
    "Peterson and Barney": lambda data: data["speaker"],
    "Swissmetro": lambda data: data["ID"],
    "vowel": lambda data: np.arange(len(data)) // 66,
}
OURS = ["one fit", "eight fits"]
BASELINES = {
    "logistic": LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000),
    "random forest": RandomForestClassifier(300, random_state=0),
    "boosting": HistGradientBoostingClassifier(early_stopping=True, random_state=0),
    "MLP": MLPClassifier(alpha=0.1, max_iter=300, random_state=0),
}


def split_rows(name: str, data: pd.DataFrame, split: int) -> list[np.ndarray]:
    """The rows to fit and the rows to hold out: 35% of the people, or else of each class."""
    if name in PEOPLE:
        splitter = GroupShuffleSplit(1, test_size=0.35, random_state=split)
        return list(next(splitter.split(data, groups=PEOPLE[name](data))))
    classes = data[CASES[name].response]
    return train_test_split(
        np.arange(len(data)), test_size=0.35, random_state=split, stratify=classes
    )


def held_out(folder: Path, split: int, name: str) -> dict:
    """Each method's log loss on one split, with its time and its warnings."""
    case = CASES[name]
    data = case.frame(folder)
    x, y = np.asarray(case.model(data).exog)[:, 1:], data[case.response].to_numpy()
    (train, test), row = split_rows(name, data, split), {}

    def score(method: str, classifier) -> None:
        _, cost = common.timed(partial(classifier.fit, x[train], y[train]))
        row[method] = log_loss(y[test], classifier.predict_proba(x[test]))
        row.update({f"{method}: {key}": value for key, value in cost.items()})

    score("one fit", single := SGMLMoEClassifier("auto"))
    # This is SGMLMoEClassifier("auto", n_fits=8), without making the same selection again.
    score("eight fits", SGMLMoEClassifier(single.n_experts_, n_fits=8))
    row["eight fits: CPU seconds"] += row["one fit: CPU seconds"]
    for method, baseline in BASELINES.items():
        score(method, make_pipeline(StandardScaler(), baseline))
    return row | {"experts": single.n_experts_}


def prediction_study(names: list[str], splits: int, options) -> None:
    tasks = common.grid(split=range(splits), data=names)
    runs = common.recorded(partial(held_out, options.data), tasks, options, "real_held_out")
    losses = runs[[*OURS, *BASELINES]]
    table = losses.groupby("data", sort=False).mean()
    logs = np.log(table.div(table["logistic"], axis=0))
    table.loc["geometric mean against logistic"] = np.exp(logs.mean())
    table.loc["the same without vowel"] = np.exp(logs.drop("vowel", errors="ignore").mean())
    table.loc["CPU seconds"] = [runs[f"{method}: CPU seconds"].mean() for method in losses]
    experts = runs["experts"].groupby("data").agg(lambda k: f"{k.min():.0f} to {k.max():.0f}")
    common.save_table(table.round(3).assign(experts=experts), options.out, "real_held_out")
    for method in OURS:
        print(f"Warnings from {method}: {runs[f'{method}: warnings'].value_counts().to_dict()}")

    figure, (ax,) = common.panels(1, legends_below=True)
    each = losses.drop(columns="logistic").div(losses["logistic"], axis=0)
    for shift, method in zip(np.linspace(-0.32, 0.32, each.shape[1]), each, strict=True):
        places = [names.index(name) + shift for _, name in each.index]
        ax.plot(each[method], places, "o" if method in OURS else ".", label=method, alpha=0.8)
    ax.axvline(1, color="0.4", linewidth=1)
    ax.set_yticks(range(len(names)), names)
    ax.set_yticks(np.arange(len(names) - 1) + 0.5, minor=True)
    ax.tick_params(axis="y", which="both", length=0)
    ax.grid(axis="y", which="minor", color="0.9")
    ax.set(xlabel="held-out log loss over logistic regression's", ylim=(len(names) - 0.5, -0.5))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    common.save_figure(figure, options.out, "real_held_out")


def searched(folder: Path, name: str, experts: int, seed: int) -> dict:
    model = CASES[name].model(CASES[name].frame(folder), experts)
    res, row = common.timed(partial(model.fit, alpha=0.1, rng=seed))
    objective, reached = res.mle_retvals["history"][-1], res.mle_retvals["n_reached"]
    return row | {"objective": objective, "reached": reached}


def search_study(cases: list[tuple[str, int]], seeds: int, options) -> None:
    tasks = [(*case, seed) for case in cases for seed in range(200, 200 + seeds)]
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
    parser.add_argument("--splits", type=int, default=5, help="of each data set (default: 5)")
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
        prediction_study(names, 1 if options.quick else options.splits, options)


if __name__ == "__main__":
    main()
