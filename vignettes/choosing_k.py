"""Which rule finds the true number of experts? Six truths have one to five of them.

small, large  Each criterion's choice in `model.select_experts()`, at N = 700 and 5,000.
cv            Cross-validation's choice at N = 5,000, and its time beside the default's.
likelihood    DSC on merges by likelihood, from one firm fit with seven experts, as N grows.
dendrogram    The merge paths of one over-fit, with no refit. The over-fit has two
              experts to spare and at least four. It is made as in the paper, by 100 plain MM
              steps from near the truth, and from the data, with and without the firm ridge.
              The last is also given to `res.select_experts()`, which refits each level.
search        Does the default fit at the true K get as high as a run from the truth?
paper         The paper's study: its two-expert truth, fitted with four, as N grows.
"""

from functools import partial

import numpy as np
import pandas as pd

import common
from common import SCENARIOS
from moestat import MixingMeasure, SGMLMoEResults, simulate, start_near

ON_MERGE_PATH = {"dsc": "DSC", "dsc_scaled": "DSC scaled", "aic": "AIC", "bic": "BIC", "icl": "ICL"}
CRITERIA = {"evidence": "evidence", "caic": "CAIC", "dsc_likelihood": "DSC-L"} | ON_MERGE_PATH
STARTS = ["near the truth", "from the data"]
PAPER = SCENARIOS["paper"]


def sampled(name: str, nobs: int, sample: int) -> tuple[pd.DataFrame, np.random.Generator]:
    """A sample that is the same in every part of the study, and a stream for its starts."""
    rng = np.random.default_rng([list(SCENARIOS).index(name), nobs, sample])
    return simulate(SCENARIOS[name], nobs, rng), rng


def overfit(data: pd.DataFrame, truth: MixingMeasure, how: str, rng) -> SGMLMoEResults:
    model = common.model_of(data, max(truth.n_experts + 2, 4))
    if how == "near the truth":
        start = start_near(truth, model.n_experts, rng)
        return model.fit(start, accelerate=False, alpha=0, maxiter=100)
    return model.fit(alpha="firm" if how == "firm" else "auto")


def merged(how: str, name: str, nobs: int, sample: int, refit: bool = False) -> dict:
    data, rng = sampled(name, nobs, sample)
    res, row = common.timed(partial(overfit, data, SCENARIOS[name], how, rng))
    with common.overfitting_on_purpose():
        path = res.dsc_path()
        row["DSC-L"] = res.dsc_path(merge="likelihood")["dsc"].idxmin()
        if refit:
            row["refitted"] = res.select_experts().n_experts
    return row | {label: path[key].idxmin() for key, label in ON_MERGE_PATH.items()}


def by_likelihood(name: str, nobs: int, sample: int) -> dict:
    model = common.model_of(sampled(name, nobs, sample)[0], 7)
    res, row = common.timed(partial(model.fit, alpha="firm", n_starts=2))
    paths = {"DSC": res.dsc_path(), "DSC-L": res.dsc_path(merge="likelihood")}
    row |= {label: path["dsc"].idxmin() for label, path in paths.items()}
    return row | {"DSC scaled": paths["DSC"]["dsc_scaled"].idxmin()}


def selected(name: str, nobs: int, sample: int) -> dict:
    selection, row = common.timed(common.model_of(sampled(name, nobs, sample)[0], 1).select_experts)
    return row | {label: selection.choices[key] for key, label in CRITERIA.items()}


def searched(name: str, nobs: int, sample: int) -> dict:
    truth = SCENARIOS[name]
    model = common.model_of(sampled(name, nobs, sample)[0], truth.n_experts)
    res, row = common.timed(model.fit)
    with common.overfitting_on_purpose():
        shortfall = model.fit(truth).llf - res.llf
    return row | {"shortfall": shortfall, "reached": res.mle_retvals["n_reached"]}


def tasks_of(names: list[str], nobs: int, samples: int) -> pd.MultiIndex:
    """The truths take turns, so that a study cut short is still balanced."""
    return common.grid(sample=range(samples), truth=names, nobs=[nobs]).reorder_levels([1, 2, 0])


def excess(runs: pd.DataFrame) -> pd.DataFrame:
    """Each rule's choice, less the true number of experts."""
    true = [SCENARIOS[name].n_experts for name in runs.index.get_level_values("truth")]
    return runs.filter([*CRITERIA.values(), "refitted"]).sub(true, axis=0)


def criteria_study(names: list[str], nobs: int, samples: int, options) -> None:
    tasks = tasks_of(names, nobs, samples)
    runs = common.recorded(selected, tasks, options, f"choosing_{nobs}")
    errors = excess(runs)
    table = (errors == 0).groupby("truth", sort=False).sum().T
    table["right, %"] = (100 * (errors == 0).mean()).round(1)
    table["too few"], table["too many"] = (errors < 0).sum(), (errors > 0).sum()
    print(f"\nRight choices in {samples} samples of {nobs:,} rows:")
    common.save_table(table, options.out, f"choosing_{nobs}")
    warned = runs["warnings"].value_counts().to_dict()
    print(f"{runs['CPU seconds'].mean():.1f} CPU seconds a sample. Warnings: {warned}")


def cross_validated(name: str, nobs: int, sample: int) -> dict:
    """The default selection is timed beside the first sample of each truth."""
    model = common.model_of(sampled(name, nobs, sample)[0], 1)
    selection, row = common.timed(partial(model.select_experts, "cv"))
    default = np.nan if sample else common.timed(model.select_experts)[1]["CPU seconds"]
    true = SCENARIOS[name].n_experts
    right = {label: selection.choices[key] == true for key, label in CRITERIA.items()}
    return row | right | {"CV": selection.n_experts == true, "times": row["CPU seconds"] / default}


