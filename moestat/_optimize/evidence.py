"""The evidence for a model under a `Shrinkage` prior, and the precisions that it favours.

The evidence is the marginal likelihood. Laplace's approximation to its
logarithm is the objective less ``sum(log(1 + lambda)) / 2``, over the eigenvalues of the
information relative to the prior's precision. Negative ones count as 0.

A term's precision has a gamma prior about its block's pooled precision. The evidence includes
that prior's density, so a model pays for precisions that stray from the pooled one.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh

from moestat._likelihood.information import information
from moestat._likelihood.layout import Layout
from moestat._optimize.accelerated import approach
from moestat._optimize.objective import BLOCKS, Objective, Run, Shrinkage
from moestat._utils import progress
from moestat._utils.typing import Array

# A precision changes at most threefold in a round, so that the refit stays at the same maximum.
_LONGEST_MOVE = np.log(3)
# Updates of the log precisions below this are nearly linear, so Anderson's method applies.
_LINEAR = 0.5
# It uses this many earlier rounds, and forgets them if the squared update grows by this factor.
_MEMORY, _SETBACK = 5, 1.0
_MOST_ROUNDS = 30
# A tolerance for the precisions that leaves the log evidence right to about one unit.
LOOSE_PRECISION_TOL = 0.03
_STEPS_PER_ROUND = 25
# The pooled precision counts as this many parameters in each term's own (nu).
POOLING = 2.0
# A term or block with fewer parameters than this counts as absent, as when it is shared.
_NONE = 1e-6


class Evidence(NamedTuple):
    """The arrays have an entry for each of `BLOCKS`, and leave out the mean's intercepts."""

    log: float
    sizes: Array  # the number of parameters
    effective: Array  # the effective number: those that the data, not the prior, determine
    # The block and name of each term that has free parameters. None in fits of format 2.
    terms: tuple[tuple[str, str], ...] | None = None

    @property
    def present(self) -> Array:
        return self.sizes > _NONE

    def has_term(self, block: int, name: str) -> bool:
        """Has the term any free parameter in this block?"""
        return self.present[block] if self.terms is None else (BLOCKS[block], name) in self.terms


class LearntPrior(NamedTuple):
    """A maximum under ``penalty``, with the unpenalised information there."""

    penalty: Shrinkage
    run: Run
    information: Array
    evidence: Evidence


def _in_blocks(layout: Layout, changes: Array) -> tuple[Array, Array, Array]:
    """Changes in the free parameters (n, size) as each block's coefficients, (n, c, its size)."""
    gate, experts = np.split(layout.lift(changes), [layout.gate.size], axis=1)
    experts = experts.reshape(len(changes), layout.n_experts, layout.expert.size)
    mean = experts.mean(axis=1, keepdims=True)
    return gate[:, None], mean, experts - mean


def _squares(penalty: Shrinkage, layout: Layout, changes: Array) -> Array:
    """The sums of squares of all blocks' terms, for each of the changes: (n, terms)."""
    parts = zip(penalty.columns(layout), _in_blocks(layout, changes), strict=True)
    return np.hstack([columns.squares(part) for columns, part in parts])


def _pulls(penalty: Shrinkage, layout: Layout, change: Array) -> Array:
    """Half the gradient of each of `_squares`, by the free parameters: (terms, size)."""
    parts = zip(penalty.columns(layout), _in_blocks(layout, change[None]), strict=True)
    gate, mean, deviation = (columns.pulls(part[0]) for columns, part in parts)
    on_experts = np.vstack([np.tile(mean, layout.n_experts) / layout.n_experts, deviation])
    return layout.project(block_diag(gate, on_experts))


