"""The base of objects that can be saved, and the reading and writing of their files."""

import io
import os
import pickle
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

from moestat._storage import restore
from moestat._utils.arguments import public
from moestat._utils.errors import InputError, LoadError

T = TypeVar("T")


class Saveable:
    """Pickles as a versioned state, made of the attributes named in ``_saved``."""

    _saved: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _of(cls, **attributes: Any) -> Self:
        instance = cls.__new__(cls)
        vars(instance).update(attributes)
        return instance

    def __copy__(self) -> Self:
        return self._of(**vars(self))

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        from moestat._storage.archive import pack
        from moestat._storage.state import to_state

        return restore, (pack(to_state(self)),)


def save(value: Saveable, fname: Any) -> None:
    content = pickle.dumps(value, protocol=4)
    if hasattr(fname, "write"):
        fname.write(content)
        return
    path = Path(os.path.realpath(fname))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {os.fspath(fname)!r}: its folder does not exist.")
    # Written beside the target and then renamed, so that the target is never half a file.
    draft = path.with_name(f".moestat-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if path.is_file():
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


class _Envelope(pickle.Unpickler):
    """Reads the payload out of our own pickle, and runs nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) != (restore.__module__, restore.__name__):
            raise pickle.UnpicklingError(f"it holds {module}.{name}")
        return bytes


@public
def load(fname: Any, functions: Mapping[str, Any] | None = None) -> Any:
    """Read saved results, or any other moestat object that was pickled alone.

    Loading can run code from the file, as formulas are code: load only files you trust.

    Parameters
    ----------
    fname : path or binary file
        What `SGMLMoEResults.save` or `pickle.dump` wrote, in this or an earlier release.
    functions : dict, optional
        Your own functions that the formula calls, by name. They are needed only where
        the saved ones cannot be restored, as under another version of Python.

    Raises
    ------
    LoadError
        If the file is damaged, is not moestat's, or comes from a newer release.
    """
    from moestat._storage.archive import DAMAGED, unpack
    from moestat._storage.state import from_state

    content = fname.read() if hasattr(fname, "read") else Path(fname).read_bytes()
    try:
        payload = _Envelope(io.BytesIO(content)).load()
    except Exception as error:
        raise LoadError(f"{DAMAGED} ({error})") from error
    if not isinstance(payload, bytes):
        raise LoadError(DAMAGED)
    return from_state(unpack(payload), functions or {})


def load_as(kind: type[T], fname: Any, functions: Mapping[str, Any] | None) -> T:
    value = load(fname, functions)
    if not isinstance(value, kind):
        raise InputError(
            f"The file holds a {type(value).__name__}, not {kind.__name__}. Use moestat.load."
        )
    return value
