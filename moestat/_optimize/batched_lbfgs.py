"""Several L-BFGS runs in single precision, all advanced by one pass over the rows.

Each run starts from a fixed MM curvature. It tries one point in each pass, and moves there only
if the objective is higher.
"""

import numpy as np
from scipy.linalg import solve_triangular

from moestat._likelihood.pattern_passes import SinglePrecisionPatterns
from moestat._likelihood.single_precision import SinglePrecisionSample
from moestat._optimize.objective import Objective, Point
from moestat._optimize.stationary import damped
from moestat._utils.typing import Array

_MEMORY = 24  # pairs of steps and changes in the gradient
# The gate and each expert have a scale of their own, as shares and sharpness differ. It forgets
# earlier steps at this rate, and stays within this factor of the whole run's scale.
_FORGETTING, _SCALE_RANGE = 0.7, 10.0
# In root-mean-square logits. Half the norm of the parameters is allowed, if that is more.
_LONGEST_STEP = 4.0
# Shortens the step after a failed trial. It is mild, as the trial's L-BFGS pair shortens it too.
_BACKTRACK = 0.7
# The MM bound takes each row's expert as known. Without groups one outcome says little of
# it, so the gate's curvature is overstated more than the experts' is.
_GATE_SLACK = 4.0
# With more trials or weight than this, single precision's error hides a run's last gains.
_MOST_TOTAL_WEIGHT = 1e8


def _dots(left: Array, right: Array) -> Array:
    return (left[:, None] @ right[:, :, None]).ravel()


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _times_transposed(matrices: Array, vectors: Array) -> Array:
    return (vectors[:, None] @ matrices)[:, 0]


def _even_curvature(objective: Objective) -> Array:
    """The MM curvature of experts that share every row equally.

    Outlying rows are discounted, as their probabilities are near 0 or 1, with little curvature.
    """
    sample, layout = objective.sample, objective.layout
    gate_gram, expert_grams = sample.robust_grams
    slack = _GATE_SLACK if sample.offsets is None else 1.0
    gate = layout.gate.bound(gate_gram[None] / slack, None)[0]
    expert = layout.expert.bound(expert_grams / layout.n_experts, None)[0]
    return layout.reduce(layout.block_diagonal(gate, expert))


