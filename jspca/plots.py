"""Plots of a fit. Each draws on the given matplotlib Axes, or a new one, and returns it."""

from jspca._plots.fit import loadings, outlier_map, scores
from jspca._plots.objective import contours, convergence

__all__ = ["contours", "convergence", "loadings", "outlier_map", "scores"]
