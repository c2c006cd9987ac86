"""Checks of arguments, with messages that give the valid values."""

import functools
import inspect
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from moestat._utils.errors import InputError, KeywordError, listing, suggestion
from moestat._utils.parallel import stop_idle_workers
from moestat._utils.threads import serial_blas
from moestat._utils.typing import Seed

P = ParamSpec("P")
R = TypeVar("R")


def check_option(name: str, value: Any, valid: Iterable[str]) -> str:
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        raise InputError(
            f"{name}={value!r} is not supported.{suggestion(value, valid)} "
            f"Use one of {listing(valid)}."
        )
    return value


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def check_number(name: str, value: Any, otherwise: str = "") -> float:
    """A finite number that is not negative."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 <= float(value) < np.inf):
        raise InputError(f"{name} must be {otherwise}a finite number, 0 or more; got {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_level(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise InputError(
            f"alpha must lie between 0 and 1 (0.05 gives 95% intervals); got {alpha!r}."
        )
    return float(alpha)


def check_min_share(value: Any) -> float:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1
    ):
        raise InputError(f"min_share must lie between 0 and 1, as 0.05 does; got {value!r}.")
    return float(value or 0)


def check_rng(rng: Seed) -> np.random.Generator:
    """A new generator. A generator passed in is advanced; a seed sequence is left unchanged."""
    if isinstance(rng, np.random.SeedSequence):
        return np.random.default_rng(rng.generate_state(4))
    if isinstance(rng, np.random.Generator | np.random.RandomState):
        return np.random.default_rng(int.from_bytes(rng.bytes(16)))
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a whole number, 0 or more, or a numpy Generator; got {rng!r}."
        ) from None


def check_keywords(where: str, given: Iterable[str], valid: Iterable[str]) -> None:
    valid = list(valid)
    for name in given:
        if name not in valid:
            known = f"The valid ones are {listing(valid)}." if valid else "It takes none."
            raise KeywordError(f"{where} has no keyword {name!r}.{suggestion(name, valid)} {known}")


def keywords_of(function: Callable[..., Any]) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Wrap a public function.

    A misspelt keyword lists the valid ones, BLAS is held to one thread, and Ctrl-C leaves
    no workers.
    """
    parameters = inspect.signature(function).parameters.values()
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    valid = keywords_of(function)
    where = function.__qualname__.removesuffix(".__init__") + "()"

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        if not open_ended:
            check_keywords(where, kwargs, valid)
        try:
            with serial_blas():
                return function(*args, **kwargs)
        except KeyboardInterrupt:
            if kwargs.get("n_jobs") not in (None, 1):
                stop_idle_workers()
            raise

    return checked
