"""Plots of tables that are already computed. Each takes its axes and returns their figure."""

from moestat._report.plots.estimates import calibration, coefficients, curves, history, rates
from moestat._report.plots.merging import criteria, dendrogram, merge_path

__all__ = [
    "calibration",
    "coefficients",
    "criteria",
    "curves",
    "dendrogram",
    "history",
    "merge_path",
    "rates",
]
