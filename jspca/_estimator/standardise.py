"""Robust centres and scales of a table."""

import functools
import math

import numpy as np

from jspca._arrays.inputs import mean_one
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import drop_rounding, where
from jspca._arrays.quantiles import median
from jspca._arrays.runtime import Array, frozen, namespace
from jspca._arrays.status import Status
from jspca._core.dispatch import scaled_median
from jspca._solver.median import rough_centre

CENTRES = ("spatial-median", "median", "mean", "none")
MAD_TO_SD = 1.482602218505602  # 1/Φ⁻¹(¾)
MEAN_TO_SD = math.sqrt(math.pi / 2)


def mad(values: Array, weights: Array | None) -> Array:
    """Return median absolute deviations along the last axis, scaled as a normal's deviation."""
    return MAD_TO_SD * median(abs(values - median(values, weights)[..., None]), weights)


def _spreads(eps: float, columns: Array, weights: Array | None) -> Array:
    """Return the median and the mean absolute deviation from the median, scaled for the normal."""
    xp, middle = namespace(columns), median(columns, weights)[:, None]
    deviations = abs(drop_rounding(columns - middle, middle, eps))
    shares = xp.ones_like(columns[0]) if weights is None else weights
    mean = (deviations * (shares / shares.sum(axis=-1, keepdims=True))).sum(axis=-1)
    return xp.stack([MAD_TO_SD * median(deviations, weights), MEAN_TO_SD * mean])


def column_scales(table: Matrix, weights: Array | None, eps: float) -> tuple[Array, Array]:
    """Return each column's MAD, and which were zero and so were replaced.

    The replacement is the mean absolute deviation from the median. A column that is constant,
    up to rounding, keeps the scale 1. `eps` is that of the type in which the data was stored.
    """
    scales, fallback = table.per_column(functools.partial(_spreads, eps), weights)
    return where(scales == 0, where(fallback == 0, 1, fallback), scales), scales == 0


def _mean(table: Matrix, weights: Array | None, ones: Array) -> Array:
    """Average about a rough centre, so that a constant column's mean is exact."""
    n, weights = table.shape[0], mean_one(weights)
    shares = (namespace(ones).ones(n, ones.dtype) if weights is None else weights) / n
    rough = frozen(rough_centre(table, weights))
    return rough + table.standardised(rough, ones).sum(shares)


def locate(table: Matrix, weights: Array | None, rule: Array, scales: Array) -> tuple[Array, Array]:
    """Return the centre in the table's own units, and a status.

    `rule` is one of `CENTRES`, or the centre itself. The spatial median is that of table/scales.
    """
    xp, converged = namespace(scales), np.int32(Status.CONVERGED)
    if not isinstance(rule, str):
        return rule, converged
    if rule == "spatial-median":
        return scaled_median(table, weights, scales)
    if rule == "median":
        return table.per_column(median, weights), converged
    if rule == "mean":
        return _mean(table, weights, xp.ones_like(scales)), converged
    return xp.zeros_like(scales), converged
