"""Whether code is the user's or a library's, and which variables a function may read."""

import functools
import os
import re
import site
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.metadata import distributions
from pathlib import Path
from types import CodeType, MethodDescriptorType, WrapperDescriptorType
from typing import Any

CachedFunction = type(functools.cache(len))
# These are libraries even in a source tree or a frozen application, which records no installation.
_OWN_LIBRARIES = {"moestat", "cloudpickle", "numpy", "pandas", "patsy", "scipy", "statsmodels"}
_IMMUTABLE_TYPE = 1 << 8  # in a type's __flags__; a class statement never sets it
_LIBRARY_FOLDERS = tuple(
    os.path.join(folder, "")
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
)


@dataclass(frozen=True)
class Unavailable:
    """Stands in for a ``saved`` object of the user's that this process could not restore."""

    reason: str
    saved: Any


@functools.cache
def _installed_in(folder: Path) -> set[str]:
    """The files and folders that an installer put in this one, as `pip install --target` does."""
    records = (each.read_text("RECORD") or "" for each in distributions(path=[str(folder)]))
    return {re.split("[/,]", line)[0] for record in records for line in record.splitlines()}


@functools.cache
def _is_installed(file: str) -> bool:
    if file.startswith(_LIBRARY_FOLDERS) or file.endswith(tuple(EXTENSION_SUFFIXES)):
        return True
    path = Path(file)
    return any(
        part.name in ("site-packages", "dist-packages") or part.name in _installed_in(part.parent)
        for part in (path, *path.parents)
    )


def is_compiled(kind: type) -> bool:
    """Is the type an extension's, whatever module it names? A copy would lack its memory layout."""
    return bool(kind.__flags__ & _IMMUTABLE_TYPE) or any(
        isinstance(member, MethodDescriptorType | WrapperDescriptorType)
        and member.__objclass__ is kind
        for member in vars(kind).values()
    )


def is_library(module: str | None) -> bool:
    """Is the module installed code, which is never copied, as opposed to the user's own?"""
    if module == "__main__" or module not in sys.modules:
        return False
    if module.split(".")[0] in _OWN_LIBRARIES:
        return True
    if file := getattr(sys.modules[module], "__file__", None):
        return _is_installed(file)
    return module.split(".")[0] in sys.stdlib_module_names


def imported(value: Any) -> Any:
    """What importing a function or class by its own module and name gives now, or None."""
    module = sys.modules.get(getattr(value, "__module__", ""))
    parts = value.__qualname__.split(".")
    return functools.reduce(lambda owner, name: getattr(owner, name, None), parts, module)


def code_blocks(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of each lambda, comprehension or function inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_blocks(constant)


def mentioned_names(code: CodeType) -> set[str]:
    """The global variables and attributes in the code, and the words in its strings."""
    blocks = list(code_blocks(code))
    texts = [c for block in blocks for c in block.co_consts if isinstance(c, str)]
    return {*texts, *re.findall(r"\w+", " ".join(texts))}.union(*(b.co_names for b in blocks))
