"""Class probabilities, their slopes, and the derivatives of both by the parameters."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.special import log_softmax, logsumexp

from moestat._likelihood.layout import Params
from moestat._likelihood.passes import expert_loglikes, expert_scores
from moestat._likelihood.products import row_products, softmax_in_place, weigh
from moestat._likelihood.row_blocks import slices
from moestat._likelihood.sample import Sample
from moestat._utils.typing import Array


def _with_pinned(logits: Array) -> Array:
    """(..., q, n) free logits as (..., q + 1, n), with the zero in front."""
    *lead, free, n = logits.shape
    full = np.zeros((*lead, free + 1, n))
    full[..., 1:, :] = logits
    return full


class Histories:
    """What groups' earlier responses say of their experts. ``sample`` has a unit for each.

    By Bayes' rule, a group's log-likelihood in each expert is added to its gate logits.
    A row names its group by a place among the units, or by -1 if it has no history.
    """

    def __init__(self, sample: Sample, params: Params) -> None:
        self._sample, self._params = sample, params

    @cached_property
    def loglikes(self) -> Array:
        """(K, units + 1), with zeros at the place -1."""
        return np.pad(expert_loglikes(self._sample, self._params), [(0, 0), (0, 1)])

    @cached_property
    def scores(self) -> Array:
        """The gradients of ``loglikes``: (K, an expert's coefficients, units + 1)."""
        return np.pad(expert_scores(self._sample, self._params), [(0, 0), (0, 0), (0, 1)])

    @staticmethod
    def with_places(z: Array, places: Array) -> Array:
        """The gate's design with the places as a last row, so that they are sliced together."""
        return np.vstack([z, places])

    @staticmethod
    def split(z: Array) -> tuple[Array, Array]:
        """The inverse of `with_places`."""
        return z[:-1], z[-1].astype(np.intp)


class Probabilities:
    """A model applied to the rows ``z`` of the gate and ``x`` of the experts.

    A derivative by the parameters is held as a pair of derivatives by the free logits:
    (M, K-1, n) for the gate's and (M, K, M-1, n) for the experts'.

    Given ``histories``, ``z`` comes from `Histories.with_places`, and ``gate`` is each expert's
    probability given the row's history. `slope_totals` does not allow for them.
    """

    def __init__(
        self, params: Params, z: Array, x: Array, histories: Histories | None = None
    ) -> None:
        self._params, self._expert, self.z, self.x = params, params.layout.expert, z, x
        self._histories = histories
        if histories is not None:
            self.z, self._places = histories.split(z)

    def _gate_logits(self, z: Array) -> Array:
        return _with_pinned(self._params.split()[0] @ z)

    def _expert_logits(self, x: Array) -> Array:
        return _with_pinned(self._expert.logits(self._params.split()[1], x))

    def _membership_logits(self) -> Array:
        logits = self._gate_logits(self.z)
        if self._histories is not None:
            logits += self._histories.loglikes[:, self._places]
        return logits

    @cached_property
    def gate(self) -> Array:
        """Each expert's probability: (K, n)."""
        softmax_in_place(values := self._membership_logits())
        return values

    def _offered_logits(self) -> Array:
        logits, available = self._expert_logits(self.x), self._expert.available(self.x)
        return logits if available is None else np.where(available, logits, -np.inf)

    @cached_property
    def experts(self) -> Array:
        """The class probabilities within each expert: (K, M, n)."""
        softmax_in_place(values := self._offered_logits(), axis=1)
        return values

    @cached_property
    def joint(self) -> Array:
        return self.gate[:, None] * self.experts

    @cached_property
    def classes(self) -> Array:
        return np.minimum(self.joint.sum(axis=0), 1.0)

    @cached_property
    def offered(self) -> Array:
        """Like ``classes``: 1 where one is on offer, and else 0."""
        available = self._expert.available(self.x)
        shape = self._expert.n_slots(self.x), self.x.shape[1]
        return np.ones(shape) if available is None else available

    @property
    def log_gate(self) -> Array:
        return log_softmax(self._membership_logits(), axis=0)

    def _log_experts(self) -> Array:
        return log_softmax(self._offered_logits(), axis=1)

    @property
    def log_classes(self) -> Array:
        """The logarithm of ``classes``, finite even where that rounds to 0."""
        return logsumexp(self.log_gate[:, None] + self._log_experts(), axis=0)

    @property
    def _joint_totals(self) -> Array:
        return self.classes

    @cached_property
    def _classes_by_logits(self) -> tuple[Array, Array]:
        by_class = self.joint.swapaxes(0, 1)
        gate = np.subtract(by_class[:, 1:], self.gate[1:] * self._joint_totals[:, None], order="C")
        experts = np.multiply(by_class[:, :, None], -self.experts[:, 1:], order="C")
        for m in range(1, len(by_class)):
            experts[m, :, m - 1] += by_class[m]
        return gate, experts

    def _summed(
        self, by_logits: tuple[Array, Array], z: Array, x: Array, weights: Array | None
    ) -> Array:
        gate, experts = (weigh(part, weights) for part in by_logits)
        parts = self._params.layout.gate.scores(gate, z), self._expert.scores(experts, x)
        return self._params.layout.project(np.hstack([parts[0], parts[1].reshape(len(gate), -1)]))

    def _through_histories(self, histories: Histories, weights: Array | None, kept: str) -> Array:
        """The derivative of ``classes`` by the full vector, through the histories' likelihoods.

        It is (M, n, full size) if ``kept`` is ``"n"``, and is summed over rows if that is empty.
        """
        gate = weigh(self._classes_by_logits[0], weights)
        gate = np.concatenate([-gate.sum(axis=1, keepdims=True), gate], axis=1)
        part = np.einsum(f"mkn,kpn->m{kept}kp", gate, histories.scores[..., self._places])
        part = part.reshape(*part.shape[:-2], -1)
        in_gate = np.zeros((*part.shape[:-1], self._params.layout.gate.size))
        return np.concatenate([in_gate, part], axis=-1)

    def class_jacobians(self) -> Array:
        """Each row's derivative of ``classes``: (M, parameters, n)."""
        gate, experts = self._classes_by_logits
        experts = self._expert.row_scores(experts, self.x).reshape(len(gate), -1, self.x.shape[1])
        full = np.concatenate([row_products(gate, self.z), experts], axis=1).swapaxes(1, 2)
        if self._histories is not None:
            full += self._through_histories(self._histories, None, "n")
        return self._params.layout.project(full).swapaxes(1, 2)

    def class_totals(self, weights: Array | None) -> Array:
        """The weighted sum over rows of ``classes``, then its Jacobian: (M, 1 + parameters)."""
        jacobian = self._summed(self._classes_by_logits, self.z, self.x, weights)
        if self._histories is not None:
            full = self._through_histories(self._histories, weights, "")
            jacobian += self._params.layout.project(full)
        return np.column_stack([weigh(self.classes, weights).sum(axis=1), jacobian])

    def _moves(self, dz: Array, dx: Array) -> tuple[Array, Array]:
        """The derivatives of the logs of ``gate`` and ``experts`` as the rows move by (dz, dx)."""
        in_gate, in_experts = self._gate_logits(dz), self._expert_logits(dx)
        return (
            in_gate - np.einsum("kn,kn->n", self.gate, in_gate),
            in_experts - np.einsum("kmn,kmn->kn", self.experts, in_experts)[:, None],
        )

    def _slopes(self, in_gate: Array, in_experts: Array) -> tuple[Array, tuple[Array, Array]]:
        """The slopes of ``classes`` along that move, and their derivatives by the logits."""
        in_joint = (in_gate[:, None] + in_experts).swapaxes(0, 1)
        by_class = self.joint.swapaxes(0, 1)
        parts = by_class * in_joint
        slopes = parts.sum(axis=1)
        # The logits act through the joint probabilities, and the means that `_moves` subtracts.
        by_gate = self._joint_totals[:, None] * in_gate[1:]
        by_gate += slopes[:, None]
        by_gate *= self.gate[1:]
        np.subtract(parts[:, 1:], by_gate, out=by_gate)
        by_experts = np.add(in_joint[:, :, None], in_experts[:, 1:], order="C")
        by_experts *= self._classes_by_logits[1]
        for m in range(1, len(by_class)):
            by_experts[m, :, m - 1] -= by_class[m] * in_experts[:, m]
        return slopes, (by_gate, by_experts)

    def slope_totals(self, moves: Iterable[tuple[Array, Array]], weights: Array | None) -> Array:
        """As `class_totals`, for the slope of ``classes`` as the rows move by each (dz, dx).

        A move that is the same in all rows may be given as one column, which is quicker.
        """
        totals, pooled = [], None
        for dz, dx in moves:
            slopes, by_logits = self._slopes(*self._moves(dz, dx))
            jacobian = self._summed(by_logits, self.z, self.x, weights)
            if dx.shape[1] > 1:
                jacobian += self._summed(self._classes_by_logits, dz, dx, weights)
            else:
                if pooled is None:
                    gate, experts = (weigh(part, weights) for part in self._classes_by_logits)
                    pooled = gate.sum(axis=-1, keepdims=True), experts.sum(axis=-1, keepdims=True)
                jacobian += self._summed(pooled, dz, dx, None)
            totals.append(np.column_stack([weigh(slopes, weights).sum(axis=1), jacobian]))
        return np.array(totals)


class LogProbabilities(Probabilities):
    """Here ``classes`` are the logs of the probabilities, and 0 where one is not on offer.

    Nothing is divided by a probability, which may round to 0.
    """

    @cached_property
    def _log_joint(self) -> Array:
        return np.where(self.offered, self.log_gate[:, None] + self._log_experts(), 0)

    @cached_property
    def classes(self) -> Array:
        return logsumexp(self._log_joint, axis=0) * self.offered

    @cached_property
    def joint(self) -> Array:
        """Each expert's fraction of a class's probability."""
        return np.exp(self._log_joint - self.classes) * self.offered

    @property
    def _joint_totals(self) -> Array:
        return self.offered

    def _slopes(self, in_gate: Array, in_experts: Array) -> tuple[Array, tuple[Array, Array]]:
        slopes, (by_gate, by_experts) = super()._slopes(in_gate, in_experts)
        gate, experts = self._classes_by_logits  # the quotient rule's second term
        by_experts -= slopes[:, None, None] * experts
        return slopes, (by_gate - slopes[:, None] * gate, by_experts)


class PartProbabilities(Probabilities):
    """The gate alone, or each expert alone: a softmax that depends only on its own logits.

    ``classes`` is (K, n) for the gate, and otherwise (K * M, n), expert by expert.
    With ``logs`` it is as in `LogProbabilities`.
    """

    def __init__(
        self,
        params: Params,
        z: Array,
        x: Array,
        of_gate: bool,
        logs: bool,
        histories: Histories | None = None,
    ) -> None:
        super().__init__(params, z, x, histories)
        self._of_gate, self._logs = of_gate, logs
        self._own = self.gate if of_gate else self.experts
        # The derivative of `classes` by the log probability.
        self._by_log = self.offered.reshape(self._own.shape) if logs else self._own

    def _stacked(self, values: Array) -> Array:
        return values if self._of_gate else values.reshape(-1, values.shape[-1])

    @cached_property
    def classes(self) -> Array:
        if not self._logs:
            return self._stacked(self._own)
        logs = self.log_gate if self._of_gate else self._log_experts()
        return np.where(self.offered, self._stacked(logs), 0)

    @cached_property
    def offered(self) -> Array:
        if self._of_gate:
            return np.ones_like(self.gate)
        return np.tile(super().offered, (self._params.n_experts, 1))

    def _by_own_logits(self, by_log: Array) -> Array:
        """Derivatives by the log probabilities (..., M, n), as by the logits (..., M, M-1, n)."""
        identity = np.eye(self._own.shape[-2])[:, 1:, None]
        return by_log[..., None, :] * (identity - self._own[..., None, 1:, :])

    def _by_all_logits(self, by_own: Array) -> tuple[Array, Array]:
        """Add the derivatives by the logits of the other softmaxes, which are 0."""
        count, free, n = self._params.n_experts, self._expert.n_slots(self.x) - 1, by_own.shape[-1]
        if self._of_gate:
            return by_own, np.zeros((count, count, free, n))
        by_experts, rows = np.zeros((count, free + 1, count, free, n)), count * (free + 1)
        by_experts[np.arange(count), :, np.arange(count)] = by_own
        return np.zeros((rows, count - 1, n)), by_experts.reshape(rows, count, free, n)

    @cached_property
    def _classes_by_logits(self) -> tuple[Array, Array]:
        return self._by_all_logits(self._by_own_logits(self._by_log))

    def _slopes(self, in_gate: Array, in_experts: Array) -> tuple[Array, tuple[Array, Array]]:
        moves = in_gate if self._of_gate else in_experts
        slopes = self._by_log * moves
        # The logits act through the mean that `_moves` subtracts, and through `_by_log`.
        by_own = -self._by_log[..., None, :] * (self._own * moves)[..., None, 1:, :]
        if not self._logs:
            by_own += self._by_own_logits(slopes)
        return self._stacked(slopes), self._by_all_logits(by_own)


def predict(
    params: Params, z: Array, x: Array, which: str = "classes", histories: Histories | None = None
) -> Array:
    """The named attribute of `Probabilities`, block by block.

    The gate's probabilities do not read ``x``, nor the experts' ``z``.
    """
    count, n_classes = params.n_experts, params.layout.expert.n_slots(x)
    shape = {"gate": (count,), "log_gate": (count,), "experts": (count, n_classes)}.get(
        which, (n_classes,)
    )
    result = np.empty((*shape, (z if which.endswith("gate") else x).shape[1]))
    for rows in slices(result.shape[-1], 2 * count * n_classes):
        result[..., rows] = getattr(Probabilities(params, z[:, rows], x[:, rows], histories), which)
    return result
