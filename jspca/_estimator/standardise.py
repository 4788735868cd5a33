"""Robust centres and scales of a table."""

from typing import Any

import numpy as np
from scipy import special

from jspca._arrays.status import Status
from jspca._estimator import padded

CENTRES = ("spatial-median", "median", "mean", "none")
_MAD_TO_SD = 1 / special.ndtri(0.75)


def lengths(x: np.ndarray) -> np.ndarray:
    """Return the rows' norms, safe from overflow and underflow."""
    size = np.maximum(np.abs(x).max(axis=-1), np.finfo(float).tiny)
    return size * np.linalg.norm(x / size[..., None], axis=-1)


def median(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted medians down the first axis, the midpoint where there is a tie."""
    if np.all(weights == weights[0]):
        return np.median(x, axis=0)
    low, high = (
        sign * np.quantile(sign * x, 0.5, axis=0, weights=weights, method="inverted_cdf")
        for sign in (1, -1)
    )
    return low / 2 + high / 2


def mad(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return median absolute deviations, scaled to estimate a normal standard deviation."""
    return _MAD_TO_SD * median(np.abs(x - median(x, weights)), weights)


def column_scales(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's MAD, and which were zero and so were replaced.

    The replacement is the mean absolute deviation from the median, scaled for the normal as the
    MAD is. A constant column keeps the scale 1.
    """
    scales = mad(x, weights)
    zero = scales == 0
    if zero.any():
        deviations = np.abs(x[:, zero] - median(x[:, zero], weights))
        scales[zero] = np.sqrt(np.pi / 2) * np.average(deviations, axis=0, weights=weights)
    return np.where(scales > 0, scales, 1), zero


def _spatial_median(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Status]:
    point, status = padded.centre(x, weights)
    distances = lengths(x - point)
    if distances.min() > 0:
        # One more Weiszfeld step is a mean of the rows. It puts the centre in their affine span
        # to rounding, so that centring cannot raise the rank.
        pull = weights * (distances.min() / distances)
        point = point + np.average(x - point, axis=0, weights=pull)
    return point, status


def locate(
    x: np.ndarray, weights: np.ndarray, rule: Any, scales: np.ndarray
) -> tuple[np.ndarray, Status]:
    """Return the centre in the table's own units. The spatial median is that of x/scales."""
    if rule is None or isinstance(rule, str):
        if rule == "spatial-median":
            point, status = _spatial_median(x / scales, weights)
            return point * scales, status
        if rule == "median":
            return median(x, weights), Status.CONVERGED
        if rule == "mean":
            return x[0] + np.average(x - x[0], axis=0, weights=weights), Status.CONVERGED
        if rule in (None, "none"):
            return np.zeros(x.shape[1]), Status.CONVERGED
        raise ValueError(f"center must be one of {', '.join(CENTRES)}, or a vector, not {rule!r}")
    point = np.array(rule, dtype=float)
    if point.shape != x.shape[1:] or not np.isfinite(point).all():
        raise ValueError(f"a center vector must hold {x.shape[1]} finite numbers, one a column")
    return point, Status.CONVERGED
