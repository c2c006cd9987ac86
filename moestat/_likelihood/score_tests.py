"""Score tests of columns that might be added to a single logit.

Every logit is read here as a `ConditionalLogit`: an ordinary one has ``own`` columns alone, and
an ordinal column is a ``generic`` one, multiplied by each class's place in the order.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from moestat._likelihood.basis import Basis
from moestat._likelihood.conditional import ChoiceColumns, ConditionalLogit
from moestat._likelihood.layout import Params
from moestat._likelihood.ordinal import AdjacentCategories
from moestat._likelihood.posterior import pinned_softmax
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Sample
from moestat._utils.typing import Array

Role: TypeAlias = Literal["generic", "own", "specific"]
# A column is dependent if the others leave less than this share of its information.
_DEPENDENT = 1e-9


class Addition(NamedTuple):
    """A term's columns: (width, n) if they are ``own``, and otherwise (width, slots, n)."""

    role: Role
    columns: Array


def coefficients_per_column(role: Role, n_slots: int) -> int:
    return {"generic": 1, "own": n_slots - 1, "specific": n_slots}[role]


class Widened:
    """Some rows of a fitted logit, with further columns whose coefficients are zero.

    ``owners`` gives each coefficient's addition, or -1 for the logit's own coefficients.
    """

    def __init__(
        self, sample: Sample, params: Params, rows: Array | slice, additions: Sequence[Addition]
    ) -> None:
        kind, x, slots = sample.expert, sample.x[:, rows], sample.n_classes
        self._probabilities = kind.logits(params.split()[1], x)[0]
        pinned_softmax(self._probabilities, kind.available(x))
        chosen = sample.codes[rows] == np.arange(1, slots)[:, None]
        self._residuals = chosen - self._probabilities
        self._weights = None if sample.weights is None else sample.weights[rows]

        n, none = x.shape[1], np.zeros((slots, 0, x.shape[1]))
        old = ChoiceColumns(x, none[1:], none, np.ones((slots, n)))
        old = kind.stack(x) if isinstance(kind, ConditionalLogit | AdjacentCategories) else old
        blocks = {"generic": [old.generic], "own": [old.own], "specific": [old.specific]}
        owners = {role: [-1] * first.shape[-2] for role, (first,) in blocks.items()}
        for i, (role, columns) in enumerate(additions):
            block = columns if role == "own" else columns.swapaxes(0, 1)
            blocks[role].append(block[1:] - block[0] if role == "generic" else block)
            owners[role] += [i] * len(columns)
        a, p, s = map(len, owners.values())
        bases = Basis.identity(p), Basis.identity(a)
        opt_out = kind.opt_out if isinstance(kind, ConditionalLogit) else None
        self._kind = ConditionalLogit(
            slots, 0, *bases, np.zeros((slots, s)), np.ones(s), opt_out=opt_out
        )
        self._x = np.empty((self._kind.height(slots), n))
        new = self._kind.stack(self._x)
        new.available[:] = old.available
        for name, parts in blocks.items():
            np.concatenate(parts, axis=-2, out=getattr(new, name))
        self.owners = np.array(
            owners["generic"]
            + owners["own"] * (slots - 1)
            + owners["specific"] * len(self._kind.specific_slots)
        )

    def score(self) -> Array:
        return self._kind.scores(weigh(self._residuals, self._weights), self._x)

    def information(self, repeats: Array) -> Array:
        """The information of a sample in which each of these rows stands for ``repeats``."""
        weights = weigh(repeats, self._weights)
        return self._kind.information(self._probabilities[None], weights[None], self._x)[0]

    def screening_statistics(self) -> Array:
        """Each addition's mean squared z of its coefficients' scores, taken one at a time."""
        scores = self._kind.row_scores(self._residuals, self._x)
        weighted = weigh(scores, self._weights)
        variances = np.einsum("cn,cn->c", weighted, scores)
        squares = weighted.sum(axis=1) ** 2 / np.where(variances > 0, variances, 1)
        return np.bincount(self.owners + 1, squares)[1:] / np.bincount(self.owners + 1)[1:]


def forward_steps(
    score: Array, information: Array, owners: Array, price: float
) -> list[tuple[int, float]]:
    """Forward selection on the quadratic approximation to the log-likelihood.

    Each step takes the addition whose score statistic, given the logit and the earlier steps,
    most exceeds ``price`` per coefficient. Returns the additions in order, each with that excess.
    """
    scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), np.inf))
    score, matrix = score / scale, information / scale / scale[:, None]

    def condition_on(own: Array) -> None:
        nonlocal score, matrix
        values, vectors = np.linalg.eigh(matrix[np.ix_(own, own)])
        root = vectors[:, values > _DEPENDENT] / np.sqrt(values[values > _DEPENDENT])
        across = matrix[:, own] @ root
        score, matrix = score - across @ (score[own] @ root), matrix - across @ across.T

    def excesses(own: Array) -> Array:
        """For additions of one size, whose coefficients are the rows of ``own``."""
        values, vectors = np.linalg.eigh(matrix[own[:, :, None], own[:, None]])
        squares = np.einsum("aj,ajk->ak", score[own], vectors) ** 2
        statistics = (squares / np.maximum(values, _DEPENDENT)).sum(axis=1)
        return np.where(values[:, 0] > _DEPENDENT, statistics - price * own.shape[1], -np.inf)

    condition_on(np.flatnonzero(owners < 0))
    places = [np.flatnonzero(owners == i) for i in range(owners.max() + 1)]
    sizes = np.array([len(own) for own in places])
    steps: list[tuple[int, float]] = []
    alike = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    while True:
        gains = np.empty(len(places))
        for some in alike:
            gains[some] = excesses(np.array([places[i] for i in some]))
        best = int(gains.argmax())
        if not gains[best] > 0:
            return steps
        steps.append((best, float(gains[best])))
        condition_on(places[best])  # it then has no information left, and is not taken again
