"""The options with which a model is made."""

from dataclasses import dataclass
from typing import Any

from moestat._data.long_form import Keys


@dataclass(frozen=True, eq=False)
class Options:
    """The constructors' options, as the user gave them. ``keys`` is for long data."""

    reference: Any = None
    missing: str = "drop"
    freq_weights: Any = None
    sampling_weights: Any = None
    groups: Any = None
    shared: Any = None
    fixed: Any = None
    subset: Any = None
    degree: Any = 1
    available: Any = None
    keys: Keys | None = None
    ordinal: bool | tuple[str, ...] = False  # from `read_ordinal`
