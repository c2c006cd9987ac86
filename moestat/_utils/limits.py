"""Sizes past which a model is refused before anything large is allocated."""

import os
import sys

from moestat._utils.errors import SizeError

MAX_PARAMETERS = 5000
MAX_LEVELS = 1000
MAX_CLASSES = 200
MAX_WIDE_CELLS = 10**8  # cases times alternatives, where each case offers few of them
MAX_LONG_CELLS = 10**9  # rows times columns, in the frame that to_long makes
# More distinct values than this look like a measurement or an identifier.
MANY_VALUES = 50
# A factor with more numeric levels than this (the months) is probably a measurement.
MANY_CODES = 12
TASK_BYTES = 1000  # the least that a refit or a replication keeps: its random stream and result
_ASSUMED_MEMORY = 2**37  # where the system does not say


def check_size(count: int, what: str) -> None:
    if count > MAX_PARAMETERS:
        raise SizeError(
            f"{what} would need {count:,} parameters, and the limit is {MAX_PARAMETERS:,}. "
            "Use fewer experts, classes or columns; the usual cause is a factor with many "
            "levels, such as an ID, or a spline with a large df."
        )


def _memory() -> int:
    """The bytes that this process could have at most: the machine's, or less under a ulimit."""
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_MEMORY)


def check_memory(name: str, count: int, bytes_each: int) -> int:
    """The ``count`` of draws or rows, if that many can fit in memory."""
    if count * bytes_each > (memory := _memory()):
        raise SizeError(
            f"{name}={count:,} cannot fit in memory: {memory / 2**30:,.1f} GiB would hold at most "
            f"{memory // bytes_each:,}. Use a smaller {name}."
        )
    return count