class BatchedObjective:
    """The objective at ``width`` points at once. ``root.T @ root`` inverts the MM curvature."""

    def __init__(self, objective: Objective, width: int) -> None:
        self.exact, self.width = objective, width
        sample, layout = objective.sample, objective.layout
        # Blocks may be longer than usual, as the numbers are half the size and made in place.
        self._sample = (
            SinglePrecisionSample(sample, width * (layout.n_logits + 1) // 3)
            if sample.patterns is None
            else SinglePrecisionPatterns(sample.patterns, layout, width)
        )
        self.n_blocks = self._sample.n_blocks
        # The work of one run's pass. In matrix products, 16 parameters cost as much as a logit.
        self.work = sample.n_rows * (layout.n_logits + 3 + layout.size / 16)
        if sample.patterns is not None:
            self.work = sample.patterns.work * layout.n_experts
        curvature = objective.with_penalty(_even_curvature(objective))
        # Which block each parameter is in: the gate, or an expert. Ties mix them into one.
        owners = np.repeat(
            np.arange(layout.n_experts + 1),
            [layout.gate.size, *[layout.expert.size] * layout.n_experts],
        )
        owners = owners if layout.size == layout.full_size else np.zeros(layout.size, int)
        self.blocks = (owners[:, None] == np.unique(owners)).astype(float)
        # Takes the logarithms of the blocks' sums of squares, (steps, changes), to their scales'.
        centring = np.eye(self.blocks.shape[1]) - self.blocks.mean(axis=0)[:, None]
        self.to_log_scales = np.vstack([centring, -centring]) / 2
        identity = np.eye(layout.size)
        self.root = solve_triangular(damped(curvature, identity, 1e-12)[0], identity, lower=True)

    def at(self, thetas: Array) -> tuple[Array, Array]:
        exact = self.exact
        values, gradients = self._sample.loglikes_and_scores(exact.layout, thetas)
        away = thetas - exact.penalty_centre
        pulls = away @ exact.penalty_hessian
        return values - _dots(away, pulls) / 2, gradients - pulls


class SinglePrecision(Objective):
    """An objective that is computed in single precision, for one long run on many rows."""

    is_single_precision = True
    relative_error = 2e-9  # the rows' errors mostly cancel

    def __init__(self, exact: Objective) -> None:
        super().__init__(exact.sample, exact.layout.n_experts, exact.penalty)
        self._batched = BatchedObjective(exact, 1)

    @staticmethod
    def suits(exact: Objective) -> bool:
        """Clipping logits is wrong for outliers, and for rows that a lone expert fits badly."""
        sample = exact.sample
        is_ordinary = not len(sample.unusual_rows) and sample.row_total < _MOST_TOTAL_WEIGHT
        return exact.layout.n_experts > 1 and is_ordinary

    def at(self, theta: Array) -> Point:
        values, gradients = self._batched.at(theta[None])
        return Point(theta, float(values[0]), gradients[0])


class ParallelRuns:
    """Row s of ``thetas``, ``values`` and ``ages`` (passes so far) describes run s."""

    def __init__(self, objective: BatchedObjective, thetas: Array) -> None:
        self._objective, self._turn = objective, 0
        count, size = thetas.shape
        self.thetas, self.values = thetas.copy(), np.full(count, -np.inf)
        self.ages = np.zeros(count, dtype=int)
        # Gradients and steps are in the coordinates where the fixed curvature is the identity.
        self._gradients = np.zeros((count, size))
        self._steps, self._changes = np.zeros((2, count, _MEMORY, size))
        self._curvatures = np.zeros((count, _MEMORY))
        # The inverse of the triangle of ``steps @ changes.T`` in Byrd, Nocedal and Schnabel's
        # compact form, which needs no loop over the pairs.
        self._inverse = np.zeros((count, _MEMORY, _MEMORY))
        self._scales, self._lengths = np.ones((count, size)), np.ones(count)
        # For each block of parameters, running sums of its squared steps and changes.
        self._sizes = np.zeros((count, 2, objective.blocks.shape[1]))

    def restart(self, run: int, theta: Array) -> None:
        self.thetas[run], self.values[run], self.ages[run] = theta, -np.inf, 0
        self._gradients[run] = self._inverse[run] = self._sizes[run] = 0
        self._scales[run] = self._lengths[run] = 1

    def keep(self, runs: Array) -> None:
        """Keep the runs where the mask is True, and drop the others."""
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray):
                setattr(self, name, value[runs])

    def _directions(self) -> Array:
        first = _times(self._inverse, _times(self._steps, self._gradients))
        rest = self._scales * (self._gradients - _times_transposed(self._changes, first))
        second = self._curvatures * first - _times(self._changes, rest)
        return rest + _times_transposed(self._steps, _times_transposed(self._inverse, second))

    def _learn(self, pairs: Array) -> None:
        """Replace each run's oldest L-BFGS pair. A new pair with no concavity is zeroed."""
        place, self._turn = self._turn % _MEMORY, self._turn + 1
        steps, changes, blocks = pairs[:, 0], pairs[:, 1], self._objective.blocks
        curvatures, squares = _dots(steps, changes), (pairs * pairs) @ blocks
        norms = np.sqrt(squares.sum(axis=2))
        usable = curvatures > 1e-6 * norms[:, 0] * norms[:, 1] + 1e-12
        if usable.all():
            inverses = 1 / curvatures
        else:  # a pair that is not finite would spoil the next run in its place too
            pairs[~usable] = squares[~usable] = curvatures[~usable] = 0
            inverses = usable / np.where(usable, curvatures, 1)
        self._steps[:, place], self._changes[:, place] = steps, changes
        self._curvatures[:, place] = curvatures
        self._inverse[:, place] = 0
        column = _times(self._inverse, _times(self._steps, changes))
        column[:, place] = -1
        self._inverse[:, :, place] = -inverses[:, None] * column

        self._sizes *= _FORGETTING
        self._sizes += squares * inverses[:, None, None]
        logs = np.log(self._sizes + 1e-30).reshape(len(pairs), -1) @ self._objective.to_log_scales
        scales = np.minimum(np.maximum(np.exp(logs), 1 / _SCALE_RANGE), _SCALE_RANGE)
        scales *= (curvatures / (_dots(squares[:, 1], scales) + 1e-300))[:, None]
        np.copyto(self._scales, scales @ blocks.T, where=usable[:, None])

    def step(self) -> None:
        root, steps = self._objective.root, self._directions()
        moves = steps @ root
        reach = np.maximum(_LONGEST_STEP, np.sqrt(_dots(self.thetas, self.thetas)) / 2)
        lengths = np.minimum(self._lengths, reach / (np.sqrt(_dots(moves, moves)) + 1e-300))
        trials = self.thetas + lengths[:, None] * moves
        values, gradients = self._objective.at(trials)
        gradients = gradients @ root.T
        pairs = np.empty((len(steps), 2, steps.shape[1]))
        np.multiply(lengths[:, None], steps, out=pairs[:, 0])
        np.subtract(self._gradients, gradients, out=pairs[:, 1])
        self._learn(pairs)
        higher = values > self.values
        np.copyto(self.thetas, trials, where=higher[:, None])
        np.copyto(self._gradients, gradients, where=higher[:, None])
        self.values = np.where(higher, values, self.values)
        self._lengths = np.where(higher, 1.0, _BACKTRACK * lengths)
        self.ages += 1
