"""What each part of the search buys, measured by changing or removing it.

    python -m vignettes.benchmarks.ablation

On the seven hard real cases, each variant makes one search of a fixed, small amount of work. On
the simulated truths and a long panel it makes the whole default fit. Set MOESTAT_DATA to the
folder of real data.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd

from moestat import SGMLMoE, simulate
from moestat._api.handle import unwrap
from moestat._fitting.search import explore, multistart, settings
from moestat._fitting.search.starts import Starts
from moestat._optimize import batched_lbfgs
from moestat._optimize.objective import WEAK_RIDGE, Objective
from vignettes import common
from vignettes.benchmarks.earlier import DATA
from vignettes.real_cases import BEST_KNOWN, CASES

EASY = [("BEPS", 2), ("fishing", 2), ("Peterson and Barney", 2)]
FULL = settings.FULL._replace(work=2e8)


def _without(kinds: str, kind: str) -> list[tuple]:
    return [(Starts, kinds, [each for each in getattr(Starts, kinds) if each != kind])]


# For each variant, the (owner, attribute, value) that it changes.
ON_REAL_DATA = {
    "as it is": [],
    "no perturbations": [(settings, "FULL", FULL._replace(fresh_starts=FULL.runs))],
    "no run is dropped": [(settings, "FULL", FULL._replace(patience=1e9))],
    "a third of the patience": [(settings, "FULL", FULL._replace(patience=0.5))],
    "one scale for all parameters": [(batched_lbfgs, "_SCALE_RANGE", 1.0)],
    **{f"no {kind} starts": _without("FRESH", kind) for kind in dict.fromkeys(Starts.FRESH)},
    **{
        f"no {kind} perturbations": _without("PERTURBATIONS", kind)
        for kind in dict.fromkeys(Starts.PERTURBATIONS)
    },
}
ON_SIMULATIONS = {
    "as it is": [],
    "no trial": [(multistart, "_is_easy", lambda _: False)],
    "an impatient trial": [(settings, "TRIAL", settings.TRIAL._replace(patience=1.5))],
    "no restarts": [(explore, "redundant_expert", lambda *_: None)],
}


def long_panel(seed: int, people: int = 100) -> tuple[SGMLMoE, np.ndarray]:
    """Four kinds of people, three of them alike, with 500 or 1,000 choices each; and the truth."""
    truth = np.array([[0, 1, -1], [0.5, 1.3, -1], [0, 1, -0.6], [-1, 0, 1.0]])
    rng = np.random.default_rng(seed)
    kinds, ids = rng.choice(4, people), np.arange(people).repeat(500 * (1 + seed % 2))
    own, x = truth[kinds[ids]], rng.normal(size=(len(ids), 2))
    y = own[:, 0] + (own[:, 1:] * x).sum(axis=1) + rng.logistic(size=len(ids)) > 0
    data = pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "id": ids})
    model = SGMLMoE.from_formula("y ~ a + b", data, 4, groups="id", gate="~ 1")
    return model, np.r_[0, 0, 0, truth.ravel()]


def _real_shortfalls(seeds: range) -> Iterator[float]:
    for (name, n_experts), best in BEST_KNOWN.items():
        if (name, n_experts) not in EASY:
            sample = unwrap(CASES[name].model(CASES[name].frame(DATA), n_experts)).data.sample
            space = explore.SearchSpace(Objective(sample, n_experts, WEAK_RIDGE), 2000)
            for seed in seeds:
                log = explore.explore(space, settings.FULL, np.random.default_rng(seed))
                yield best - log.leaders[0].value


def _simulated_shortfalls(seeds: range) -> Iterator[float]:
    for seed in seeds:
        problems = [long_panel(seed, 40)]
        for truth in common.SCENARIOS.values():
            problems.append((common.model_of(simulate(truth, 5000, seed), truth.n_experts), truth))
        yield from (model.fit(truth).llf - model.fit().llf for model, truth in problems)


def _measured(variants: dict, shortfalls, seeds: range) -> Iterator[dict]:
    for name, changes in variants.items():
        with ExitStack() as stack, common.overfitting_on_purpose():
            for change in changes:
                stack.enter_context(patch.object(*change))
            start, found = time.process_time(), np.maximum(list(shortfalls(seeds)), 0)
        yield {
            "variant": name,
            "hits": f"{(found < 0.5).sum()} of {len(found)}",
            "typical shortfall": round(float(np.expm1(np.log1p(found).mean())), 1),
            "CPU seconds": round(time.process_time() - start),
        }


def main() -> None:
    parser = common.parser(__doc__, jobs=False)
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    rows = list(_measured(ON_SIMULATIONS, _simulated_shortfalls, range(options.seeds // 2)))
    common.save_table(pd.DataFrame(rows), options.out, "ablation_simulated")
    with patch.object(settings, "FULL", FULL):
        rows = list(_measured(ON_REAL_DATA, _real_shortfalls, range(options.seeds)))
    common.save_table(pd.DataFrame(rows), options.out, "ablation_real")


if __name__ == "__main__":
    main()
