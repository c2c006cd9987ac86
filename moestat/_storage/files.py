"""Writing and reading saved files. The payload is a checksummed zip of JSON and NumPy arrays."""

import hashlib
import io
import json
import os
import pickle
import secrets
import shutil
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from moestat._formula.user_code.pickling import classes_unchanged
from moestat._storage import format1
from moestat._storage.codec import Decoder, Encoder
from moestat._storage.state import from_state, to_state
from moestat._utils.errors import InputError, LoadError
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


def payload(plain: Any) -> bytes:
    """The bytes to save. They are read back first, so that no unreadable file is written."""
    with classes_unchanged():
        content = pack(to_state(plain))
        try:
            from_payload(content, {})
        except Exception as error:
            raise InputError(
                f"Nothing was saved, as the file would not open ({type(error).__name__}: {error}). "
                "Use plain text, numbers or dates for the index and the labels."
            ) from error
    return content


def from_payload(content: bytes, functions: Mapping[str, Any]) -> Any:
    return from_state(unpack(content), functions)


def write(content: bytes, fname: Any) -> None:
    if hasattr(fname, "write"):
        fname.write(content)
        return
    if os.path.exists(fname) and not os.path.isfile(fname):  # renaming would replace a pipe
        Path(fname).write_bytes(content)
        return
    path = Path(os.path.realpath(fname))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {os.fspath(fname)!r}: its folder does not exist.")
    # Written beside the target and then renamed, so that the target is never half a file.
    temporary = path.with_name(f".moestat-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if path.is_file():
                shutil.copymode(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


class _PayloadUnpickler(pickle.Unpickler):
    """Reads the payload out of our own pickle, and runs nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("_codecs", "encode"):  # protocols 0 to 2 write bytes as text
            return lambda text, _encoding: text.encode("latin-1")
        if (module, name) != ("moestat._storage", "restore"):
            raise pickle.UnpicklingError(f"it holds {module}.{name}")
        return bytes


def read(fname: Any, functions: Mapping[str, Any]) -> Any:
    content = fname.read() if hasattr(fname, "read") else Path(fname).read_bytes()
    try:
        inner = _PayloadUnpickler(io.BytesIO(content)).load()
    except Exception as error:
        raise LoadError(f"{DAMAGED} ({error})") from error
    if not isinstance(inner, bytes):
        raise LoadError(DAMAGED)
    return from_payload(inner, functions)
