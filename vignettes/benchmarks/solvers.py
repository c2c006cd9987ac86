"""The optimisers against each other, and selection against a sweep."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from moestat import simulate
from vignettes import first_order
from vignettes.benchmarks.timing import Row, timed
from vignettes.common import SCENARIOS, model_of

METHODS = {
    "accelerated MM": {},
    "plain MM": {"accelerate": False},
    "EM": {"method": "em"},
    "L-BFGS": {"method": "lbfgs"},
}


def optimisers(quick: bool) -> Iterator[Row]:
    """From one start, the time to come within 0.001 of the maximum."""
    model = model_of(simulate(SCENARIOS["paper"], 2000 if quick else 10_000, rng=1), 2)
    start = model.fit(n_starts=1, maxiter=0).params.to_numpy()
    goal, most = model.fit(start, alpha=0).llf - 0.001, 50 if quick else 10_000

    def first_arrival(history: np.ndarray) -> int:
        return int(np.argmax(history >= goal)) or len(history) - 1

    reached = {}
    for name, options in METHODS.items():
        fit = partial(model.fit, start, alpha=0, **options)
        steps = first_arrival(fit(maxiter=most).mle_retvals["history"])
        seconds, res = timed(partial(fit, maxiter=steps), 5 if steps < 100 else 2)
        reached[name] = seconds, steps, res.llf
    for name in first_order.STEP_SIZES:
        rate = first_order.tuned_rate(name, [(model, start)], most // 10)
        run = partial(first_order.ascend, model, start, name, rate)
        arrivals = (i for i, params in enumerate(run(most), 1) if model.loglike(params) >= goal)
        steps = next(arrivals, most)
        seconds, path = timed(partial(list, run(steps)))
        reached[f"{name} (step {rate})"] = seconds, steps, model.loglike(path[-1])

    def describe(seconds: float, steps: int, llf: float) -> str:
        return f"{seconds:.3f} s, {steps} steps, llf {llf:.3f}{'' if llf >= goal else ' (short)'}"

    ours = reached.pop("accelerated MM")
    for name, theirs in reached.items():
        target = ">= 50" if name == "plain MM" else ""
        detail = f"{describe(*theirs)}; accelerated {describe(*ours)}"
        yield Row(f"{name} time / accelerated MM", theirs[0] / ours[0], target, detail)


def selection(quick: bool) -> Iterator[Row]:
    top, nobs = (2, 200) if quick else (7, 2000)
    outcomes = []  # by data set and route: seconds, whether K was right, llf
    for truth in SCENARIOS.values():
        model = model_of(simulate(truth, nobs, rng=0), top)
        routes = partial(model.select_experts, "bic"), partial(model.sweep, range(1, top + 1))
        outcomes.append(
            [(s, c.n_experts == truth.n_experts, c.results.llf) for s, c in map(timed, routes)]
        )
        if quick:
            break
    once, swept = np.sum(outcomes, axis=0)
    detail = "; ".join(
        f"{name} {seconds:.1f} s, {right:.0f} of {len(outcomes)} right, summed llf {llf:.1f}"
        for name, (seconds, right, llf) in [("sweep", swept), ("select_experts", once)]
    )
    yield Row(f"sweep time / select_experts(), K to {top}", swept[0] / once[0], ">= 2", detail)
