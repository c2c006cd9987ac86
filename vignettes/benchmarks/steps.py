"""The search's steps, several at once in single precision, against exact steps one by one."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from moestat._api.handle import unwrap
from moestat._fitting.search.explore import SearchSpace, explore
from moestat._fitting.search.settings import LONG_RUN, SHORT_RUN, Effort
from moestat._optimize.accelerated import approach
from moestat._optimize.objective import WEAK_RIDGE, Objective
from vignettes.benchmarks.earlier import DATA
from vignettes.benchmarks.timing import Row, timed
from vignettes.real_cases import CASES


def _exact(space: SearchSpace, runs: int) -> tuple[int, float]:
    rng = np.random.default_rng(0)
    starts = (space.starts.fresh(turn, rng) for turn in range(runs))
    done = [approach(space.objective, start.theta, 2 * SHORT_RUN) for start in starts]
    return sum(run.iterations for run in done), max(run.value for run in done)


def _raced(space: SearchSpace, runs: int) -> tuple[int, float]:
    log = explore(space, Effort(runs, np.inf, runs), np.random.default_rng(0))
    return log.passes, log.leaders[0].value


def search_steps(quick: bool) -> Iterator[Row]:
    for name, n_experts in [("BEPS", 3), ("Swissmetro panel", 5)]:
        if not (DATA / CASES[name].file).exists():
            print(f"Skipping {name}: set MOESTAT_DATA to a folder with {CASES[name].file}.")
            continue
        sample = unwrap(CASES[name].model(CASES[name].frame(DATA), n_experts)).data.sample
        space = SearchSpace(Objective(sample, n_experts, WEAK_RIDGE), LONG_RUN)
        sides = (timed(partial(side, space, 1 if quick else 32)) for side in (_exact, _raced))
        rates, tops = zip(*((steps / seconds, top) for seconds, (steps, top) in sides), strict=True)
        detail = "; raced ".join(
            f"{rate:.0f} a second, objective {top:.1f}"
            for rate, top in zip(rates, tops, strict=True)
        )
        measure = f"search steps / exact steps a second, {name}, K = {n_experts}"
        yield Row(measure, rates[1] / rates[0], ">= 2.5", detail)
