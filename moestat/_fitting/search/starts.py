"""Starting points made from the data, or by adding, replacing or removing an expert.

Random directions are rows of the whitened design, so that no start depends on a
covariate's origin, units or sign.
"""

from functools import cached_property
from itertools import combinations
from typing import ClassVar, NamedTuple

import numpy as np

from moestat._likelihood.experts import random_rows
from moestat._likelihood.heavy_tails import whitened_discounts
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import fit_statistics, loglike, unit_posteriors, unit_scores
from moestat._likelihood.predict import predict
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Block, Sample
from moestat._measure.atoms import merge, squared_distances
from moestat._measure.voronoi import Atoms, total_variation
from moestat._optimize.accelerated import approach
from moestat._optimize.objective import Objective
from moestat._utils.typing import Array

_MOST_DEVOTED = 8  # attributes that each get a start with an expert devoted to them
_TYPICAL_UNITS = 256  # units whose own coefficients are kept, to restart an expert from
_NEWCOMER_UNITS = 1000  # units drawn, of which the worst fitted places the new expert
_POOLED_STEPS = 6  # of Newton's method: a start needs the signs and sizes alone


class Start(NamedTuple):
    kind: str
    theta: Array
    lineage: int = 0  # the number of the fresh start from which this one descends


def _pulled_in(x: Array) -> Array:
    """Whitened columns with outlying rows shortened, as a start made from one has huge logits."""
    discounts = whitened_discounts(x, None)
    return x if discounts is None else x * np.sqrt(discounts)


def _kmeans_gate(sample: Sample, n_experts: int, rng: np.random.Generator) -> Array:
    """The gate that softly gives each unit to its nearest centre, in standardised columns."""
    from scipy.cluster.vq import kmeans  # slow to import, and not every script fits

    root = sample.gate_basis.root
    units = rng.choice(sample.n_units, min(sample.n_units, 2000), replace=False)
    points = (root.T @ _pulled_in(sample.z)[:, units]).T
    first, second = points[rng.integers(len(points), size=(2, n_experts))]
    # Mixing two rows keeps the centres distinct where the covariates take few values.
    centres = kmeans(points, 0.9 * first + 0.1 * second, thresh=1e-2)[0]
    centres = np.vstack([centres, first[len(centres) :]])  # k-means drops empty clusters
    centres[:, 0] = -(centres[:, 1:] ** 2).sum(axis=1) / 2
    return centres @ root.T


def kmeans_start(sample: Sample, n_experts: int, rng: np.random.Generator) -> Params:
    """Nearly equal experts, with the covariates divided between them by clustering."""
    experts = 0.1 * sample.expert.noise(_pulled_in(sample.x), n_experts, rng)
    return sample.layout(n_experts).pack(2 * _kmeans_gate(sample, n_experts, rng), experts)


