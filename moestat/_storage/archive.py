"""The payload of a saved file: a checksummed zip of ``state.json`` and NumPy arrays."""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from moestat._storage.codec import Decoder, Encoder
from moestat._utils.errors import LoadError
from moestat._version import __version__

FORMAT_VERSION = 1
# For each earlier version, the function that turns its state into the next version's.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

DAMAGED = "The file is damaged, or was not saved by moestat. Restore it from a copy, or fit again."
_DIGEST_SIZE = 32


def pack(value: Any) -> bytes:
    encoder = Encoder()
    state = {"format": FORMAT_VERSION, "moestat": __version__, "state": encoder.encode(value)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo("state.json"), json.dumps(state))
        for number, array in enumerate(encoder.arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    buffer.write(hashlib.sha256(buffer.getvalue()).digest())
    return buffer.getvalue()


def unpack(payload: bytes, functions: Mapping[str, Any]) -> Any:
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
        state = saved["state"]
        for version in range(saved["format"], FORMAT_VERSION):
            state = MIGRATIONS[version](state)

        def read_array(number: int) -> Any:
            with archive.open(f"{number}.npy") as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        return Decoder(read_array, functions).decode(state)
