"""Small data with each kind of response, and the same data written out as plain choices."""

import numpy as np
import pandas as pd
from scipy.special import gammaln, softmax

from moestat import SGMLMoE

KINDS = ["ranks", "best_worst", "counts"]
# Each expert's coefficients of price and quality, and its constants of a to d.
TRUTH = np.array([[-1.5, 0.5, 0, 0.5, -0.5, 0.2], [0.5, 1.5, 0, -0.5, 0.5, 0.0]])


def answers(kind, people=120, tasks=2, seed=0, trials=6, all_offered=False):
    """Long data in random order. Some cases lack an alternative, and some ranks are partial."""
    rng = np.random.default_rng(seed)
    n = people * tasks
    person, z = np.arange(n) // tasks, rng.normal(size=people)
    own = TRUTH[(z + rng.logistic(size=people) > 0.5).astype(int)[person]]
    price, quality = rng.normal(size=(2, n, 4))
    offered = (rng.random((n, 4)) < 0.8) | (np.arange(4) % 2 == 1) | all_offered
    utility = np.where(offered, own[:, :1] * price + own[:, 1:2] * quality + own[:, 2:], -np.inf)
    ranks = np.argsort(np.argsort(-utility - rng.gumbel(size=(n, 4))), axis=1) + 1
    if kind == "ranks":
        y = np.where(ranks <= rng.integers(1, 5, size=(n, 1)), ranks, np.nan)
    elif kind == "best_worst":
        dislike = np.where(offered & (ranks > 1), rng.gumbel(size=(n, 4)) - utility, -np.inf)
        y = (ranks == 1) * 1 - (dislike == dislike.max(axis=1, keepdims=True))
    else:
        y = rng.multinomial(rng.integers(1, trials + 1, n), softmax(utility, axis=1))
    by_case = {"case": np.arange(n), "person": person, "z": z[person]}
    by_case |= {"n": rng.integers(1, 4, n), "w": rng.uniform(0.5, 2, people)[person]}
    data = pd.DataFrame({name: each.repeat(4) for name, each in by_case.items()})
    data = data.assign(item=list("abcd") * n, price=price.ravel(), quality=quality.ravel())
    data = data.assign(y=y.ravel(), sign=1)[offered.ravel()]
    return data.sample(frac=1, random_state=seed)


def written_out(kind, data):
    """A plain case for each stage. ``sign`` is -1 in the choice of the worst."""
    parts = []

    def add(rows, stage, chosen):
        parts.append(rows.assign(stage=stage, chosen=chosen))

    def in_cases_with(rows, mask):
        return rows[rows["case"].isin(data.loc[mask, "case"])]

    if kind == "ranks":
        for rank in range(1, 5):
            rows = in_cases_with(data[~(data["y"] < rank)], data["y"] == rank)
            add(rows, rank, rows["y"] == rank)
    elif kind == "best_worst":
        add(data, 0, data["y"] == 1)
        rest = data[data["y"] < 1]
        add(rest.assign(sign=-1), 1, rest["y"] == -1)
    else:
        for j, item in enumerate("abcd"):
            for trial in range(data["y"].max()):
                rows = in_cases_with(data, (data["item"] == item) & (data["y"] > trial))
                add(rows, 100 * j + trial, rows["item"] == item)
    plain = pd.concat(parts, ignore_index=True)
    signed = {name: plain[name] * plain["sign"] for name in ("price", "quality")}
    return plain.assign(**signed, **{m: (plain["item"] == m) * plain["sign"] for m in "bcd"})


def log_coefficients(data):
    """Each case's multinomial coefficient."""
    counts = data.groupby("case")["y"]
    return gammaln(counts.sum() + 1) - counts.apply(lambda y: gammaln(y + 1).sum())


def model_of(kind, data, n_experts=2, **options):
    options = {"case": "case", "alternative": "item", "gate": "~ z"} | options
    return SGMLMoE.from_choices("y ~ price + quality", data, n_experts, response=kind, **options)


def plain_model_of(kind, data, n_experts=2, **options):
    """Its parameters are those of `model_of`, in the same order."""
    options = {"groups": "case", "gate": "~ z"} | options
    formula = "chosen ~ 0 + price + quality + b + c + d"
    plain = written_out(kind, data)
    return SGMLMoE.from_choices(formula, plain, n_experts, case=["case", "stage"], **options)
