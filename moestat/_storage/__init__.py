"""Saving and loading, on a versioned state of plain data.

A saved file is a pickle of one call, ``moestat._storage.restore(payload)``, so that
`pickle` and statsmodels can read it too. That name is therefore part of the format.
"""

from collections.abc import Callable
from typing import Any

from moestat._storage.files import from_payload

# For each type of plain data, what turns it into the object that users hold. Those classes
# fill this in, as they lie above this package.
WRAPPERS: dict[type, Callable[[Any], Any]] = {}


def restore(payload: bytes) -> Any:
    plain = from_payload(payload, {})
    return WRAPPERS[type(plain)](plain)
