"""Score and orthogonal distances and their cut-offs, by the conventions of R's rrcov."""

from typing import NamedTuple

import numpy as np

from jspca._arrays.numerics import epsilon, norm, ratio, where
from jspca._arrays.quantiles import median
from jspca._arrays.runtime import Array
from jspca._arrays.special import chi_square_quantile, normal_quantile
from jspca._estimator.standardise import mad

_LEVEL = 0.975


class Flags(NamedTuple):
    """Each row's distances, and whether either is past its cut-off."""

    score_distance: Array
    orthogonal_distance: Array
    is_outlier: Array


class Limits(NamedTuple):
    """What a fit fixes, so that any row can be judged."""

    spreads: Array  # of each component's scores
    score_cutoff: Array
    orthogonal_cutoff: Array

    def judge(self, scores: Array, distances: Array) -> Flags:
        """Flag rows by their scores (k, n). Along a component with no spread, any is too far."""
        unbounded = ((scores != 0) & (self.spreads == 0)[:, None]).any(axis=0)
        within = where(unbounded, np.inf, norm(ratio(scores.T, self.spreads)))
        flagged = (within > self.score_cutoff) | (distances > self.orthogonal_cutoff)
        return Flags(within, distances, flagged)


def _power(values: Array, exponent: float) -> Array:
    """Raise to a power, with derivative zero at zero."""
    return where(values == 0, 0, where(values == 0, 1, values) ** exponent)


def orthogonal_cutoff(distances: Array, weights: Array | None) -> Array:
    """Treat distances to the power 2/3 as normal. If the subspace holds every row, give ∞."""
    powers = _power(distances, 2 / 3)
    cutoff = _power(
        median(powers, weights) + float(normal_quantile(_LEVEL)) * mad(powers, weights), 1.5
    )
    outside = distances != 0 if weights is None else (distances != 0) & (weights > 0)
    # When most distances are equal, the round trip through the power must not flag them.
    return where(outside.any(), cutoff * (1 + max(1e-12, 64 * epsilon(distances))), np.inf)


def set_limits(scores: Array, distances: Array, weights: Array | None) -> Limits:
    """Measure the training rows' scores (k, n) and their distances from the subspace."""
    score_cutoff = distances.dtype.type(chi_square_quantile(_LEVEL, len(scores)) ** 0.5)
    return Limits(mad(scores, weights), score_cutoff, orthogonal_cutoff(distances, weights))
