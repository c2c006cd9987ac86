"""The paper's real-data study: do two yeast proteins interact?

A pair's 20 features are the absolute differences between its proteins' amino-acid
compositions. Known interactions are the positives, and as many other pairs, drawn
uniformly, the negatives. One set of 5,000 pairs chooses K, from 1 to 8. Another
compares each K, the learnt penalty and five baselines by five-fold cross-validation.

The data are not part of moestat. Name a folder with two tab-separated files:

    proteins.tsv   columns protein, sequence
    pairs.tsv      columns protein_a, protein_b, interacts (1 or 0)

The manual's figures use the S. cerevisiae core set of the Database of Interacting
Proteins, which https://github.com/xal2019/DeepFE-PPI supplies with sequences. Its
positive pairs are the matching records of Protein_A.txt and Protein_B.txt. Only rows with
interacts = 1 are read. The script needs scikit-learn.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import metrics
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV, CalibrationDisplay
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.naive_bayes import GaussianNB
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import common
from moestat.sklearn import SGMLMoEClassifier

AMINO_ACIDS = "ACDEFGHIKLMNPQRSTVWY"
FOLDS = StratifiedKFold(5, shuffle=True, random_state=0)
BASELINES = {
    "naive Bayes": GaussianNB(),
    "random forest": RandomForestClassifier(random_state=0),
    "SVM": CalibratedClassifierCV(SVC(), cv=3, ensemble=False),
    "logistic regression": LogisticRegression(),
    "three-layer MLP": MLPClassifier((64, 64, 64), early_stopping=True, random_state=0),
}
PAPER_F1 = {
    **{f"K = {k}": f1 for k, f1 in enumerate([0.48, 0.66, 0.80, 0.80, 0.81, 0.83, 0.83, 0.83], 1)},
    **dict(zip(BASELINES, [0.72, 0.76, 0.76, 0.73, 0.77], strict=True)),
}


def read(folder: Path | None, name: str, columns: list[str]) -> pd.DataFrame:
    if folder is None or not (folder / name).is_file():
        problem = "Name the data's folder." if folder is None else f"{folder} has no {name}."
        sys.exit(f"{problem}\n\n{__doc__[__doc__.index('The data are not') :]}")
    table = pd.read_csv(folder / name, sep="\t")
    if not set(columns) <= set(table.columns):
        sys.exit(f"{folder / name} needs the tab-separated columns {', '.join(columns)}.")
    return table


def labelled_pairs(folder: Path | None, rng: np.random.Generator) -> pd.DataFrame:
    """Every interaction between two different proteins, and as many negatives, shuffled."""
    sequences = read(folder, "proteins.tsv", ["protein", "sequence"]).set_index("protein").sequence
    listed = read(folder, "pairs.tsv", ["protein_a", "protein_b", "interacts"])
    listed = listed.loc[listed["interacts"] == 1, ["protein_a", "protein_b"]].to_numpy()
    places = sequences.index.get_indexer(listed.ravel()).reshape(-1, 2)
    if (places < 0).any():
        sys.exit(f"pairs.tsv names {listed[places < 0][0]}, which proteins.tsv lacks.")

    # A protein paired with itself has features of 0, which would give its label away.
    interacts = np.zeros((len(sequences), len(sequences)), dtype=bool)
    interacts[places.min(axis=1), places.max(axis=1)] = True
    positives, others = np.argwhere(np.triu(interacts, 1)), np.argwhere(np.triu(~interacts, 1))
    first, second = np.vstack([positives, rng.choice(others, len(positives), replace=False)]).T

    counts = np.column_stack([sequences.str.count(acid) for acid in AMINO_ACIDS])
    composition = counts / counts.sum(axis=1, keepdims=True)
    features = np.abs(composition[first] - composition[second])
    pairs = pd.DataFrame(features, columns=[f"acid_{acid}" for acid in AMINO_ACIDS])
    return pairs.assign(y=interacts[first, second].astype(int)).sample(frac=1, random_state=rng)


def held_out_probabilities(classifiers: dict, pairs: pd.DataFrame, name: str, fold: int) -> dict:
    x, y = pairs.drop(columns="y").to_numpy(), pairs["y"].to_numpy()
    train, test = list(FOLDS.split(x, y))[fold]
    pipeline = make_pipeline(StandardScaler(), clone(classifiers[name]))
    with common.overfitting_on_purpose():
        pipeline.fit(x[train], y[train])
    row = {f"p{i}": p for i, p in enumerate(pipeline.predict_proba(x[test])[:, 1])}
    return row | {"experts": getattr(pipeline[-1], "n_experts_", np.nan)}


def scores(y: np.ndarray, p: np.ndarray) -> dict[str, float]:
    by_fold = [metrics.f1_score(y[test], p[test] > 0.5) for _, test in FOLDS.split(p, y)]
    return {
        "recall": metrics.recall_score(y, p > 0.5),
        "precision": metrics.precision_score(y, p > 0.5),
        "F1": metrics.f1_score(y, p > 0.5),
        "F1 sd over folds": np.std(by_fold, ddof=1),
        "log loss": metrics.log_loss(y, p),
        "Brier": metrics.brier_score_loss(y, p),
    }


def choose(pairs: pd.DataFrame, top: int, out: Path) -> None:
    with common.overfitting_on_purpose():
        selection = common.model_of(pairs, 1).select_experts(max_experts=top)
    print(selection.summary())
    figure, (left, right) = common.panels(2)
    selection.dendrogram.plot(ax=left)
    selection.plot(ax=right)
    common.save_figure(figure, out, "proteins_dendrogram")


def compare(pairs: pd.DataFrame, top: int, options) -> None:
    by_k = {f"K = {k}": SGMLMoEClassifier(k, n_starts=1) for k in range(1, top + 1)}
    papers = f"K = {min(3, top)}"
    shrunk = {
        f"{papers}, evidence": SGMLMoEClassifier(min(3, top), alpha="evidence", n_starts=1),
        "select_experts()": SGMLMoEClassifier("auto"),
    }
    classifiers = by_k | shrunk | BASELINES
    tasks = common.grid(method=list(classifiers), fold=range(FOLDS.n_splits))
    run = partial(held_out_probabilities, classifiers, pairs)
    runs = common.recorded(run, tasks, options, "proteins")
    print(f"select_experts() chose {runs.pop('experts')['select_experts()'].tolist()} experts.")

    y = pairs["y"].to_numpy()
    back = np.argsort(np.concatenate([test for _, test in FOLDS.split(y, y)]))
    held_out = {name: runs.loc[name].stack().dropna().to_numpy()[back] for name in classifiers}
    table = pd.DataFrame({name: scores(y, p) for name, p in held_out.items()}).T.round(3)
    table["paper's F1"] = pd.Series(PAPER_F1)
    common.save_table(table.loc[list(by_k)], options.out, "proteins_by_k")
    common.save_table(table.loc[[papers, *shrunk, *BASELINES]], options.out, "proteins_baselines")

    figure, (ax,) = common.panels(1, legends_below=True)
    for name in [papers, "select_experts()", *BASELINES]:
        CalibrationDisplay.from_predictions(
            y, held_out[name], n_bins=10, strategy="quantile", name=name, ax=ax, markersize=4
        )
    ax.set(xlabel="predicted probability, held out", ylabel="share that interact")
    ax.legend(fontsize="small")
    common.save_figure(figure, options.out, "proteins_calibration")


def main() -> None:
    parser = common.parser_of_parts(__doc__, ["choose", "compare"])
    parser.add_argument("folder", type=Path, nargs="?", help="holds proteins.tsv and pairs.tsv")
    options = parser.parse_args()
    pairs = labelled_pairs(options.folder, np.random.default_rng(0))
    size, top = (150, 2) if options.quick else (5000, 8)
    size = min(size, len(pairs) // 2)
    if "choose" in options.parts:
        choose(pairs.iloc[:size], top, options.out)
    if "compare" in options.parts:
        compare(pairs.iloc[size : 2 * size], top, options)


if __name__ == "__main__":
    main()
