"""Measure every speed and memory ratio, each with both sides in this one run.

Run it from the project's root, on an otherwise idle machine:

    python -m vignettes.benchmarks

A full run needs about 20 minutes and 5 GB. The ratios of a quick run mean nothing.
"""

import os
import platform

import numpy as np
import pandas as pd

from vignettes import common
from vignettes.benchmarks import choices, earlier, large, peers, responses, scaling, solvers, steps

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in [
        peers.flexmix,
        peers.one_expert,
        solvers.optimisers,
        solvers.selection,
        steps.search_steps,
        earlier.baseline,
        earlier.baseline_rows,
        large.unknown_k,
        large.selection_growth,
        scaling.million_rows,
        scaling.growth,
        scaling.prediction,
        choices.electricity,
        choices.many_cases,
        responses.response_growth,
        peers.import_time,
    ]
}


def main() -> None:
    parser = common.parser(__doc__, jobs=False)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=BENCHMARKS)
    options = parser.parse_args()
    print(f"{platform.machine()}, {os.cpu_count()} cores, NumPy {np.__version__}")
    rows = []
    with common.overfitting_on_purpose():
        for name in options.only:
            for row in BENCHMARKS[name](options.quick):
                verdict = f" (target {row.target}, met: {row.met})" if row.target else ""
                print(f"{row.measure}: {row.value:.2f}{verdict}\n    {row.detail}", flush=True)
                rows.append(row._asdict() | {"value": round(row.value, 2), "met": row.met})
    options.out.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(options.out / "benchmarks.csv", index=False)


if __name__ == "__main__":
    main()
