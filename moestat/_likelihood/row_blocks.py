"""Dividing rows into blocks that fit the processor's cache, and summing over the blocks."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from itertools import pairwise
from typing import TypeVar

import numpy as np

from moestat._utils.threads import count_pass, map_shared
from moestat._utils.typing import Array

T = TypeVar("T")

# Numbers in a block's widest array: it and its temporaries fit a level-2 cache.
_BLOCK_NUMBERS = 2**17
# Shorter blocks are mostly call overhead, and longer ones gain nothing.
_SHORTEST, _LONGEST = 256, 2**14
_BLOCKS_PER_CHUNK = 16


def block_count(n_rows: int, width: int) -> int:
    rows = min(max(_BLOCK_NUMBERS // max(width, 1), _SHORTEST), _LONGEST)
    return max(-(-n_rows // rows), 1)


def slices(n_rows: int, width: int, offsets: Array | None = None) -> list[slice]:
    """Slices of rows, sized for arrays of ``width`` numbers per row.

    Given each group's first row in ``offsets``, they are slices of whole groups instead.
    """
    edges = np.linspace(0, n_rows, block_count(n_rows, width) + 1).astype(np.intp)
    if offsets is not None:
        edges = np.searchsorted(offsets, edges)
    return [slice(*pair) for pair in pairwise(np.unique(edges).tolist())]


def add(parts: Iterable[Array]) -> Array:
    """The sum of the parts, which overwrites the first."""
    count_pass()
    parts = iter(parts)
    total = next(parts)
    for part in parts:
        total += part
    return total


def threaded_total(function: Callable[[T], Array], blocks: Sequence[T]) -> Array:
    """The sum over blocks, added in an order that does not depend on the threads."""
    if len(blocks) == 1:
        return add(map(function, blocks))
    step = min(_BLOCKS_PER_CHUNK, -(-len(blocks) // 8))  # short enough to share out evenly
    chunks = [blocks[i : i + step] for i in range(0, len(blocks), step)]
    with closing(map_shared(lambda chunk: add(map(function, chunk)), chunks)) as parts:
        return add(parts)
