"""The paper's batch MM: a quadratic minoriser of the objective, maximised in closed form."""

from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from moestat._likelihood.information import Grams
from moestat._likelihood.layout import reference_change
from moestat._likelihood.passes import block_score
from moestat._likelihood.posterior import EStep
from moestat._likelihood.sample import Block, weigh
from moestat._optimize.objective import Callback, Objective, Point, Run, centring
from moestat._utils.typing import Array


def paper_bound(size: int) -> Array:
    """The paper's A = 3I/4 - 11'/(2q), which bounds the Hessian of a softmax."""
    return 0.75 * np.eye(size) - 0.5 / max(size, 1)


def tight_bound(size: int) -> Array:
    """Boehning's bound, from which the paper's is loosened. It has no reference level."""
    return centring(size) / 2


class _Curvature:
    """``A (x) G + alpha * C (x) R`` for a softmax's bound A, solved by its factors."""

    def __init__(self, bound: Array, ridge: Array) -> None:
        self._bound = bound
        self._penalty = np.kron(centring(len(bound)), ridge)
        # V'AV = I and V'CV is diagonal, which leaves one p x p system for each logit.
        strengths, self._rotation = np.zeros(0), bound
        if len(bound):
            strengths, self._rotation = eigh(centring(len(bound)), bound)
        self._ridges = strengths[:, None, None] * ridge

    def solve(self, grams: Array, gradient: Array) -> Array:
        """For grams (c, p, p) and gradients (c, q, p), the steps (c, q, p)."""
        systems = _firm(grams)[:, None] + self._ridges
        rotated = self._rotation.T @ gradient
        return self._rotation @ np.linalg.solve(systems, rotated[..., None])[..., 0]

    def dense(self, grams: Array) -> Array:
        """The matrices themselves: (c, q*p, q*p)."""
        size = len(self._bound) * grams.shape[-1]
        blocks = self._bound[:, None, :, None] * _firm(grams)[:, None, :, None, :]
        return blocks.reshape(len(grams), size, size) + self._penalty


def _firm(grams: Array) -> Array:
    """Add a trace of curvature, for experts with no weight. The surrogate still minorises."""
    trace = 1e-14 * grams.trace(axis1=1, axis2=2) + 1e-100
    return grams + trace[:, None, None] * np.eye(grams.shape[-1])


class Surrogate:
    """The MM minoriser: ``value + gradient @ d - d @ B @ d / 2`` around a point.

    B is block diagonal, with ``A (x) Z'Z`` for the gate and ``A (x) X'T_k X`` for expert
    k, whose responsibilities are T_k. With ``reference=None`` A is the tight bound;
    otherwise it is the paper's, for logits measured against that class.
    """

    def __init__(self, objective: Objective, reference: int | None = None) -> None:
        self.objective = objective
        layout, sample = objective.layout, objective.sample
        bound = tight_bound if reference is None else paper_bound
        change = reference_change(layout.n_classes, reference or 0)
        self._gate = _Curvature(
            bound(layout.n_experts - 1), objective.alpha * sample.gate_basis.ridge
        )
        self._experts = _Curvature(
            change.T @ bound(layout.n_classes - 1) @ change,
            objective.alpha * sample.expert_basis.ridge,
        )
        self._gate_gram = sample.gate_gram[None]

    def at(self, theta: Array) -> tuple[Point, Array]:
        """The objective and the experts' weighted Gram matrices, in one pass."""
        sample, layout = self.objective.sample, self.objective.layout
        step = EStep(sample, theta)

        def block_total(block: Block) -> Array:
            posterior = step(block)
            weights = weigh(block.to_rows(posterior.responsibilities), block.weights)
            grams = Grams(block.x)(weights)
            return np.concatenate([block_score(block, posterior), grams.ravel()])

        width = step.width + Grams.width(layout.n_experts, layout.p)
        total = sample.total(block_total, width)
        score, grams = np.split(total[1:], [layout.size])
        point = self.objective.penalise(theta, float(total[0]), score)
        return point, grams.reshape(-1, layout.p, layout.p)

    def step(self, gradient: Array, grams: Array) -> Array:
        """The step to the surrogate's maximum, ``inv(B) @ gradient``."""
        gate, experts = self.objective.layout.split(gradient)
        return np.concatenate(
            [
                self._gate.solve(self._gate_gram, gate[None]).ravel(),
                self._experts.solve(grams, experts).ravel(),
            ]
        )

    def curvature(self, grams: Array) -> Array:
        """B itself, the ridge included."""
        gate = self._gate.dense(self._gate_gram)[0]
        return self.objective.layout.block_diagonal(gate, self._experts.dense(grams))

    @cached_property
    def _loosest_inverses(self) -> tuple[Array, Array]:
        expert_gram = self.objective.sample.expert_gram[None]
        return (
            np.linalg.pinv(self._gate.dense(self._gate_gram)[0], hermitian=True),
            np.linalg.pinv(self._experts.dense(expert_gram)[0], hermitian=True),
        )

    def guaranteed_gain(self, gradient: Array) -> float:
        """A gain that the MM step is sure of, ``g @ inv(B) @ g / 2`` with every T_k = I.

        No responsibility exceeds 1, so this B also gives a minoriser, and it costs no
        pass over the data.
        """
        layout, (of_gate, of_expert) = self.objective.layout, self._loosest_inverses
        gate = gradient[: layout.gate_size]
        experts = gradient[layout.gate_size :].reshape(layout.n_experts, -1)
        return float(gate @ of_gate @ gate + np.vdot(experts @ of_expert, experts)) / 2


def plain_mm(
    objective: Objective,
    theta: Array,
    maxiter: int,
    tol: float,
    callback: Callback = None,
    reference: int = 0,
) -> Run:
    """The paper's Algorithm 1: stop once a step changes the objective by ``tol`` or less."""
    surrogate = Surrogate(objective, reference)
    point, grams = surrogate.at(theta)
    history = [point.value]
    for _ in range(maxiter):
        point, grams = surrogate.at(point.theta + surrogate.step(point.gradient, grams))
        history.append(point.value)
        if callback:
            callback(point.theta)
        if abs(history[-1] - history[-2]) <= tol:
            return Run(point.theta, history, converged=True)
    return Run(point.theta, history, converged=False)
