"""The real data sets that the vignettes and benchmarks share, read from a folder you supply."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from moestat import MoestatWarning, SGMLMoE

_TRIPS = "TRAIN_TT + SM_TT + CAR_TT + TRAIN_CO + SM_CO + CAR_CO"


class Case(NamedTuple):
    """A model of one file. ``formula`` may be the response alone, for all other columns."""

    file: str
    formula: str
    rows: str | None = None
    gate: str | None = None
    groups: str | None = None

    @property
    def response(self) -> str:
        return self.formula.split("~")[0].strip()

    def frame(self, folder: Path) -> pd.DataFrame:
        data = pd.read_csv(folder / self.file, keep_default_na=False)
        return data if self.rows is None else data.query(self.rows)

    def model(self, data: pd.DataFrame, n_experts: int = 2, **options: Any) -> SGMLMoE:
        formula = self.formula
        if "~" not in formula:
            formula += " ~ " + " + ".join(f"Q({name!r})" for name in data.columns.drop(formula))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MoestatWarning)
            return SGMLMoE.from_formula(
                formula, data, n_experts, gate=self.gate, groups=self.groups, **options
            )


CASES = {
    "BEPS": Case("beps.csv", "vote"),
    "Peterson and Barney": Case("peterson_barney.csv", "vowel ~ f0 + f1 + f2 + f3"),
    "fishing": Case("choice/fishing.csv", "mode ~ Q('price.beach') + Q('price.boat') + income"),
    "Swissmetro": Case("swissmetro.csv", f"CHOICE ~ {_TRIPS} + GA", "CHOICE > 0"),
    "Swissmetro panel": Case(
        "swissmetro.csv",
        f"CHOICE ~ {_TRIPS}",
        "CHOICE > 0 and PURPOSE in (1, 3)",
        gate="~ MALE + GA + FIRST + C(INCOME)",
        groups="ID",
    ),
    **{
        name: Case(f"classes/{name}.csv", response)
        for name, response in {
            "vehicle": "Class",
            "glass": "Type",
            "ionosphere": "Class",
            "vowel": "Class",
            "spam": "type",
            "satellite": "classes",
            "shuttle": "Class",
        }.items()
    },
}

# The highest objective that any search has reached under alpha=0.1, by case and experts.
BEST_KNOWN = {
    ("BEPS", 2): -1083.25,
    ("BEPS", 3): -1040.37,
    ("Peterson and Barney", 2): -542.59,
    ("vowel", 2): -447.39,
    ("fishing", 2): -1122.93,
    ("fishing", 3): -1108.92,
    ("Swissmetro", 2): -7771.58,
    ("Swissmetro", 3): -7517.63,
    ("Swissmetro panel", 4): -3651.03,
    ("Swissmetro panel", 5): -3536.85,
}
