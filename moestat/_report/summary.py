"""The summary of a record."""

import numpy as np

from moestat._design.spec import expert_names
from moestat._fitting.fit import Fit
from moestat._inference.intervals import wald_table
from moestat._report.formats.grid import Facts, Row, Table
from moestat._report.notes import summary_notes
from moestat._report.numbers import count
from moestat._report.tables import Summary, estimate_header, estimate_rows


def _facts(fit: Fit, title: str | None, yname: str | None) -> Facts:
    spec, record = fit.spec, fit.record
    method = {"mm": "MM", "em": "EM", "bfgs": "BFGS", "lbfgs": "L-BFGS", "newton": "Newton"}[
        record.settings.method
    ]
    if record.settings.is_default_method:
        method = "MM (accelerated)"
    left = [
        ("Dep. Variable:", yname or spec.response_name),
        ("Reference class:", str(spec.classes[spec.reference])),
        ("No. Experts:", str(fit.n_experts)),
        ("Method:", "merged, not refitted" if fit.is_merged else method),
        ("Converged:", str(record.converged)),
        ("Iterations:", str(len(record.history) - 1)),
        ("Ridge (alpha):", f"{record.alpha:g}"),
        ("Covariance Type:", "none" if record.withheld else record.cov_type),
    ]
    right = [
        ("No. Observations:", count(spec.nobs)),
        ("No. Parameters:", str(fit.n_params)),
        ("Log-Likelihood:", f"{record.tally.llf:.2f}"),
        ("LL-Null:", f"{fit.llnull:.2f}"),
        ("Pseudo R-squ.:", f"{fit.prsquared:.4f}"),
        ("AIC:", f"{fit.criteria['aic']:.2f}"),
        ("BIC:", f"{fit.criteria['bic']:.2f}"),
        ("ICL:", f"{fit.criteria['icl']:.2f}"),
    ]
    extras = [
        ("Relative entropy:", f"{fit.relative_entropy:.3f}", fit.n_experts > 1),
        ("No. Groups:", str(spec.n_groups), spec.n_groups),
        ("No. Clusters:", str(record.n_clusters), record.n_clusters),
        ("Weighted rows:", str(spec.n_rows), spec.weighted),
        ("Rows dropped (missing):", str(spec.n_dropped), spec.n_dropped),
    ]
    for label, value, shown in extras:
        if shown:
            min(left, right, key=len).append((label, value))
    return Facts(title or "Softmax-Gated Mixture of Experts Results", left, right)


def summarise(fit: Fit, alpha: float, title: str | None, yname: str | None) -> Summary:
    spec, record = fit.spec, fit.record
    labels = spec.gate.names * (fit.n_experts - 1)
    labels += spec.experts.names * (fit.n_experts * len(spec.free_classes))
    lines = iter(estimate_rows(labels, wald_table(fit.coefficients, fit.errors, alpha)))

    def table(title: str, sections: list[str], columns: tuple[str, ...]) -> Table:
        rows: list[Row] = []
        for section in sections:
            rows += [[section], *(next(lines) for _ in columns)]
        return Table(title, estimate_header("coef", alpha), rows)

    names = expert_names(fit.n_experts)
    tables: list[Table] = [_facts(fit, title, yname)]
    if names[1:]:
        tables.append(
            table("Gate: log odds of each expert against expert1", names[1:], spec.gate.names)
        )
    classes = [f"{yname or spec.response_name} = {label}" for label in spec.free_classes]
    for k, share in enumerate(record.tally.shares, 1):
        heading = f"Expert {k} (share {share:.3f}): log odds against {spec.classes[spec.reference]}"
        tables.append(table(heading, classes, spec.experts.names))
    return Summary(tables, summary_notes(fit, int(np.isnan(fit.errors).sum())))
