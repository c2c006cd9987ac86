"""Starting points made from the data.

Random directions are rows of the whitened design, so that no start depends on a
covariate's origin, units or sign.
"""

import numpy as np

from moestat._likelihood.layout import pack
from moestat._likelihood.sample import Sample
from moestat._utils.typing import Array

KINDS = ("kmeans", "random", "regions", "random")


def _noise(x: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Coefficients, shape + (p,), whose logits have a root mean square near 1."""
    rows = x.T[rng.integers(x.shape[1], size=(3, *shape))]
    mixed = (rng.normal(size=(3, *shape, 1)) * rows).sum(axis=0)
    return mixed / np.sqrt(3 * len(x))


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


def make_start(sample: Sample, n_experts: int, kind: str, rng: np.random.Generator) -> Array:
    """A start of one of the `KINDS`.

    ``"kmeans"`` and ``"regions"`` divide the covariates between nearly equal experts, by
    clustering or at random. ``"random"`` has unequal experts and a nearly flat gate.
    """
    experts = _noise(sample.x, (n_experts, sample.n_classes), rng)
    if kind == "kmeans":
        return pack(2 * _kmeans_gate(sample, n_experts, rng), 0.1 * experts)
    gate = _noise(sample.z, (n_experts,), rng)
    if kind == "regions":
        gate[:, 0] = 0
        return pack(2 * gate, 0.1 * experts)
    return pack(0.1 * gate, experts)


def shake(sample: Sample, theta: Array, turn: int, rng: np.random.Generator) -> Array:
    """A start that keeps part of a local maximum.

    Sharp gates and experts lock each other in place, so both are softened. Even turns
    then forget the experts and keep the gate's regions; odd turns move one expert, each
    in rotation, to a new region.
    """
    gate, experts = sample.layout_of(theta).unpack(theta)
    gate = 0.25 * (gate - gate.mean(axis=0))
    experts *= 0.25 * (turn % 2)
    if turn % 2:
        k = -1 - (turn // 2) % len(gate)
        gate[k], experts[k] = 2 * _noise(sample.z, (), rng), 0
    return pack(
        gate + 0.3 * _noise(sample.z, gate.shape[:1], rng),
        experts + 0.3 * _noise(sample.x, experts.shape[:2], rng),
    )


def split(sample: Sample, theta: Array, k: int, rng: np.random.Generator) -> Array:
    """One more expert: ``k`` divided into two halves, nudged apart."""
    gate, experts = sample.layout_of(theta).unpack(theta)
    gate[k, 0] -= np.log(2)
    gate, experts = np.vstack([gate, gate[k]]), np.concatenate([experts, experts[k, None]])
    for array, x in ((gate, sample.z), (experts, sample.x)):
        nudge = 0.5 * _noise(x, array.shape[1:-1], rng)
        array[k] += nudge
        array[-1] -= nudge
    return pack(gate, experts)