def cross_validation_study(names: list[str], nobs: int, samples: int, options) -> None:
    runs = common.recorded(cross_validated, tasks_of(names, nobs, samples), options, "choosing_cv")
    rules = {"CV": "sum", "evidence": "sum", "BIC": "sum", "times": "mean"}
    common.save_table(
        runs.groupby("truth", sort=False).agg(rules).round(1), options.out, "choosing_cv"
    )


def dendrogram_study(names: list[str], nobs: int, samples: dict[str, int], options) -> None:
    tables = {}
    for how, count in samples.items():
        tasks = tasks_of(names, nobs, count)
        file = f"choosing_{how.replace(' ', '_')}"
        runs = common.recorded(
            partial(merged, how, refit=how == "from the data"), tasks, options, file
        )
        tables[f"{how}, of {count}"] = (excess(runs) == 0).groupby("truth", sort=False).sum().T
    common.save_table(pd.concat(tables), options.out, "choosing_dendrogram")


def likelihood_study(names: list[str], sizes: list[int], samples: int, options) -> None:
    """Every mixture at the first size, and `zigzag`, with fewer samples, at the others."""
    tasks = tasks_of(names, sizes[0], samples)
    for nobs in sizes[1:]:
        tasks = tasks.append(tasks_of(["zigzag"], nobs, 5))
    runs = common.recorded(by_likelihood, tasks, options, "choosing_likelihood")
    table = (excess(runs) == 0).groupby(["nobs", "truth"], sort=False).sum()
    common.save_table(table, options.out, "choosing_likelihood")


def search_study(names: list[str], nobs: int, samples: int, options) -> None:
    tasks = tasks_of(names, nobs, samples)
    runs = common.recorded(searched, tasks, options, "choosing_search")
    runs = runs.assign(hits=runs["shortfall"] < 0.5, replicated=runs["reached"] >= 3)
    rules = {"hits": "sum", "replicated": "sum", "shortfall": "max", "CPU seconds": "mean"}
    table = runs.groupby("truth", sort=False).agg(rules).round(2)
    common.save_table(table, options.out, "choosing_search")


def draw_counts(ax, choices: pd.DataFrame, truth: int) -> None:
    """A cell for each rule and sample size: how often it was right, and how it erred."""
    outcomes = choices == truth, choices < truth, choices > truth
    right, few, many = (outcome.groupby("nobs").sum().T for outcome in outcomes)
    wrong = few + many
    ax.imshow(wrong, cmap="Oranges", vmin=0, vmax=2 * max(wrong.max(axis=None), 2), aspect="auto")
    for (i, j), count in np.ndenumerate(right):
        errors = {"too few": few.iloc[i, j], "too many": many.iloc[i, j]}
        text = "".join(f"\n{n} {kind}" for kind, n in errors.items() if n)
        ax.text(j, i, f"{count}{text}", ha="center", va="center", fontsize="small")
    ax.set_xticks(range(right.shape[1]), [f"{nobs:,}" for nobs in right.columns])
    ax.set_yticks(range(len(right)), right.index)
    ax.set_xlabel("sample size")


def papers_study(sizes: list[int], samples: int, options) -> None:
    tasks = common.grid(how=STARTS, truth=["paper"], nobs=sizes, sample=range(samples))
    choices = common.recorded(merged, tasks, options, "choosing_paper").filter(
        ON_MERGE_PATH.values()
    )
    figure, axes = common.panels(2)
    for ax, start in zip(axes, STARTS, strict=True):
        draw_counts(ax, choices.loc[start], PAPER.n_experts)
        ax.set_title(f"started {start}: right choices of {samples}")
    common.save_figure(figure, options.out, "choosing_paper")


def merge_paths(nobs: int, out) -> None:
    rng = np.random.default_rng(1)
    data = simulate(PAPER, nobs, rng)
    titles = {start: f"started {start}" for start in STARTS} | {"firm": 'with alpha="firm"'}
    figure, axes = common.panels(3, 3)
    for ax, (how, title) in zip(axes, titles.items(), strict=True):
        with common.overfitting_on_purpose():
            tree = overfit(data, PAPER, how, rng).dendrogram()
        tree.plot_path("gate.x1", "1.x1", truth=PAPER, ax=ax)
        ax.set(title=title, xlabel="slope in the gate", ylabel="slope in the expert")
    for ax in axes[1:]:
        ax.get_legend().remove()
    common.save_figure(figure, out, "choosing_merge_path")


def main() -> None:
    parts = ["small", "large", "cv", "likelihood", "dendrogram", "search", "paper"]
    options = common.parser_of_parts(__doc__, parts).parse_args()
    names, small, large, sizes = list(SCENARIOS), 700, 5000, [100, 316, 1000, 3162, 10_000]
    many, few = 20, 3
    if options.quick:
        names, small, large, sizes, many, few = ["paper"], 100, 150, [100], 1, 1

    if "small" in options.parts:
        criteria_study(names, small, many, options)
    if "large" in options.parts:
        criteria_study(names, large, min(many, 12), options)
    if "cv" in options.parts:
        cross_validation_study(names, large, min(many, 6), options)
    mixtures = [name for name in names if name != "single"]
    if "likelihood" in options.parts:
        growing = [small] if options.quick else [1000, 5000, 10_000, 20_000]
        likelihood_study(mixtures, growing, many, options)
    if "dendrogram" in options.parts:
        samples = {"firm": many, "near the truth": many, "from the data": few}
        dendrogram_study(mixtures, large, samples, options)
    if "search" in options.parts:
        search_study(names, large, many, options)
    if "paper" in options.parts:
        papers_study(sizes, many, options)
        merge_paths(sizes[-1], options.out)


if __name__ == "__main__":
    main()
