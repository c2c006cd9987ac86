"""Random frames and formulas, and their marginal effects by patsy and the chain rule."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy.interpolate import BSpline
from scipy.special import softmax


class Piece(NamedTuple):
    """A factor of a formula. A slope takes the frame to work on, and the fitting frame."""

    code: str
    slopes: dict[str, Callable | None]  # by variable; None for levels or steps
    base: str | None = None


def _spline_slope(name, df, degree):
    def slope(at, fitted):
        inner = np.linspace(0, 1, df - degree + 2)[1:-1]
        ends = np.repeat([fitted[name].min(), fitted[name].max()], degree + 1)
        knots = np.sort([*ends, *np.quantile(fitted[name], inner)])
        return BSpline(knots, np.eye(df + 1), degree)(at[name], nu=1)[:, 1:]

    return slope


def _numeric_pieces(frame, rng):
    def of(name, code, slope):
        return Piece(code.replace("#", name), {name: lambda at, _: slope(at[name])})

    pieces = []
    for name in ("x", "income", "age", "visits"):
        values = np.unique(frame[name])
        spread = float(f"{frame[name].std():.2g}")
        knot = float(rng.choice(values[1:-1] if rng.random() < 0.5 else values[1:] - spread / 99))
        knot = float(np.clip(knot, values[1], values[-2]))
        pieces += [
            of(name, "#", np.ones_like),
            of(name, "center(#)", np.ones_like),
            Piece(f"standardize({name})", {name: lambda _, d, n=name: 1 / d[n].std(ddof=0)}),
            of(name, "I(# ** 2)", lambda v: 2 * v),
            of(name, "np.arcsinh(#)", lambda v: 1 / np.hypot(1, v)),
            of(name, f"np.sin(# / {spread})", lambda v, s=spread: np.cos(v / s) / s),
            of(name, f"np.maximum(#, {knot})", lambda v, k=knot: np.heaviside(v - k, 0.5)),
            of(name, f"I(# * (# >= {knot}))", lambda v, k=knot: 1.0 * (v >= k)),
            Piece(f"I({name} >= {knot})", {name: None}),
            Piece(f"np.where({name} >= {knot}, 1, 0)", {name: None}),
        ]
    for name in ("income", "age", "visits"):
        pieces += [
            of(name, "np.log1p(#)", lambda v: 1 / (1 + v)),
            of(name, "np.log(# + 0.01)", lambda v: 1 / (v + 0.01)),
            of(name, "np.sqrt(#)", lambda v: 0.5 / np.sqrt(v)),
            of(name, "I(# ** 1.5)", lambda v: 1.5 * np.sqrt(v)),
        ]
    return [
        *pieces,
        Piece("bs(x, df=4)", {"x": _spline_slope("x", 4, 3)}),
        Piece("bs(age, df=3, degree=2)", {"age": _spline_slope("age", 3, 2)}),
        Piece("I(x * visits)", {"x": lambda d, _: d["visits"], "visits": lambda d, _: d["x"]}),
        Piece(
            "I(income / age)",
            {"income": lambda d, _: 1 / d["age"], "age": lambda d, _: -d["income"] / d["age"] ** 2},
        ),
        Piece("np.where(flag, age, 0)", {"age": lambda d, _: 1.0 * d["flag"], "flag": None}),
    ]


_FACTORS = [
    Piece("town", {"town": None}),
    Piece("C(town, Treatment('r'))", {"town": None}, "r"),
    Piece("C(town, Sum)", {"town": None}),
    Piece("C(town, levels=['q', 'r', 'p'])", {"town": None}, "q"),
    Piece("grade", {"grade": None}),
    Piece("C(grade, Poly)", {"grade": None}),
    Piece("C(grade, Treatment('mid'))", {"grade": None}, "mid"),
    Piece("flag", {"flag": None}),
    Piece("C(flag)", {"flag": None}),
]


def random_frame(rng):
    n = int(rng.integers(50, 80))

    def each_of(labels):
        return rng.permutation(np.resize(labels, n))

    return pd.DataFrame(
        {
            "y": each_of([["no", "yes"], ["a", "b", "c"], [3, 1, 2]][rng.integers(3)]),
            "x": rng.normal(rng.choice([0, 3]), 1, n) * 10.0 ** rng.integers(-3, 4),
            "income": rng.lognormal(rng.choice([0, 10]), 1.5, n) * (rng.random(n) > 0.15),
            "age": rng.integers(18, 90, n),
            "visits": each_of([0, 0, 1, 1, 2, 3, 4, 7]),
            "flag": each_of([False, True]),
            "town": pd.Series(each_of(["p", "q", "r"]), dtype=object),
            "grade": pd.Categorical(each_of(["low", "mid", "high"]), ["low", "mid", "high"]),
            "n": rng.integers(1, 4, n),
        }
    )


def random_pieces(frame, rng):
    """A few, with one coding at most of each factor."""
    numeric = _numeric_pieces(frame, rng)
    chosen = [numeric[i] for i in rng.choice(len(numeric), rng.integers(1, 4), replace=False)]
    factors = [_FACTORS[i] for i in rng.choice(len(_FACTORS), rng.integers(0, 3))]
    return chosen + list({tuple(piece.slopes): piece for piece in factors}.values())


def random_terms(pieces, rng):
    terms = [piece.code for piece in pieces if rng.random() < 0.8] or [pieces[0].code]
    if len(pieces) > 1 and rng.random() < 0.6:
        pair = rng.choice(len(pieces), 2, replace=False)
        terms.append(":".join(pieces[i].code for i in pair))
    return terms


class _Replaceable(patsy.EvalFactor):
    def eval(self, memorize_state, data):
        if ("instead of", self.code) in data:
            return data["instead of", self.code]
        return super().eval(memorize_state, data)


class PatsyDesign:
    def __init__(self, terms, pieces, frame):
        parsed = patsy.ModelDesc.from_formula(" + ".join(terms)).rhs_termlist
        termlist = [patsy.Term([_Replaceable(f.code) for f in term.factors]) for term in parsed]
        self.matrix = patsy.dmatrix(patsy.ModelDesc([], termlist), dict(frame))
        self.info, self._fitted = self.matrix.design_info, frame
        by_factor = {_Replaceable(piece.code): piece for piece in pieces}
        self.pieces = {factor: by_factor[factor] for factor in self.info.factor_infos}

    def at(self, frame):
        return np.asarray(patsy.build_design_matrices([self.info], dict(frame))[0])

    def derivative(self, frame, name):
        """By the product rule. It is huge where a term's slope is infinite."""
        total = np.zeros(self.matrix.shape)
        for factor, piece in self.pieces.items():
            if piece.slopes.get(name):
                with np.errstate(divide="ignore"):
                    slope = np.asarray(piece.slopes[name](frame, self._fitted), dtype=float)
                slope = slope if slope.ndim else np.full(len(frame), slope)
                slope = np.nan_to_num(slope, posinf=1e99)
                replaced = self.at({**frame, ("instead of", factor.code): slope})
                for term, columns in self.info.term_slices.items():
                    total[:, columns] += replaced[:, columns] * (factor in term.factors)
        return total


def probabilities(measure, z, x):
    gate = softmax(z @ measure.gate.T, axis=1)
    experts = softmax(np.einsum("np,kmp->nkm", x, measure.experts), axis=2)
    return np.einsum("nk,nkm->nm", gate, experts), gate, experts


def probability_slopes(measure, z, x, dz, dx):
    _, gate, experts = probabilities(measure, z, x)
    in_gate, in_experts = dz @ measure.gate.T, np.einsum("np,kmp->nkm", dx, measure.experts)
    in_gate -= (gate * in_gate).sum(axis=1, keepdims=True)
    in_experts -= (experts * in_experts).sum(axis=2, keepdims=True)
    return np.einsum("nk,nkm->nm", gate, experts * (in_gate[..., None] + in_experts))
