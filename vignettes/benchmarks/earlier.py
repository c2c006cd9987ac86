"""Against an earlier commit: the same jobs, each side in a process of its own.

Set MOESTAT_BASELINE to a commit of this repository, and MOESTAT_DATA to the folder of real data.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from moestat import SGMLMoE, simulate
from vignettes.benchmarks import large
from vignettes.benchmarks.timing import Row, timed
from vignettes.common import SCENARIOS, electricity_model, model_of, overfitting_on_purpose
from vignettes.real_cases import BEST_KNOWN, CASES

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("MOESTAT_DATA", "data")).resolve()


def _fit_and_select(name: str) -> str:
    res = CASES[name].model(CASES[name].frame(DATA), 4).fit()
    chosen = res.select_experts().results
    objective = res.mle_retvals["history"][-1]
    return f"objective {objective:.1f}, chose {chosen.n_experts} with BIC {chosen.bic:.1f}"


def _real_cases() -> str:
    hits = []
    for (name, n_experts), best in BEST_KNOWN.items():
        model = CASES[name].model(CASES[name].frame(DATA), n_experts)
        fits = (model.fit(alpha=0.1, rng=seed) for seed in range(2))
        hits += [res.mle_retvals["history"][-1] > best - 0.5 for res in fits]
    return f"{sum(hits)} hits of {len(hits)}"


def _scenarios() -> str:
    total = sum(
        model_of(simulate(truth, 5000, rng=seed), truth.n_experts).fit().llf
        for truth in SCENARIOS.values()
        for seed in range(5)
    )
    return f"summed llf {total:.1f}"


def _samples() -> list[SGMLMoE]:
    sizes = [(700, 0), (700, 1), (5000, 2)]
    return [model_of(simulate(truth, *size), 1) for truth in SCENARIOS.values() for size in sizes]


def _select_each(models: list[SGMLMoE]) -> str:
    return "chose " + "".join(str(model.select_experts().n_experts) for model in models)


def _electricity() -> SGMLMoE:
    return electricity_model(pd.read_csv(DATA / "choice/electricity.csv"), 1)


def _spending_items() -> SGMLMoE:
    data = pd.read_csv(DATA / "gss_spending.csv")
    items = [name for name in data if name.startswith("nat")]
    long = data.melt(["id", "age", "educ", "sex"], items, "item", "answer")
    return SGMLMoE.from_formula("answer ~ 0 + item", long, groups="id", gate="~ age + educ + sex")


def _case(name: str) -> SGMLMoE:
    return CASES[name].model(CASES[name].frame(DATA))


def _select(model: SGMLMoE) -> str:
    selection = model.select_experts()
    table = selection.table
    return f"chose {selection.n_experts} of {len(table)}, lowest BIC {table['bic'].min():.1f}"


class Job(NamedTuple):
    """``run`` is timed, and is given what ``prepare`` returns, if there is one."""

    run: Callable[..., str]
    speedup: float  # how many times faster than commit 139c9de it should be
    prepare: Callable[[], object] | None = None

    def timed(self) -> tuple[float, str]:
        return timed(partial(self.run, self.prepare()) if self.prepare else self.run)


JOBS = {
    "shuttle, fit at 4 and select": Job(partial(_fit_and_select, "shuttle"), 3),
    "satellite, fit at 4 and select": Job(partial(_fit_and_select, "satellite"), 3),
    "ten real cases, two seeds": Job(_real_cases, 0.8),
    "six truths at the true K, five samples of 5,000": Job(_scenarios, 0.8),
    "six truths, select, three samples": Job(_select_each, 2.5, _samples),
    "Electricity, select": Job(_select, 1.5, _electricity),
    "spending items, select": Job(_select, 1.5, _spending_items),
    "Swissmetro panel, select": Job(_select, 2.5, partial(_case, "Swissmetro panel")),
    "spam, select": Job(_select, 2.5, partial(_case, "spam")),
    "panel of 80,000 people, fit with errors": Job(large.fit_panel, 1, large.panel),
    "panel of 80,000 people, select": Job(large.select_panel, 3, large.panel),
}


def _rows() -> dict[str, tuple[int, list[float]]]:
    """For each real case, the number of experts chosen and every row's log-likelihood."""
    models = {name: _case(name) for name in CASES if name not in ("shuttle", "satellite")}
    models |= {"Electricity": _electricity(), "spending items": _spending_items()}
    selections = {name: model.select_experts() for name, model in models.items()}
    return {name: (s.n_experts, s.table["llf"].tolist()) for name, s in selections.items()}


def _in_process(package: Path, job: str) -> Any:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [package, ROOT]))}
    command = [sys.executable, "-m", __name__, job]
    return json.loads(subprocess.check_output(command, cwd=package, env=environment))


def _on_both_sides(jobs: Iterable[str], quick: bool) -> Iterator[tuple[str, Any, Any]]:
    """Each job, with its outcome at the baseline and here."""
    commit = os.environ.get("MOESTAT_BASELINE")
    if quick or not commit or not DATA.exists():
        print("Skipping the baseline: it needs MOESTAT_BASELINE, MOESTAT_DATA and a full run.")
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "moestat"], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder)
        for job in jobs:
            yield job, _in_process(Path(folder), job), _in_process(ROOT, job)


def baseline(quick: bool) -> Iterator[Row]:
    for job, (theirs, old), (ours, new) in _on_both_sides(JOBS, quick):
        detail = f"{theirs:.1f} s, {old}; ours {ours:.1f} s, {new}"
        yield Row(
            f"baseline's time / ours, {job}", theirs / ours, f">= {JOBS[job].speedup}", detail
        )


def baseline_rows(quick: bool) -> Iterator[Row]:
    """The chosen row of each selection and those below it, but for one expert, which is convex."""
    for _, theirs, ours in _on_both_sides(["rows"], quick):
        gains = {
            f"{name} {k}": new - old
            for name, (chosen, llfs) in ours.items()
            for k, (new, old) in enumerate(zip(llfs, theirs[name][1], strict=False), 1)
            if 1 < k <= chosen
        }
        apart = ", ".join(f"{row}: {gain:+.1f}" for row, gain in gains.items() if abs(gain) > 0.5)
        share = sum(gain > -0.5 for gain in gains.values()) / len(gains)
        yield Row("rows as high as the baseline's", share, ">= 0.95", f"of {len(gains)}; {apart}")


if __name__ == "__main__":
    with overfitting_on_purpose():
        print(json.dumps(_rows() if sys.argv[1] == "rows" else JOBS[sys.argv[1]].timed()))
