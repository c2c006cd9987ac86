"""Starting points made from the data.

Random directions are rows of the whitened design, so that no start depends on a
covariate's origin, units or sign.
"""

import numpy as np

from moestat._likelihood.experts import random_rows
from moestat._likelihood.layout import Params
from moestat._likelihood.sample import Sample
from moestat._utils.typing import Array

KINDS = ("kmeans", "random", "regions", "random")


def _kmeans_gate(sample: Sample, n_experts: int, rng: np.random.Generator) -> Array:
    """The gate that softly gives each unit to its nearest centre, in standardised columns."""
    from scipy.cluster.vq import kmeans  # slow to import, and not every script fits

    root = sample.gate_basis.root
    units = rng.choice(sample.n_units, min(sample.n_units, 2000), replace=False)
    points = (root.T @ sample.z[:, units]).T
    first, second = points[rng.integers(len(points), size=(2, n_experts))]
    # Mixing two rows keeps the centres distinct where the covariates take few values.
    centres = kmeans(points, 0.9 * first + 0.1 * second, thresh=1e-2)[0]
    centres = np.vstack([centres, first[len(centres) :]])  # k-means drops empty clusters
    centres[:, 0] = -(centres[:, 1:] ** 2).sum(axis=1) / 2
    return centres @ root.T


def make_start(sample: Sample, n_experts: int, kind: str, rng: np.random.Generator) -> Params:
    """A start of one of the `KINDS`.

    ``"kmeans"`` and ``"regions"`` divide the covariates between nearly equal experts, by
    clustering or at random. ``"random"`` has unequal experts and a nearly flat gate.
    """
    pack, experts = sample.layout(n_experts).pack, sample.expert.noise(sample.x, n_experts, rng)
    if kind == "kmeans":
        return pack(2 * _kmeans_gate(sample, n_experts, rng), 0.1 * experts)
    gate = random_rows(sample.z, (n_experts,), rng)
    if kind == "regions":
        gate[:, 0] = 0
        return pack(2 * gate, 0.1 * experts)
    return pack(0.1 * gate, experts)


def shake(sample: Sample, params: Params, turn: int, rng: np.random.Generator) -> Params:
    """A start that keeps part of a local maximum.

    Sharp gates and experts lock each other in place, so both are softened. Even turns
    then forget the experts and keep the gate's regions; odd turns move one expert, each
    in rotation, to a new region.
    """
    gate, experts = params.unpack()
    gate = 0.25 * (gate - gate.mean(axis=0))
    experts *= 0.25 * (turn % 2)
    if turn % 2:
        k = -1 - (turn // 2) % len(gate)
        gate[k], experts[k] = 2 * random_rows(sample.z, (), rng), 0
    return params.layout.pack(
        gate + 0.3 * random_rows(sample.z, gate.shape[:1], rng),
        experts + 0.3 * sample.expert.noise(sample.x, len(experts), rng),
    )


def split(sample: Sample, params: Params, k: int, rng: np.random.Generator) -> Params:
    """One more expert: ``k`` divided into two halves, nudged apart."""
    gate, experts = params.unpack()
    gate[k, 0] -= np.log(2)
    gate, experts = np.vstack([gate, gate[k]]), np.vstack([experts, experts[k]])
    nudges = random_rows(sample.z, (), rng), sample.expert.noise(sample.x, 1, rng)[0]
    for array, nudge in zip((gate, experts), nudges, strict=True):
        array[k] += 0.5 * nudge
        array[-1] -= 0.5 * nudge
    return params.layout.pack(gate, experts)
