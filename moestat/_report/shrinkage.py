"""How tables say that a fit is shrunk by a learnt prior, and the summary's account of it."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from moestat._fitting.fit import Fit
from moestat._optimize.objective import BLOCKS
from moestat._report.formats.grid import Table
from moestat._report.renaming import Renamer

Labelled = TypeVar("Labelled", pd.DataFrame, pd.Series)

SHRUNK = (
    "These figures come from a fit that is shrunk by a learnt prior (alpha='evidence'), so they "
    "are not maximum likelihood estimates, and any intervals are approximate."
)
_SEPARATION = (
    "Separation: without the prior, some coefficients would grow without bound from this fit. The "
    "prior alone sets their size, so do not rely on their errors or tests. To see which they are, "
    "fit with start_params=res.params and the default alpha."
)
# The most terms that a summary lists.
_TERMS_SHOWN = 10


class Source(Protocol):
    """A fit, or a result that was computed from one."""

    @property
    def shrunk(self) -> bool: ...


def heading(title: str, source: Source) -> str:
    """The title of a table, which stays when its notes are left out."""
    return f"{title} (shrunk estimates)" if source.shrunk else title


def prior_note(source: Source) -> list[str]:
    return [SHRUNK] * source.shrunk


def noted(frame: Labelled, source: Source, notes: Sequence[str] = ()) -> Labelled:
    """A new ``frame``, with the ``notes`` and any `prior_note` in ``attrs["note"]``."""
    if notes := [*notes, *prior_note(source)]:
        frame.attrs["note"] = " ".join(notes)
    return frame


def shrinkage_notes(fit: Fit, left_out: str) -> list[str]:
    if fit.evidence is None:
        return [SHRUNK]
    note = (
        "The coefficients are shrunk towards zero, and the experts towards their mean, by "
        "a Gaussian prior whose precisions were learnt from the data (alpha='evidence'). "
        f"Errors use the penalised information, so intervals are approximate. {left_out}"
    )
    return [note] + [_SEPARATION] * fit.hides_separation


def term_penalties(fit: Fit) -> pd.DataFrame:
    frame = pd.DataFrame.from_dict(fit.term_precisions, orient="index", columns=list(BLOCKS))
    return frame.rename_axis("term")


def _by_term(fit: Fit, names: Renamer) -> Table:
    """The terms in which the experts differ most come first; with one expert, the strongest."""
    frame = term_penalties(fit).dropna(how="all").dropna(how="all", axis=1)
    order = [block for block in reversed(BLOCKS) if block in frame]
    shown = frame.sort_values(order, kind="stable").head(_TERMS_SHOWN)
    rows = [
        (
            names.coefficient(str(name)),
            *("" if np.isnan(value) else f"{value:.3f}" for value in values),
        )
        for name, values in shown.iterrows()
    ]
    title = "Precisions by term"
    if len(shown) < len(frame):
        title += f" ({len(shown)} of {len(frame)})"
    if "deviation" in frame:
        title += ": experts differ most in the first"
    return Table(title, ["", *shown.columns], rows)


def shrinkage_tables(fit: Fit, names: Renamer) -> list[Table]:
    """What the learnt prior shrinks, and how many of those parameters the data determine."""
    evidence = fit.evidence
    if evidence is None or not evidence.present.any():
        return []
    parts = "gate", "mean of the experts", "deviations from that mean"
    blocks = zip(parts, fit.precisions.values(), evidence.sizes, evidence.effective, strict=True)
    rows = [
        (name, f"{p:.3f}", f"{p**-0.5:.3f}", f"{size:.0f}", f"{used:.1f}", f"{1 - used / size:.0%}")
        for name, p, size, used in blocks
        if not np.isnan(p)
    ]
    header = ["", "precision", "prior SD", "parameters", "effective", "shrunk by"]
    pooled = Table("Learnt penalty, on standardised coefficients", header, rows)
    return [pooled] if evidence.terms is None else [pooled, _by_term(fit, names)]
