"""Plots of a fit. Each draws on the given matplotlib Axes, or a new one, and returns it."""

from jspca._plots.fit import contours, convergence, loadings, outlier_map, scores

__all__ = ["contours", "convergence", "loadings", "outlier_map", "scores"]
