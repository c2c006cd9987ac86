import numpy as np
import pandas as pd

from moestat import SGMLMoE


def people(n=240):
    rng = np.random.default_rng(3)
    return pd.DataFrame(
        {
            "y": rng.integers(0, 2, n),
            "x": rng.normal(size=n),
            "w": rng.normal(size=n),
            "age": rng.integers(18, 90, n),
            "pay": rng.integers(10**5, 10**6, n),
            "a": rng.integers(0, 2, n),
            "b": rng.integers(0, 2, n),
            "k": rng.integers(1, 5, n),
            "town": rng.choice(list("pqr"), n),
            "id": np.arange(n) // 3,
        }
    )


def model(terms, data=None, n_experts=1, **options):
    data = people() if data is None else data
    return SGMLMoE.from_formula(f"y ~ {terms}", data, n_experts, eval_env=1, **options)
