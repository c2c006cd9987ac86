"""What every object that users hold is: a handle on plain data from a package below.

`wrap` finds the class from the data's type, so that results can hand out a selection and
a selection hand out results without either importing the other.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Self, TypeVar, cast

from moestat import _storage
from moestat._model.measure import Measure
from moestat._report.renaming import Rename, Renamer
from moestat._report.summary_tables import Summary
from moestat._storage import files
from moestat._utils.arguments import public
from moestat._utils.errors import InputError

P = TypeVar("P")
T = TypeVar("T")


class Handle(Generic[P]):
    """It pickles as the versioned state of its plain data."""

    _plain: P

    def __init_subclass__(cls, holds: type | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if holds is not None:
            _storage.WRAPPERS[holds] = partial(wrap_as, cls)

    def _to_save(self) -> P:
        return self._plain

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return _storage.restore, (files.payload(self._to_save()),)


class Field(Generic[T]):
    """An attribute that is the plain data's field of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, handle: Handle[Any] | None, owner: type) -> T:
        return cast(T, self if handle is None else getattr(unwrap(handle), self._name))

    def __set__(self, handle: Handle[Any], value: T) -> None:
        vars(handle)["_plain"] = replace(unwrap(handle), **{self._name: value})


def wrap_as(kind: type[T], plain: Any, **attributes: Any) -> T:
    """A ``kind`` of handle on ``plain``. ``attributes`` are handles that it already has."""
    handle = kind.__new__(kind)
    vars(handle).update(attributes, _plain=plain)
    return handle


def wrap(plain: Any) -> Any:
    return _storage.WRAPPERS[type(plain)](plain)


def unwrap(handle: Handle[P]) -> P:
    return handle._plain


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
    return wrap(files.read(fname, functions or {}))


class Renamable:
    """An object that takes ``rename=``, and accepts the labels of the fit that it came from."""

    _fit_labels: frozenset[str] = frozenset()

    def _names(self, rename: Rename, lenient: bool = False) -> Renamer:
        return Renamer(rename, self._fit_labels, lenient)


class Displayed:
    """An object whose repr, and whose HTML in a notebook, come from one table."""

    def _display(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._display().as_text()

    def _repr_html_(self) -> str:
        return self._display().as_html()


def plain_or_same(value: Any) -> Any:
    return unwrap(value) if isinstance(value, Handle) else value


def as_measure(value: Any) -> Measure:
    measure = plain_or_same(getattr(value, "mixing_measure", value))
    if not isinstance(measure, Measure):
        raise InputError(f"Expected a MixingMeasure or fitted results; got {type(value).__name__}.")
    return measure
