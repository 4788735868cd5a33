"""Score and orthogonal distances and their cut-offs, after the conventions of R's rrcov."""

import math
from typing import NamedTuple

import numpy as np

from jspca._arrays.control import when
from jspca._arrays.inputs import mean_one
from jspca._arrays.numerics import magnitude, norm, ratio, root, where
from jspca._arrays.quantiles import median, quantile_bounds, rows_at_levels
from jspca._arrays.rounding import wide_radius
from jspca._arrays.runtime import Array, frozen, namespace
from jspca._arrays.special import chi_square_quantile
from jspca._arrays.sums import weighted_mean
from jspca._estimator.standardise import MAD_TO_SD, MEAN_TO_SD

LEVELS = (np.arange(500) + 0.503) / 500  # evenly spaced, and never on a tie between counts

_LEVEL = 0.975
_Z = 1.959963984540054  # the normal quantile at that level
_TRIM = 2.5
_EDGE = math.exp(-(_TRIM**2) / 2) / math.sqrt(2 * math.pi)  # the normal density there
_TRIMMED_SD = math.sqrt(1 - 2 * _TRIM * _EDGE / math.erf(_TRIM / 2**0.5))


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
        standard = ratio(scores.T, self.spreads)
        within = abs(standard[:, 0]) if len(scores) == 1 else norm(standard)
        within = where(unbounded, np.inf, within)
        flagged = (within > self.score_cutoff) | (distances > self.orthogonal_cutoff)
        return Flags(within, distances, flagged)


def _power(values: Array, exponent: float) -> Array:
    """Raise to a power, with derivative zero at zero."""
    return where(values == 0, 0, where(values == 0, 1, values) ** exponent)


def _cutoff(
    powers: Array, middle: Array, spread: Array, weights: Array | None, z: float = _Z
) -> tuple[Array, Array]:
    """Treat distances to the power 2/3 as normal. Say whether ties left them with no spread."""
    deviations = abs(powers - middle)
    fallback = MEAN_TO_SD * weighted_mean(deviations, mean_one(weights))
    blur = wide_radius(powers) * middle
    tied = (spread <= blur) & (fallback > blur)
    # When all distances are equal, their rounding must not flag any.
    return _power(middle + z * where(tied, fallback, spread) + blur, 1.5), tied


def shortest_half(values: Array) -> tuple[Array, Array]:
    """Return the midpoint and the normal deviation of the shortest half, along the last axis."""
    xp, half = namespace(values), values.shape[-1] // 2
    ordered = xp.sort(values, axis=-1)
    low, high = ordered[..., : values.shape[-1] - half], ordered[..., half:]
    widths = high - low
    narrowest = widths.min(axis=-1)
    # Averaging over ties makes the answer the same for the values' negatives.
    best = (widths <= narrowest[..., None] * (1 + wide_radius(values))).astype(values.dtype)
    middle = (best * (low / 2 + high / 2)).sum(axis=-1) / best.sum(axis=-1)
    return middle, MAD_TO_SD * narrowest / 2


def concentrated_cutoff(
    distances: Array, counts: Array | None, z: float = _Z
) -> tuple[Array, Array]:
    """Return a cut-off from the shortest half and one trimming, and whether it fell back.

    A median and a MAD are too lax once 30% of the rows are outliers. Weighted rows give their
    shortest half through evenly spaced quantiles; the trimming then reads every row.
    """
    powers = _power(distances, 2 / 3)
    quantiles = powers if counts is None else powers[rows_at_levels(frozen(powers), counts, LEVELS)]
    middle, spread = shortest_half(quantiles)
    inside = abs(powers - middle) <= _TRIM * spread
    inside = where(inside.any(), inside, True).astype(powers.dtype)
    weights: Array = mean_one(inside if counts is None else inside * counts)
    offsets = where(weights > 0, ratio(powers - middle, spread), 0)
    shift = weighted_mean(offsets, weights)
    deviation = root(weighted_mean((offsets - shift) ** 2, weights)) / _TRIMMED_SD
    return _cutoff(powers, middle + shift * spread, deviation * spread, counts, z)


def plain_cutoff(distances: Array, weights: Array | None) -> tuple[tuple[Array, Array], Array]:
    """Return a cut-off and whether it fell back, and the distances' robust root mean square.

    If their powers 2/3 are normal, with median μ and deviation σ, that square is μ³ + 3μσ².
    """
    powers = _power(distances, 2 / 3)
    middle = median(powers, weights)
    spread = MAD_TO_SD * median(abs(powers - middle), weights)
    typical = _power(middle, 1.5) * root(1 + 3 * ratio(spread, middle) ** 2)
    return _cutoff(powers, middle, spread, weights), typical


def _spreads(scores: Array, mads: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the scores' spreads, and whether ties left any with no MAD.

    Distances start at the centre. If most scores lie two MADs or more from it, as tied ones can,
    their typical size is used instead, or else most rows would be outliers.
    """
    sizes = abs(scores)
    shares = mean_one(weights)
    beyond = weighted_mean((sizes >= 2 * mads[:, None]).T.astype(mads.dtype), shares)
    typical = when((beyond > 0.49).any(), lambda: median(sizes, weights), mads)
    mean = weighted_mean(sizes.T, shares)
    wider = where(typical > 0, MAD_TO_SD * typical, MEAN_TO_SD * mean)
    tied = (mads <= wide_radius(mads) * typical) & (mean > 0)
    return where(typical >= 2 * mads, wider, mads), tied.any()


def set_limits(
    scores: Array, mads: Array, weights: Array | None, orthogonal: tuple[Array, Array], p: int
) -> tuple[Limits, Array]:
    """Return the limits for scores (k, n) and an orthogonal cut-off, and whether any fell back."""
    spreads, tied = _spreads(scores, mads, weights)
    score_cutoff = scores.dtype.type(chi_square_quantile(_LEVEL, len(scores)) ** 0.5)
    # If the subspace holds every row, judge a new one as if along the narrowest component.
    narrowest = where(spreads > 0, spreads, spreads.max()).min()
    cutoff = where(orthogonal[0] == 0, score_cutoff * narrowest, orthogonal[0])
    cutoff = cutoff + (np.inf if len(scores) == p else 0)
    return Limits(spreads, score_cutoff, cutoff), tied | orthogonal[1]


def spare_the_majority(
    limits: Limits, scores: Array, distances: Array, weights: Array | None
) -> tuple[Limits, Flags, Array]:
    """Flag the training rows. Most cannot be outliers, so widen limits that say so, and tell."""
    flags = limits.judge(scores, distances)
    most = weighted_mean(flags.is_outlier.astype(distances.dtype), mean_one(weights)) > 0.5

    def widen() -> tuple[Limits, Flags]:
        xp, (spreads, within, across) = namespace(distances), limits
        excess = xp.maximum(flags.score_distance / within, ratio(distances, across))
        factor = frozen(quantile_bounds(excess, weights, 0.5)[1]) * (1 + wide_radius(excess))
        factor = where(xp.isfinite(factor), factor, 1)
        wider = Limits(spreads * factor, within, across * factor)
        return wider, wider.judge(scores, distances)

    return *when(most, widen, (limits, flags)), most


def variance_ratios(mads: Array, remainder: Array) -> Array:
    """Return each component's share of their variances and the distances' mean square."""
    parts = namespace(mads).concatenate([mads, remainder[None]])
    squares = (parts / magnitude(parts)) ** 2
    return ratio(squares[:-1], squares.sum())
