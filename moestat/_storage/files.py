"""Writing and reading saved files."""

import io
import os
import pickle
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from moestat._formula.user_code.cloudpickle_internals import classes_unchanged
from moestat._storage import archive
from moestat._storage.state import from_state, to_state
from moestat._utils.errors import InputError, LoadError


def payload(plain: Any) -> bytes:
    """The bytes to save. They are read back first, so that no unreadable file is written."""
    with classes_unchanged():
        content = archive.pack(to_state(plain))
        try:
            from_payload(content, {})
        except Exception as error:
            raise InputError(
                f"Nothing was saved, as the file would not open ({type(error).__name__}: {error}). "
                "Use plain text, numbers or dates for the index and the labels."
            ) from error
    return content


def from_payload(content: bytes, functions: Mapping[str, Any]) -> Any:
    return from_state(archive.unpack(content), functions)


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
        raise LoadError(f"{archive.DAMAGED} ({error})") from error
    if not isinstance(inner, bytes):
        raise LoadError(archive.DAMAGED)
    return from_payload(inner, functions)
