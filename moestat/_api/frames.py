"""The frame of `dsc_path` and `voronoi_diagnostics`, which prints whole and has LaTeX."""

from typing import Any

import pandas as pd

from moestat._report.frames import frame_latex, frame_text
from moestat._utils.arguments import public


class DiagnosticFrame(pd.DataFrame):
    """A DataFrame that prints every column within 80 characters, and has `as_latex`.

    ``attrs["note"]`` holds any caution about its values. All else is pandas' own, and a slice or a
    copy is an ordinary DataFrame.
    """

    __module__ = "moestat"  # so that a pickle names the public class
    _metadata = ["_title"]  # noqa: RUF012  pandas pickles the attributes that are listed here.

    def __init__(self, *args: Any, title: str = "", note: str = "", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._title = title
        if note:
            self.attrs["note"] = note

    def __repr__(self) -> str:
        return frame_text(self)

    @public
    def as_latex(self, label: str | None = None) -> str:
        """A LaTeX ``table`` with a caption, for the ``booktabs`` package.

        Parameters
        ----------
        label : str, optional
            The key by which to refer to it, such as ``"tab:dsc"``.
        """
        return frame_latex(self, self._title, label)