class Starts:
    """The starts of a search for the maximum of one objective."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._sample, self._layout = objective, objective.sample, objective.layout

    @cached_property
    def _pooled(self) -> Array:
        """The coefficients of a single expert, after a few steps."""
        single = self._objective.with_experts(1)
        run = approach(single, np.zeros(single.layout.size), _POOLED_STEPS, warm=True)
        return run.params.split()[1]

    @cached_property
    def _atom(self) -> Array:
        return self._sample.expert.to_atoms(self._pooled, True)[0]

    @cached_property
    def _attributes(self) -> Array:
        """A choice model's attributes with the largest coefficients. Other models have none."""
        return np.argsort(-np.abs(self._atom.ravel()))[: _MOST_DEVOTED * (self._atom.ndim == 1)]

    def _noise(self, rng: np.random.Generator) -> tuple[Array, Array]:
        sample, count = self._sample, self._layout.n_experts
        return random_rows(sample.z, (count,), rng), sample.expert.noise(sample.x, count, rng)

    @cached_property
    def _leanings(self) -> Array:
        """For each class, the coefficients that best add 1 to its logit in every row."""
        sample, expert = self._sample, self._sample.expert
        lifts = np.eye(sample.n_classes)[:, :, None]

        def block_total(block: Block) -> Array:
            offered = np.ones_like(block.onehot) if block.available is None else block.available
            pulls = lifts * offered
            pulls -= offered * (pulls.sum(axis=1, keepdims=True) / offered.sum(axis=0))
            return expert.scores(weigh(pulls[:, 1:], block.weights) / 2, block.x)

        bound = expert.bound(sample.expert_grams, None)[0]
        return np.linalg.lstsq(bound, sample.total(block_total, lifts.size).T, rcond=None)[0].T

    @cached_property
    def _unit_experts(self) -> Array:
        """Coefficients that suit each of some units alone: a Newton step from the pooled fit."""
        sample, single = self._sample, self._sample.layout(1)
        units = np.linspace(0, sample.n_units - 1, min(sample.n_units, _TYPICAL_UNITS)).astype(int)
        pooled = single.pack(np.zeros((1, single.gate.p)), self._pooled)
        scores = np.hstack([by_unit for _, by_unit in unit_scores(sample.take(units), pooled)])
        # A unit's share of the information, and a prior variance of 1 for a unit with few rows.
        typical = (
            single.reduce(sample.expert.bound(sample.robust_grams[1], None)[0]) / sample.unit_total
        )
        steps = np.linalg.solve(typical + np.eye(single.size), scores)
        return self._pooled + single.lift(steps.T)

    def _regions(self, rng: np.random.Generator) -> Atoms:
        """A gate that divides the covariates, softly or sharply, between nearly equal experts."""
        gate, noise = self._noise(rng)
        gate[:, 0] = 0
        return rng.choice([2, 6]) * gate, 0.3 * self._pooled + 0.1 * noise

    def _scaled(self, rng: np.random.Generator) -> Atoms:
        """A flat gate, and experts that differ at random in direction and in size."""
        gate, noise = self._noise(rng)
        sizes = rng.lognormal(0, 1.2, (len(gate), 1))
        return 0.1 * gate, sizes * self._pooled + rng.choice([0.7, 3]) * noise

    def _classes(self, rng: np.random.Generator) -> Atoms:
        """A flat gate, and experts that favour different classes."""
        gate, noise = self._noise(rng)
        leanings = rng.normal(0, 3, (len(gate), len(self._leanings))) @ self._leanings
        return 0.1 * gate, 0.5 * self._pooled + leanings + 0.1 * noise

    def _varied(self, rng: np.random.Generator) -> Atoms:
        return (self._scaled, self._classes)[rng.integers(2)](rng)

    def _soften(self, gate: Array, experts: Array, rng: np.random.Generator) -> Atoms:
        """Shrink the experts, or forget them, and add noise."""
        noise = self._noise(rng)
        return gate + 0.4 * noise[0], rng.choice([0, 0.25]) * experts + 0.4 * noise[1]

    def _replace(self, gate: Array, experts: Array, rng: np.random.Generator) -> Atoms:
        """Put a fresh expert in the place of one, with a flat gate or a region of its own."""
        k, fresh = rng.integers(len(gate)), self._varied(rng)
        gate[k], experts[k] = rng.choice([0, 20]) * fresh[0][k], fresh[1][k]
        return gate, experts

    def _blend(self, gate: Array, experts: Array, rng: np.random.Generator) -> Atoms:
        """Average every expert with a fresh one, under a flat gate."""
        fresh = self._varied(rng)
        return fresh[0], (experts + fresh[1]) / 2

    # The kinds of start, which take turns.
    FRESH: ClassVar = ["regions", "scaled", "regions", "classes"]
    PERTURBATIONS: ClassVar = ["soften", "replace", "soften", "blend"]

    def fresh(self, turn: int, rng: np.random.Generator) -> Start:
        """A start that owes nothing to earlier runs."""
        kind = self.FRESH[turn % len(self.FRESH)]
        return Start(kind, self._layout.pack(*getattr(self, f"_{kind}")(rng)).theta)

    def perturbed(self, theta: Array, turn: int, rng: np.random.Generator) -> Start:
        """A start that keeps part of a maximum. The gate is flattened, so that units can move.

        A choice model's first perturbations ``devote`` an expert to each attribute in turn, as
        some people choose by price alone, and no other start is likely to find them.
        """
        kind, (gate, experts) = (
            self.PERTURBATIONS[turn % len(self.PERTURBATIONS)],
            Params(self._layout, theta).unpack(),
        )
        if 0 < turn <= len(self._attributes):
            atom, k = self._atom.copy(), rng.integers(len(gate))
            atom[self._attributes[turn - 1]] *= rng.uniform(5, 10)
            experts[k] = self._sample.expert.from_atoms(atom[None], True)[0]
            return Start("devote", self._layout.pack(0 * gate, experts).theta)
        atoms = getattr(self, f"_{kind}")(0.25 * (gate - gate.mean(axis=0)), experts, rng)
        return Start(kind, self._layout.pack(*atoms).theta)

    def replaced(self, theta: Array, k: int, rng: np.random.Generator) -> Start:
        """Restart expert ``k`` at a unit's own coefficients, preferably far from the others."""
        gate, experts = Params(self._layout, theta).unpack()
        others, options = np.delete(np.arange(len(gate)), k), self._unit_experts
        distances = squared_distances(options, experts[others])
        odds = distances.min(axis=1) + 1e-12
        unit = rng.choice(len(options), p=odds / odds.sum())
        gate[k], experts[k] = gate[others[distances[unit].argmin()]], options[unit]
        return Start("restart", self._layout.pack(gate, experts).theta)

    def newcomer(self, fewer: Params, turn: int, rng: np.random.Generator) -> Start:
        """``fewer`` with one more expert, a small one, for the units that it explains worst.

        The new expert takes a little gate probability from the expert of one such unit:
        everywhere on even turns, and near that unit on odd ones.
        """
        sample, (gate, experts) = self._sample, fewer.unpack()
        some = sample.take(np.sort(rng.integers(sample.n_units, size=_NEWCOMER_UNITS)))
        values = unit_posteriors(some, fewer)[0]
        z = some.z[:, values.argmin()]
        host, toward = int((gate @ z).argmax()), np.concatenate([[0], z[1:]])
        row = gate[host] + (turn % 2) * toward
        row[0] -= 3 + (turn % 2) * toward @ toward / 2
        new = self._varied(rng)[1][0]
        return Start(
            "small", self._layout.pack(np.vstack([gate, row]), np.vstack([experts, new])).theta
        )


