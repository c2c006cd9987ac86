"""The package's errors and warnings, and the pieces of their messages."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from moestat._utils.silence import keep_silence


class InputError(ValueError):
    """The data or an argument cannot be used. The message gives the cause and the fix."""


class LoadError(InputError):
    """A saved file is damaged, is not moestat's, or comes from a newer release."""


class KeywordError(InputError, TypeError):
    """An unknown keyword argument."""


class SizeError(InputError):
    """A model or a term is past the size limit."""


class MoestatWarning(UserWarning):
    """The base of every warning that moestat defines."""


class SeparationWarning(MoestatWarning):
    """The likelihood keeps rising as some coefficients grow without bound."""


class UnboundedWarning(SeparationWarning, ConvergenceWarning):
    """Separation with no ridge to stop it, so that the fit has not converged either."""


class IdentificationWarning(MoestatWarning):
    """The data cannot determine all the parameters."""


class LabelWarning(MoestatWarning):
    """Labels are blank, nearly equal, unevenly spaced, or paired by position though unlike."""


class FormulaWarning(MoestatWarning):
    """A formula is valid, but probably does not mean what was intended."""


class WeightWarning(MoestatWarning):
    """Frequency weights do not look like counts, so N, errors and criteria mean little."""


class SelectionWarning(MoestatWarning):
    """The most experts on offer were chosen, or the criteria ignore clusters or weights."""


class EffectWarning(MoestatWarning):
    """A marginal effect does not exist, or is not an ordinary derivative."""


class AverageWarning(MoestatWarning):
    """An average leaves out cases or weights, or is compared with an average of other cases."""


class FailedRunWarning(MoestatWarning):
    """Some starts, bootstrap draws or replications failed and were left out."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first line outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    keep_silence()
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Any], most: int = 20) -> str:
    """Items as Python would write them, cut short if there are very many."""
    texts = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    more = f", ... ({len(texts)} in all)" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def suggestion(wrong: Any, valid: Iterable[Any]) -> str:
    """`` Did you mean ...?`` if one of the valid values is close, else nothing."""
    by_text = {str(item).strip().casefold(): item for item in valid}
    close = difflib.get_close_matches(str(wrong).strip().casefold(), by_text, 1, 0.7)
    return f" Did you mean {listing([by_text[close[0]]])}?" if close else ""


def titled(argument: str, value: Any) -> str:
    """An argument's name for a message, followed by its value if that is a column name."""
    return f"{argument} (column {value!r})" if isinstance(value, str) else argument