class _Terms:
    """What the data say of each term's precision. Arrays run over the terms of all blocks."""

    def __init__(self, objective: Objective, information: Array) -> None:
        layout, penalty = objective.layout, objective.penalty
        assert isinstance(penalty, Shrinkage)
        self._objective, self._penalty, self._pooled = objective, penalty, penalty.precisions
        names = [columns.names for columns in penalty.columns(layout)]
        self._keys = [
            (block, name) for block, own in zip(BLOCKS, names, strict=True) for name in own
        ]
        self._block = np.repeat(np.arange(len(BLOCKS)), [len(own) for own in names])
        self._precisions = np.concatenate(penalty.by_term(layout))
        self._relative = self._precisions / self._pooled[self._block]

        ratios, vectors = eigh(information, objective.penalty_hessian, driver="gvd")
        self._ratios = np.maximum(ratios, 0)
        # Each term's part in each eigenvector. The parts of one eigenvector sum to 1.
        parts = _squares(penalty, layout, vectors.T) * self._precisions
        self._sizes, self._effective = parts.sum(axis=0), self._ratios / (1 + self._ratios) @ parts
        fixed = {("mean", name) for name in layout.expert.prior.intercepts}
        self._learnt = (self._sizes > _NONE) & [key not in fixed for key in self._keys]

    def _by_block(self, values: Array) -> Array:
        return np.bincount(self._block, values * self._learnt, len(BLOCKS))

    def evidence(self, value: float) -> Evidence:
        costs = POOLING * (self._relative - 1 - np.log(self._relative))
        log = value - float(np.log1p(self._ratios).sum() + costs @ self._learnt) / 2
        present = tuple(compress(self._keys, self._sizes > _NONE))
        return Evidence(log, self._by_block(self._sizes), self._by_block(self._effective), present)

    def move(self, theta: Array) -> Array:
        """MacKay's update, as the change in the log precisions: the blocks', then the terms'.

        In a block's sum of squares each term counts by its relative precision, which is what
        maximises the evidence. One huge coefficient then cannot weaken the penalty on the others.
        Adding 1 to a block's sums is a weak prior that keeps its precision finite.
        """
        objective = self._objective
        squares = _squares(
            self._penalty, objective.layout, (theta - objective.penalty_centre)[None]
        )[0]
        pooled = (self._by_block(self._effective) + 1) / (
            self._by_block(self._relative * squares) + 1
        )
        own = (self._effective + POOLING) / (squares + POOLING / pooled[self._block])
        learnt = np.concatenate([self._by_block(self._sizes) > 0, self._learnt])
        return learnt * np.log(np.concatenate([pooled / self._pooled, own / self._precisions]))

    def length(self, move: Array) -> float:
        """The largest change in a pooled precision, or root mean square over a block's terms."""
        pooled, own = np.split(move, [len(BLOCKS)])
        means = self._by_block(own**2 * self._sizes) / np.maximum(
            self._by_block(self._sizes), _NONE
        )
        return max(np.abs(pooled).max(), np.sqrt(means.max()))

    def gradient_errors(self, theta: Array) -> Array:
        """The change in the penalty's gradient for one standard error of each log precision."""
        objective = self._objective
        pulls = _pulls(self._penalty, objective.layout, theta - objective.penalty_centre)
        errors = np.sqrt(2 / (self._effective + POOLING))
        return (pulls * (self._precisions * errors)[:, None])[self._learnt]

    def moved(self, step: Array) -> Shrinkage:
        pooled, own = np.split(np.exp(step), [len(BLOCKS)])
        terms = zip(self._keys, (self._precisions * own).tolist(), strict=True)
        gate, mean, deviation = (self._pooled * pooled).tolist()
        return Shrinkage(gate, mean, deviation, dict(compress(terms, self._learnt)))


def evidence(objective: Objective, value: float, information: Array) -> Evidence:
    """The evidence at a maximum with objective ``value`` and unpenalised ``information``."""
    return _Terms(objective, information).evidence(value)


def evidence_and_spread(
    objective: Objective, run: Run, information: Array
) -> tuple[Evidence, Array]:
    """`evidence`, and how far one standard error in each term's log precision moves the estimates.

    The outer products of those moves, (size, terms), are the covariance that comes from not
    knowing the precisions (Kass and Steffey's correction).
    """
    terms = _Terms(objective, information)
    spread = np.linalg.solve(
        objective.with_penalty(information), terms.gradient_errors(run.theta).T
    )
    return terms.evidence(run.value), spread


class _Anderson:
    """Anderson's method, to accelerate the fixed-point iteration on the log precisions."""

    def __init__(self) -> None:
        self._moves: list[Array] = []
        self._steps: list[Array] = []

    def step(self, move: Array) -> Array:
        moves, steps, step = self._moves, self._steps, move
        if (
            moves
            and np.abs(moves[-1]).max() < _LINEAR
            and move @ move < _SETBACK * (moves[-1] @ moves[-1])
        ):
            changes = np.diff([*moves, move], axis=0).T
            weights = np.linalg.lstsq(changes, move, rcond=1e-6)[0]
            step = move - (np.transpose(steps) + changes) @ weights
        else:
            moves, steps = [], []
        step = np.clip(step, -_LONGEST_MOVE, _LONGEST_MOVE)
        self._moves, self._steps = [*moves, move][-_MEMORY:], [*steps, step][-_MEMORY:]
        return step


def learn(objective: Objective, run: Run, tol: float, maxiter: int) -> LearntPrior:
    """Empirical Bayes: from a maximum, alternately update the precisions and refit.

    It stops once no block's precisions would change by more than the fraction ``tol``.
    """
    sample, penalty, anderson = objective.sample, objective.penalty, _Anderson()
    assert isinstance(penalty, Shrinkage)
    matrix, computed_at = information(sample, run.params), run.theta
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        progress.tick()
        # On many rows the prior moves the logits too little to change the information.
        if np.linalg.norm(run.theta - computed_at) > tol:
            matrix, computed_at = information(sample, run.params), run.theta
        terms = _Terms(objective, matrix)
        move = terms.move(run.theta)
        if terms.length(move) < tol or not rounds_left:
            break
        penalty = terms.moved(anderson.step(move))
        objective = Objective(sample, run.params.n_experts, penalty)
        steps = min(maxiter, _STEPS_PER_ROUND)
        run = approach(objective, run.theta, steps, curvature=objective.with_penalty(matrix))
    return LearntPrior(penalty, run, matrix, terms.evidence(run.value))
