"""Random formulas on random frames. MOESTAT_EXAMPLES=10000 runs more of them."""

import io
import os
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import moestat
from moestat import EffectWarning, InputError, SGMLMoE
from tests.support import quiet
from tests.support import random_models as random

EXAMPLES = int(os.environ.get("MOESTAT_EXAMPLES", "20"))


class Example:
    """``given`` is the user's untidy frame, and ``frame`` the plain rows that should be used."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        frame = random.random_frame(rng)
        gaps = rng.random(len(frame)) < rng.choice([0, 0.1])
        self.frame = frame[~gaps].reset_index(drop=True)
        pieces = random.random_pieces(self.frame, rng)
        self.n_experts = int(rng.integers(1, 4))
        self.terms, self.gate_terms = random.random_terms(pieces, rng), None
        self.experts = self.gate = random.PatsyDesign(self.terms, pieces, self.frame)
        if self.n_experts > 1 and rng.random() < 0.5:
            self.gate_terms = random.random_terms(pieces, rng)
            self.gate = random.PatsyDesign(self.gate_terms, pieces, self.frame)
        self.pieces = [*self.experts.pieces.values(), *self.gate.pieces.values()]
        self.variables = sorted({name for piece in self.pieces for name in piece.slopes})
        self.weighted = rng.random() < 0.3 and not any(
            piece.code.startswith(("bs", "center", "standardize")) for piece in self.pieces
        )

        given = frame.convert_dtypes() if rng.random() < 0.3 else frame
        if gaps.any():  # not in age, as np.where(flag, age, 0) rightly keeps some such rows
            holed = rng.choice(["y", *(name for name in self.variables if name != "age")])
            given = given.assign(**{holed: given[holed].mask(gaps)})
        indexes = [range(len(frame)), rng.integers(0, 9, len(frame)), frame["x"].map(str).values]
        self.given = given.set_axis(indexes[rng.integers(3)])
        self.used = self.given[~gaps]

    def model(self, order=1):
        """With ``order`` -1, the terms and the frame's columns are reversed."""
        return SGMLMoE.from_formula(
            "y ~ " + " + ".join(self.terms[::order]),
            self.given.iloc[:, ::order],
            self.n_experts,
            gate=self.gate_terms and "~ " + " + ".join(self.gate_terms[::order]),
            freq_weights="n" if self.weighted else None,
        )

    def is_singular(self):
        def singular(x):
            scaled = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
            return np.linalg.svd(scaled, compute_uv=False)[-1] < 1e-6

        return singular(self.experts.matrix) or singular(self.gate.matrix)

    def mean(self, values):
        return np.average(values, axis=0, weights=self.frame["n"] if self.weighted else None)

    def has_slope(self, name):
        return any(piece.slopes.get(name) for piece in self.pieces)

    def _designs(self, frame):
        x = self.experts.at(frame)
        return [x if self.gate is self.experts else self.gate.at(frame), x]

    def _settings(self, name):
        """One value for each level or step, the base first."""
        values = list(self.frame[name].sort_values().unique())
        own = [piece for piece in self.pieces if name in piece.slopes]
        if name in ("town", "grade", "flag"):
            base = next((piece.base for piece in own if piece.base), values[0])
            return [base, *(value for value in values if value != base)]
        knots = {float(piece.code.split(">= ")[1].split(",")[0].rstrip(")")) for piece in own}
        return sorted({values[0], *(min(v for v in values if v >= knot) for knot in knots)})

    def effects(self, measure, name, frame, at_mean):
        """The variable's rows of the table; NaN for an infinite slope."""

        def averaged(function, designs):
            if at_mean:
                return function(measure, *(self.mean(each)[None] for each in designs))[0]
            return self.mean(function(measure, *designs))

        if self.has_slope(name):
            changes = [design.derivative(frame, name) for design in (self.gate, self.experts)]
            if any((np.abs(change) > 1e50).any() for change in changes):
                return np.full((1, measure.experts.shape[1]), np.nan)
            return averaged(random.probability_slopes, self._designs(frame) + changes)[None]
        means = []
        for value in self._settings(name):
            column = pd.Series([value] * len(frame), dtype=frame[name].dtype)
            designs = self._designs(frame.assign(**{name: column}))
            means.append(averaged(lambda *a: random.probabilities(*a)[0], designs))
        return np.array(means[1:]) - means[0]


def check_designs(example, res):
    pairs = [(res.model.exog, res.mixing_measure.expert_columns, example.experts)]
    if example.n_experts > 1:
        pairs.append((res.model.exog_gate, res.mixing_measure.gate_columns, example.gate))
    for ours, names, theirs in pairs:
        assert list(names) == theirs.info.column_names
        scale = np.abs(theirs.matrix).max(axis=0)
        assert_allclose(ours / scale, theirs.matrix / scale, atol=1e-10)


def check_effects(example, res):
    """Gives back the options and the table."""
    frame, options = example.frame, {"at": example.rng.choice(["overall", "overall", "mean"])}
    sloping = [name for name in example.variables if example.has_slope(name)]
    if options["at"] == "mean":
        frame = frame.assign(**{name: example.mean(frame[name]) for name in sloping})
    elif sloping and example.rng.random() < 0.4:
        options["atexog"] = {sloping[0]: example.rng.choice(frame[sloping[0]])}
        frame = frame.assign(**options["atexog"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EffectWarning)
        table = res.get_margeff(**options).margeff
    said = " ".join(str(warning.message) for warning in caught)

    for name in example.variables:
        expected = example.effects(res.mixing_measure, name, frame, options["at"] == "mean")
        got = table[[label.split("[")[0] == name for label in table.index]].to_numpy()
        got, expected = (a[np.argsort(a[:, 0])] for a in (got, expected))
        least = 1e-7 / example.frame[name].std() if name in sloping else 1e-8
        assert_allclose(got, expected, 1e-5, least, err_msg=name)
        if np.isnan(expected).any():
            assert f"{name!r} has no marginal effect" in said
        elif name in sloping:
            jumps = any(f"{name} >=" in piece.code for piece in example.pieces)
            assert (f"{name!r} is its slope alone" in said) == jumps
    return options, table


def check_saving(example, res, options, table):
    file, bare = io.BytesIO(), example.rng.random() < 0.5
    res.save(file, remove_data=bare)
    loaded = moestat.load(io.BytesIO(file.getvalue()))
    assert loaded.params.equals(res.params)
    assert_allclose(loaded.predict(example.used), res.predict(), atol=1e-9)
    if not bare:
        assert loaded.predict().index.equals(example.used.index)
        pd.testing.assert_frame_equal(loaded.get_margeff(**options).margeff, table)


def check_reordering(example, res):
    assert_allclose(res.predict(example.used.iloc[::-1, ::-1])[::-1], res.predict(), atol=1e-9)
    model = example.model(order=-1)
    if sorted(model.param_names) == sorted(res.params.index):  # order can change patsy's coding
        for same in (res.params, res.mixing_measure):
            assert_allclose(model.loglike(same), res.llf, rtol=1e-8)


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_a_random_model_agrees_with_patsy_calculus_and_itself(seed):
    example = Example(seed)
    print(example.terms, example.gate_terms)
    with quiet():
        try:
            model = example.model()
        except InputError:
            assert example.is_singular()
            return
        res = model.fit(alpha=1.0, n_starts=1, maxiter=3)
        check_designs(example, res)
        check_saving(example, res, *check_effects(example, res))
        check_reordering(example, res)
