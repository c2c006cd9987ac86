"""Saving and loading, on a versioned state of plain data.

A saved file is a pickle of one call, ``moestat._storage.restore(payload)``, so that
`pickle` and statsmodels can read it too. That name is therefore part of the format.
"""

from typing import Any


def restore(payload: bytes) -> Any:
    from moestat._storage.archive import unpack
    from moestat._storage.state import from_state

    return from_state(unpack(payload), {})
