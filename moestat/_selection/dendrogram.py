"""The chain of merges of a labelled measure: the dendrogram."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from moestat._data.columns import expert_names
from moestat._likelihood.layout import Params
from moestat._measure import atoms
from moestat._model.measure import Measure
from moestat._model.model import Model
from moestat._utils.arguments import check_count
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Tree:
    """The merges of ``top``. If it is standardised, ``to_user`` maps back to the user's units.

    The paper's merges follow from ``top`` alone. Those ``by_likelihood`` need the data, so they
    are kept, with the atoms at each number of experts from the top down.
    """

    top: Measure
    to_user: tuple[Array, Array] | None = None
    by_likelihood: tuple[list[atoms.Merge], list[tuple[Array, Array]]] | None = None

    @classmethod
    def of(cls, model: Model, params: Params, standardize: bool) -> "Tree":
        model.check_exchangeable("Merging experts")
        top, layout = model.measure(params, standardize), params.layout
        if not standardize:
            return cls(top)
        return cls(top, (layout.gate.atoms_to_user, layout.expert.atoms_to_user))

    @cached_property
    def _chain(self) -> tuple[list[atoms.Merge], list[tuple[Array, Array]]]:
        return self.by_likelihood or atoms.merge_chain(*self.top.atoms)

    @property
    def merges(self) -> list[atoms.Merge]:
        return self._chain[0]

    def check_n_experts(self, n_experts: Any) -> int:
        top = self.top.n_experts
        if check_count("The number of experts", n_experts) > top:
            raise InputError(
                f"Merging gives 1 to {top} experts here, not {n_experts}. For more, fit a "
                "larger model."
            )
        return int(n_experts)

    def atoms_at(self, n_experts: Any) -> tuple[Array, Array]:
        """The atoms with ``n_experts`` left, in the units of ``top``."""
        return self._chain[1][self.top.n_experts - self.check_n_experts(n_experts)]

    def measure(self, n_experts: int) -> Measure:
        """The atoms, in the user's units."""
        gate, experts = self.atoms_at(n_experts)
        if self.to_user is not None:
            gate, experts = gate @ self.to_user[0].T, experts @ self.to_user[1].T
        return self.top.with_atoms(gate, experts)

    @property
    def heights(self) -> pd.Series:
        heights = [merge.height for merge in reversed(self.merges)]
        index = pd.RangeIndex(2, self.top.n_experts + 1, name="n_experts")
        return pd.Series(heights, index, dtype=float, name="height")

    @property
    def linkage(self) -> Array:
        return atoms.linkage(self.merges)

    def dissimilarity(self, n_experts: int) -> pd.DataFrame:
        matrix = atoms.dissimilarities(*self.atoms_at(n_experts))
        names = expert_names(len(matrix))
        return pd.DataFrame(matrix, index=names, columns=names)


def cluster_names(linkage: Array) -> list[str]:
    """A label for each node: the experts' numbers, then each merge's members, as in ``1+3``."""
    members = [[k + 1] for k in range(len(linkage) + 1)]
    for first, second in linkage[:, :2].astype(int):
        members.append(sorted(members[first] + members[second]))
    return ["+".join(map(str, cluster)) for cluster in members]
