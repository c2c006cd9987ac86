"""Which criterion finds the true number of experts from one over-fitted model?

First the paper's study: its two-expert truth, fitted with four, as N grows. Then six
truths with one to five experts, at N = 5,000, each fitted with two to spare and at least
four. Every sample is fitted twice: as in the paper, by 100 plain MM steps from near the
truth, and as a user must, by the default fit from the data.

DSC, scaled DSC, AIC, BIC and ICL are read off the paper's merge path, with no refit.
"refitted" is the default of `select_experts`. The six truths also test the search: does
the default fit at the true K, and the selected model, reach the maximum?
"""

from functools import partial

import numpy as np
import pandas as pd

import common
from moestat import MixingMeasure, SGMLMoE, SGMLMoEResults, Study, run_study, simulate

CRITERIA = {"dsc": "DSC", "dsc_scaled": "DSC scaled", "aic": "AIC", "bic": "BIC", "icl": "ICL"}
STARTS = ["near the truth", "from the data"]
PAPER = common.SCENARIOS["paper"]


def overfits(model: SGMLMoE, truth: MixingMeasure, rng) -> dict[str, SGMLMoEResults]:
    start = common.near_truth(truth, model.n_experts, 0.5, rng)
    fits = model.fit(start, accelerate=False, alpha=0, maxiter=100), model.fit()
    return dict(zip(STARTS, fits, strict=True))


def experiment(truth: MixingMeasure, nobs: int, rng: np.random.Generator) -> dict[str, float]:
    data, found = simulate(truth, nobs, rng), {}
    model = common.model_of(data, max(truth.n_experts + 2, 4))
    for start, res in overfits(model, truth, rng).items():
        path, selection = res.dsc_path(), res.select_experts()
        found |= {f"{start}/{name}": path[key].idxmin() for key, name in CRITERIA.items()}
        found[f"{start}/refitted"] = selection.n_experts

    exact = common.model_of(data, truth.n_experts)
    direct = exact.fit().llf
    found["search/fit"] = direct > exact.fit(truth).llf - 0.5
    if selection.n_experts != truth.n_experts:
        direct = common.model_of(data, selection.n_experts).fit().llf
    found["search/selected"] = selection.results.llf > direct - 0.5
    return found


def by_replication(study: Study) -> pd.DataFrame:
    wide = study.frame.pivot(index=["nobs", "replication"], columns="metric", values="value")
    wide = wide[study.frame["metric"].unique()]
    return wide.set_axis(wide.columns.str.split("/", expand=True), axis=1)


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


def papers_study(sizes: np.ndarray, repeats: int, options) -> None:
    study = run_study(partial(experiment, PAPER), sizes, repeats, n_jobs=options.jobs)
    choices = by_replication(study)[STARTS]
    figure, axes = common.panels(2)
    for ax, start in zip(axes, STARTS, strict=True):
        draw_counts(ax, choices[start], PAPER.n_experts)
        ax.set_title(f"started {start}: right choices of {repeats}")
    common.save_figure(figure, options.out, "choosing_paper")
    tables = {
        "share correct": (choices == PAPER.n_experts).groupby("nobs").mean(),
        "mean K": choices.groupby("nobs").mean(),
    }
    common.save_table(pd.concat(tables).T.round(2), options.out, "choosing_paper")


def merge_paths(nobs: int, out) -> None:
    rng = np.random.default_rng(1)
    with common.overfitting_on_purpose():
        fits = overfits(common.model_of(simulate(PAPER, nobs, rng), 4), PAPER, rng)
    figure, axes = common.panels(2)
    for ax, (start, res) in zip(axes, fits.items(), strict=True):
        res.dendrogram().plot_path("gate.x1", "1.x1", truth=PAPER, ax=ax)
        ax.set(title=f"started {start}", xlabel="slope in the gate", ylabel="slope in the expert")
    common.save_figure(figure, out, "choosing_merge_path")


def all_scenarios(names: list[str], nobs: int, repeats: int, options) -> None:
    right, reached = {}, {}
    for name in names:
        truth = common.SCENARIOS[name]
        study = run_study(partial(experiment, truth), [nobs], repeats, n_jobs=options.jobs)
        found = by_replication(study)
        right[name] = (found[STARTS] == truth.n_experts).sum()
        reached[name] = found["search"].sum().astype(int)
    print(f"\nCounts out of {repeats} samples of {nobs:,} rows:")
    common.save_table(pd.DataFrame(right), options.out, "choosing_scenarios")
    common.save_table(pd.DataFrame(reached), options.out, "choosing_search")


def main() -> None:
    options = common.parser(__doc__).parse_args()
    if options.quick:
        papers_study(np.array([100, 300]), 1, options)
        merge_paths(300, options.out)
        all_scenarios(["zigzag"], 300, 1, options)
    else:
        papers_study(np.logspace(2, 4, 5), 20, options)
        merge_paths(10_000, options.out)
        all_scenarios(list(common.SCENARIOS), 5000, 20, options)


if __name__ == "__main__":
    main()