def split(sample: Sample, params: Params, k: int, rng: np.random.Generator | None) -> Params:
    """One more expert: ``k`` divided into two halves, which ``rng`` nudges apart."""
    gate, experts = params.unpack()
    gate[k, 0] -= np.log(2)
    gate, experts = np.vstack([gate, gate[k]]), np.vstack([experts, experts[k]])
    if rng is not None:
        nudges = random_rows(sample.z, (), rng), sample.expert.noise(sample.x, 1, rng)[0]
        for array, nudge in zip((gate, experts), nudges, strict=True):
            array[k] += 0.5 * nudge
            array[-1] -= 0.5 * nudge
    return params.layout.pack(gate, experts)


class Reduction(NamedTuple):
    """``params`` lack the expert ``removed``. It was merged ``into`` another, or else deleted."""

    params: Params
    removed: int
    into: int | None = None


def reductions(sample: Sample, params: Params) -> list[Reduction]:
    """One expert fewer: every merge of a pair, by their shares, and every deletion. Best first."""
    pack, (gate, experts) = params.layout.pack, params.unpack()
    shares = fit_statistics(sample, params).shares + 1e-300
    options = [
        Reduction(pack(*merge(gate, experts, i, j, shares[i] / (shares[i] + shares[j]))), j, i)
        for i, j in combinations(range(len(gate)), 2)
    ]
    for k in range(len(gate)):
        options.append(Reduction(pack(np.delete(gate, k, 0), np.delete(experts, k, 0)), k))
    return sorted(options, key=lambda option: -loglike(sample, option.params))


_DUPLICATE_BELOW = 0.01  # mean total variation between two experts' probabilities


# An expert that is expected to have fewer units than this has none.
_DEAD_BELOW = 0.5


def duplicate_experts(sample: Sample, params: Params) -> tuple[tuple[int, int], ...]:
    probabilities = predict(params, sample.z, sample.x[:, :: sample.n_rows // 2000 + 1], "experts")
    pairs = combinations(range(params.n_experts), 2)
    return tuple(
        (i, j)
        for i, j in pairs
        if total_variation(probabilities[i], probabilities[j]) < _DUPLICATE_BELOW
    )


def redundant_expert(sample: Sample, params: Params) -> int | None:
    """An expert that is dead or a duplicate, if there is one."""
    units = fit_statistics(sample, params).shares * max(sample.unit_total, sample.n_units)
    if units.min() < _DEAD_BELOW:
        return int(units.argmin())
    pairs = duplicate_experts(sample, params)
    return min(pairs[0], key=units.__getitem__) if pairs else None
