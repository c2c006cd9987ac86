"""Data sets, and a slow by-the-book model that shares no code with the package."""

import json
import os
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy.special import log_softmax, logsumexp, softmax
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from moestat import MixingMeasure, MoestatWarning, SGMLMoE

ROOT = Path(__file__).parents[2]
REFERENCE = ROOT / "tests" / "reference"
SCENARIOS = {
    name: MixingMeasure(**arrays)
    for name, arrays in json.loads((ROOT / "vignettes" / "scenarios.json").read_text()).items()
}


def real_data(name):
    """A path in the folder of real data, which is not part of the project."""
    path = Path(os.environ.get("MOESTAT_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is not here; set MOESTAT_DATA to the folder that holds it")
    return path


@contextmanager
def quiet():
    """Ignore our own warnings. NumPy's stay errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MoestatWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def formula_of(truth):
    return "y ~ " + " + ".join(truth.expert_columns[1:])


def survey(n=1200, seed=0, repeats=1):
    """Two well-separated experts; `z` drives the gate and is constant within `id`."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n // repeats)
    second = (rng.random(len(z)) < 1 / (1 + np.exp(0.8 - 3 * z))).repeat(repeats)
    x, w, g = rng.normal(size=n), rng.uniform(1, 3, n), rng.choice(["p", "q", "r"], n)
    sign = np.where(second, -1, 1)
    logits = np.column_stack([0 * x, sign * 2 * x + 0.5 * (g == "q"), sign * (1 - x) + 0.3 * w - 1])
    y = np.array(["a", "b", "c"])[(logits + rng.gumbel(size=(n, 3))).argmax(axis=1)]
    ids = np.arange(n) // repeats
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": g, "z": z.repeat(repeats), "id": ids})


def fit(data, formula="y ~ x + w + g", n_experts=2, gate="~ z + x", **options):
    return SGMLMoE.from_formula(formula, data, n_experts, gate=gate, eval_env=1, **options).fit()


def assert_same_fit(first, second, rtol=1e-6):
    np.testing.assert_allclose(first.llf, second.llf, rtol=1e-10)
    np.testing.assert_allclose(first.params, second.params, rtol=rtol, atol=1e-7)
    np.testing.assert_allclose(first.bse, second.bse, rtol=rtol)


def jacobian(function, at, step=1e-5):
    """Central differences, with the parameters along the last axis."""
    at = np.asarray(at, dtype=float)
    columns = [
        (np.asarray(function(at + h)) - np.asarray(function(at - h))) / (2 * step)
        for h in step * np.eye(len(at))
    ]
    return np.stack(columns, axis=-1)


class Case:
    """A random model, data and parameter vector, with the textbook formulas."""

    def __init__(self, k, m, p, p_gate, seed, weighted=False, grouped=False, scale=0.7):
        rng, n = np.random.default_rng(seed), 90
        self.k, self.m, self.reference = k, m, int(rng.integers(m))
        self.groups = rng.permutation(np.arange(n) % 25) if grouped else np.arange(n)
        self.x = np.column_stack([np.ones(n), rng.normal(0.5, 1.5, (n, p))])
        self.z = np.column_stack([np.ones(n), rng.normal(size=(n, p_gate or 0))])[self.groups]
        if p_gate is None and not grouped:
            self.z = self.x
        self.y = rng.permutation(np.arange(n) % m)
        self.weights = rng.integers(1, 4, n).astype(float) if weighted else np.ones(n)
        self.grouped = grouped
        self.model = SGMLMoE(
            self.y,
            self.x,
            k,
            None if self.z is self.x else self.z,
            reference=self.reference,
            freq_weights=self.weights if weighted else None,
            groups=self.groups if grouped else None,
        )
        self.params = rng.normal(0, scale, len(self.model.param_names))

    def unpack(self, params):
        cut = (self.k - 1) * self.z.shape[1]
        gate = np.insert(params[:cut].reshape(self.k - 1, self.z.shape[1]), 0, 0, axis=0)
        experts = params[cut:].reshape(self.k, self.m - 1, -1)
        return gate, np.insert(experts, self.reference, 0, axis=1)

    def probabilities(self, params):
        gate, experts = self.unpack(params)
        logits = np.einsum("np,kmp->nkm", self.x, experts)
        return softmax(self.z @ gate.T, axis=1), softmax(logits, axis=2)

    def loglikeobs(self, params):
        gate, experts = self.unpack(params)
        values = []
        for group in np.unique(self.groups):
            rows = np.flatnonzero(self.groups == group)
            joint = log_softmax(gate @ self.z[rows[0]])
            for row in rows:
                power = self.weights[row] if self.grouped else 1
                joint = joint + power * log_softmax(experts @ self.x[row], axis=1)[:, self.y[row]]
            values.append(logsumexp(joint) * (1 if self.grouped else self.weights[rows[0]]))
        return np.array(values)

    def penalty(self, params, alpha):
        """The ridge as documented: on standardised columns, centred over experts or classes."""
        firsts = np.unique(self.groups, return_index=True)[1]
        gate_rows = (self.z[firsts], None) if self.grouped else (self.z, self.weights)
        total = 0.0
        designs = [gate_rows, (self.x, self.weights)]
        for block, (x, weights) in zip(self.unpack(params), designs, strict=True):
            mean = np.average(x, axis=0, weights=weights)
            standard = block * np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))
            standard[..., 0] = block @ mean
            total += ((standard - standard.mean(axis=-2, keepdims=True)) ** 2).sum()
        return alpha / 2 * total


def cases(**fixed):
    choices = {
        "k": st.integers(1, 4),
        "m": st.integers(2, 4),
        "p": st.integers(0, 3),
        "p_gate": st.none() | st.integers(0, 2),
        "seed": st.integers(0, 10**6),
        "weighted": st.booleans(),
        "grouped": st.booleans(),
    }
    return st.builds(Case, **(choices | {name: st.just(v) for name, v in fixed.items()}))
