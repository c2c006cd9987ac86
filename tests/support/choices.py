"""Long choice data, and a by-the-book likelihood that reads the parameters by name."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from moestat import SGMLMoE
from tests.support import jacobian

KEYS = {"case": "trip", "alternative": "mode"}


def trips(people=120, repeats=4, seed=0):
    """Two experts. `age` and `w` describe the person, and `income` the trip."""
    rng, modes = np.random.default_rng(seed), ["air", "bus", "car"]
    n = people * repeats
    long = pd.DataFrame({"trip": np.arange(n).repeat(3) + 100, "mode": modes * n})
    person = np.arange(people).repeat(3 * repeats)
    age = rng.normal(size=people)
    second = (rng.random(people) < 1 / (1 + np.exp(0.5 - age)))[person]
    long = long.assign(
        person=person,
        age=age[person],
        w=rng.integers(1, 4, people)[person],
        income=rng.uniform(1, 5, n).repeat(3),
        price=rng.uniform(1, 5, 3 * n),
        time=rng.uniform(10, 50, 3 * n),
        seat=rng.choice(["hard", "plush", "soft"], 3 * n),
        offered=(rng.random((n, 3)) < 0.8).ravel() | (rng.random((n, 3)).argsort(1) == 0).ravel(),
    )
    utility = np.where(second, -2.0, -0.2) * long.price + np.where(second, 0.04, -0.12) * long.time
    utility += (long["mode"] == "car") * (0.3 * long.income - 0.5) + rng.gumbel(size=3 * n)
    utility = utility.where(long.offered, -np.inf)
    return long.assign(chosen=utility == utility.groupby(long.trip).transform("max"))


def model(long, formula="chosen ~ price + time", n_experts=2, **options):
    options = KEYS | {"available": "offered", "groups": "person"} | options
    return SGMLMoE.from_choices(formula, long, n_experts, eval_env=1, **options)


def utilities(long, params, owners):
    total = pd.Series(0.0, long.index)
    for name, value in params.items():
        owner, *mode, column = name.split(".")
        if owner in owners:
            values = 1.0 if column == "Intercept" else long[column]
            total += value * values * (long["mode"] == mode[0] if mode else 1)
    return total


def by_the_book(long, params, n_experts=2):
    """For the rows on offer and each expert: the gate's probability, and the row's."""
    long, experts = long[long.offered], range(1, n_experts + 1)
    gate = [np.exp(utilities(long, params, [f"gate{k}"])) for k in experts]
    odds = [np.exp(utilities(long, params, [f"expert{k}", "shared"])) for k in experts]
    gate, odds = (pd.concat(each, axis=1, ignore_index=True) for each in (gate, odds))
    return gate.div(gate.sum(axis=1), axis=0), odds / odds.groupby(long.trip).transform("sum")


def probabilities(long, params, n_experts=2):
    gate, within = by_the_book(long, params, n_experts)
    table = long.assign(p=(gate * within).sum(axis=1)).dropna(subset="p")
    return table.pivot(index="trip", columns="mode", values="p").fillna(0.0)


def loglikes(long, params, n_experts=2):
    """Each person's."""
    gate, within = by_the_book(long, params, n_experts)
    chosen = np.log(within.loc[long.index[long.chosen]]).groupby(long.person).sum()
    return logsumexp(chosen + np.log(gate.groupby(long.person).first()), axis=1)


def delta_errors(res, function):
    slopes = jacobian(lambda at: function(pd.Series(at, res.params.index)), res.params, 1e-6)
    return np.sqrt(np.einsum("...i,ij,...j->...", slopes, res.cov_params().to_numpy(), slopes))
