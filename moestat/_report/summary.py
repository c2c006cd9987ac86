"""The summary of a fit."""

from typing import TYPE_CHECKING

import numpy as np

from moestat._design.spec import expert_names
from moestat._report.notes import summary_notes
from moestat._report.tables import Facts, Summary, Table, count, estimate_header, estimate_row

if TYPE_CHECKING:
    from moestat._api.results import SGMLMoEResults


def _facts(results: "SGMLMoEResults", title: str | None, yname: str | None) -> Facts:
    spec, fit = results.model._spec, results._fit
    method = {"mm": "MM", "em": "EM", "bfgs": "BFGS", "lbfgs": "L-BFGS", "newton": "Newton"}[
        fit.settings.method
    ]
    if fit.settings.is_default_method:
        method = "MM (accelerated)"
    merged = fit.withheld == "merged"
    left = [
        ("Dep. Variable:", yname or spec.response_name),
        ("Reference class:", str(spec.classes[spec.reference])),
        ("No. Experts:", str(results.n_experts)),
        ("Method:", "merged, not refitted" if merged else method),
        ("Converged:", str(fit.converged)),
        ("Iterations:", str(len(fit.history) - 1)),
        ("Ridge (alpha):", f"{fit.alpha:g}"),
        ("Covariance Type:", "none" if fit.withheld else fit.cov_type),
    ]
    right = [
        ("No. Observations:", count(results.nobs)),
        ("No. Parameters:", str(len(fit.theta))),
        ("Log-Likelihood:", f"{results.llf:.2f}"),
        ("LL-Null:", f"{results.llnull:.2f}"),
        ("Pseudo R-squ.:", f"{results.prsquared:.4f}"),
        ("AIC:", f"{results.aic:.2f}"),
        ("BIC:", f"{results.bic:.2f}"),
        ("ICL:", f"{results.icl:.2f}"),
    ]
    extras = [
        ("Relative entropy:", f"{results.relative_entropy:.3f}", results.n_experts > 1),
        ("No. Groups:", str(spec.n_groups), spec.n_groups),
        ("No. Clusters:", str(fit.n_clusters), fit.n_clusters),
        ("Weighted rows:", str(spec.n_rows), spec.weighted),
        ("Rows dropped (missing):", str(spec.n_dropped), spec.n_dropped),
    ]
    for label, value, shown in extras:
        if shown:
            min(left, right, key=len).append((label, value))
    return Facts(title or "Softmax-Gated Mixture of Experts Results", left, right)


def summarise(
    results: "SGMLMoEResults", alpha: float, title: str | None, yname: str | None
) -> Summary:
    spec, fit = results.model._spec, results._fit
    values = iter(results.summary_frame(alpha).to_numpy())

    def table(title: str, sections: list[str], columns: tuple[str, ...]) -> Table:
        rows = []
        for section in sections:
            rows += [[section], *(estimate_row(column, next(values)) for column in columns)]
        return Table(title, estimate_header("coef", alpha), rows)

    names = expert_names(results.n_experts)
    tables: list[Table] = [_facts(results, title, yname)]
    if names[1:]:
        tables.append(
            table("Gate: log odds of each expert against expert1", names[1:], spec.gate.names)
        )
    classes = [f"{yname or spec.response_name} = {label}" for label in spec.free_classes]
    for k, share in enumerate(fit.tally.shares, 1):
        heading = f"Expert {k} (share {share:.3f}): log odds against {spec.classes[spec.reference]}"
        tables.append(table(heading, classes, spec.experts.names))
    return Summary(tables, summary_notes(spec, fit, int(np.isnan(results.bse).sum())))
