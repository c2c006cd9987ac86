"""The clusters of a clustered covariance, read from the user's labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from moestat._data import columns as cols
from moestat._data.rows import Rows
from moestat._model.spec import Spec
from moestat._utils.arguments import check_flag, check_keywords
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each unit's cluster, counted from 0."""

    codes: Array
    use_correction: bool = True

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


def are_coarse(n_clusters: int | None, spec: Spec) -> bool:
    """Does some cluster join units that the likelihood takes to be independent?

    A row of weight w is w such units, unless the model has groups.
    """
    return n_clusters is not None and n_clusters < (spec.n_groups or max(spec.n_rows, spec.nobs))


def read_clusters(cov_type: Any, cov_kwds: Any, rows: Rows) -> Clusters | None:
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise InputError(f"cov_kwds must be a dict such as {{'groups': 'id'}}; got {cov_kwds!r}.")
    options = dict(cov_kwds or {})
    valid = ["groups", "use_correction"] if cov_type == "cluster" else []
    check_keywords(f"cov_kwds for cov_type={cov_type!r}", options, valid)
    if cov_type != "cluster":
        return None
    if options.get("groups") is None:
        raise InputError("cov_type='cluster' needs cov_kwds={'groups': a column name or array}.")
    what = "cov_kwds['groups']"
    given = rows.per_row(options["groups"], what)
    given = rows.cases.per_case(given, what, "It must describe the whole case.")
    codes, labels = cols.factorize(cols.plain(given))
    if (codes < 0).any():
        raise InputError(
            f"cov_kwds['groups'] is missing in {(codes < 0).sum():,} of the rows used. "
            "Fill it, or drop those rows first."
        )
    if len(labels) < 2:
        raise InputError("cov_kwds['groups'] has one cluster; at least two are needed.")
    if rows.grouping is not None:
        codes, by_case = codes[rows.grouping.firsts], codes
        if (codes[rows.grouping.codes] != by_case).any():
            raise InputError(
                "Each of the model's groups must lie within one cluster, and "
                "cov_kwds['groups'] splits some. Cluster on the groups or on something coarser."
            )
    return Clusters(codes, check_flag("use_correction", options.get("use_correction", True)))
