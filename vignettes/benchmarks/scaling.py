"""Large data: one pass against its floor, a whole fit, and growth with the rows."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from moestat import simulate
from vignettes.benchmarks.timing import Row, peak_memory, random_truth, timed
from vignettes.common import model_of

TRUTH = random_truth(4, 4, 10)


def _floor_pass(x: np.ndarray, coefficients: np.ndarray, rows: int) -> None:
    """What no NumPy pass can avoid: the 15 free logits, their exp, and the score's product."""
    for start in range(0, x.shape[1], rows):
        block = x[:, start : start + rows]
        logits = coefficients @ block
        np.exp(logits, out=logits) @ block.T


def million_rows(quick: bool) -> Iterator[Row]:
    data = simulate(TRUTH, 1000 if quick else 10**6, rng=1)
    model = model_of(data, 4)
    x, coefficients = np.ascontiguousarray(model.exog.T), np.full((15, 11), 0.1)
    floors, passes = [], []
    with threadpool_limits(1):
        # Interleaved, so that both sides meet the same load. The floor gets its best block.
        for rows in [1024, 2048, 4096] * 4:
            floors.append(timed(partial(_floor_pass, x, coefficients, rows))[0])
            passes.append(timed(lambda: model.score(TRUTH))[0])
    floor, ours = min(floors), min(passes)
    detail = f"{1000 * ours:.0f} ms, llf {model.loglike(TRUTH):.1f}; floor {1000 * floor:.0f} ms"
    yield Row("value-and-score pass / floor, one thread", ours / floor, "<= 2.5", detail)

    seconds, res = timed(lambda: model_of(data, 4).fit())
    detail = f"{seconds:.1f} s, llf {res.llf:.1f}; from the truth {model.fit(TRUTH).llf:.1f}"
    yield Row("model and default fit, in floor passes", seconds / floor, "<= 300", detail)
    effects = timed(res.get_margeff)[0]
    detail = f"{effects:.1f} s; fit {seconds:.1f} s, llf {res.llf:.1f}"
    yield Row("marginal effects / default fit", effects / seconds, "<= 0.5", detail)
    peak, _ = peak_memory(lambda: model_of(data, 4).fit())
    detail = f"{peak / 1e6:.0f} MB; design {x.nbytes / 1e6:.0f} MB"
    yield Row("model and default fit, memory / design", peak / x.nbytes, "<= 3", detail)


def _analysis(data: pd.DataFrame) -> tuple[dict[str, float], float]:
    """The seconds of each stage, and the log-likelihood."""
    seconds, res = timed(lambda: model_of(data, 4).fit())
    stages = {
        "summary": lambda: str(res.summary()),
        "predict": lambda: res.predict(data),
        "marginal effects": res.get_margeff,
    }
    return {"fit": seconds} | {name: timed(stage)[0] for name, stage in stages.items()}, res.llf


def growth(quick: bool) -> Iterator[Row]:
    """One run gives time and memory, so the times include the gauge's small overhead."""
    measured = {}
    for nobs in (300, 3000) if quick else (10**5, 10**6, 10**7):
        peak, (times, llf) = peak_memory(partial(_analysis, simulate(TRUTH, nobs, rng=1)))
        measured[nobs] = times, peak, llf
    for (_, small), (nobs, (times, peak, llf)) in pairwise(measured.items()):
        each = ", ".join(f"{name} {small[0][name]:.2f} to {t:.2f}" for name, t in times.items())
        ratio = sum(times.values()) / sum(small[0].values())
        yield Row(f"time, up to {nobs:,} rows", ratio, "<= 11", f"{each} s; llf {llf:.1f}")
        detail = f"{small[1] / 1e6:.0f} to {peak / 1e6:.0f} MB"
        yield Row(f"memory, up to {nobs:,} rows", peak / small[1], "<= 11", detail)


def prediction(quick: bool) -> Iterator[Row]:
    """One fit predicts for ever more new rows."""
    res = model_of(simulate(TRUTH, 2000 if quick else 10**5, rng=1), 4).fit(TRUTH)
    measured = {}
    for nobs in (300, 3000) if quick else (10**5, 10**6, 10**7):
        job = partial(res.predict, simulate(TRUTH, nobs, rng=2))
        measured[nobs] = timed(job, 3)[0], peak_memory(job)[0]
    for (_, small), (nobs, (seconds, peak)) in pairwise(measured.items()):
        detail = f"{small[0]:.3f} to {seconds:.3f} s"
        yield Row(f"predict's time, up to {nobs:,} rows", seconds / small[0], "<= 11", detail)
        detail = f"{small[1] / 1e6:.0f} to {peak / 1e6:.0f} MB"
        yield Row(f"predict's memory, up to {nobs:,} rows", peak / small[1], "<= 11", detail)
