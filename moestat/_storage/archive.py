"""The payload of a saved file: a checksummed zip of ``state.json`` and NumPy arrays."""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from moestat._storage import format1
from moestat._storage.codec import Decoder, Encoder
from moestat._utils.errors import LoadError
from moestat._version import __version__

FORMAT_VERSION = 4
# For each earlier version, the function that turns its state into the next version's.
# Formats 3 and 4 only add keys, which a reader takes to be absent from earlier ones.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: format1.migrate, 2: dict, 3: dict}

DAMAGED = "The file is damaged, or was not saved by moestat. Restore it from a copy, or fit again."
_DIGEST_SIZE = 32


def pack(state: dict[str, Any]) -> bytes:
    encoder = Encoder()
    saved = {"format": FORMAT_VERSION, "moestat": __version__, "state": encoder.encode(state)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo("state.json"), json.dumps(saved))
        for number, array in enumerate(encoder.arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    buffer.write(hashlib.sha256(buffer.getbuffer()).digest())
    return buffer.getvalue()


def unpack(payload: bytes) -> dict[str, Any]:
    """The state in the current format, whichever it was saved in."""
    content, digest = payload[:-_DIGEST_SIZE], payload[-_DIGEST_SIZE:]
    if hashlib.sha256(content).digest() != digest:
        raise LoadError(DAMAGED)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        saved = json.loads(archive.read("state.json"))
        if saved["format"] > FORMAT_VERSION:
            raise LoadError(
                f"The file was saved by moestat {saved['moestat']} in format {saved['format']}, "
                f"which is newer than this release ({__version__}) reads. Upgrade moestat."
            )

        def read_array(number: int) -> Any:
            with archive.open(f"{number}.npy") as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        decoder = format1.ObjectDecoder if saved["format"] == 1 else Decoder
        state = decoder(read_array).decode(saved["state"])
    for version in range(saved["format"], FORMAT_VERSION):
        state = MIGRATIONS[version](state)
    return state
