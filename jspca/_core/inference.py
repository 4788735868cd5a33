"""Large-sample uncertainty of a fit."""

import enum
import importlib
from typing import NamedTuple

import numpy as np

from jspca._arrays.control import when
from jspca._arrays.inputs import input_status, mean_one
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import (
    clip,
    dot,
    epsilon,
    inner,
    ratio,
    root,
    weighted_mean,
    where,
)
from jspca._arrays.runtime import Array, frozen, namespace
from jspca._arrays.special import chi_square_quantile, normal_probability, normal_quantile
from jspca._arrays.spectra import eigh
from jspca._core.sandwich import Sandwich, sandwich
from jspca._core.solution import Solution
from jspca._pickles import public
from jspca._solver.eigenvector import exceeds_half
from jspca._solver.ray import lengths_along
from jspca._solver.rows import prepare


@public()
class Regime(enum.IntEnum):
    """Which approximation an `Inference` rests on.

    SMOOTH
        The sandwich M⁻¹ mean(gg′) M⁻¹/n.
    KINKED
        The minimiser is a data point or M is singular, as always at p = 1. The scale's interval
        inverts a test of the slope along the ray; at p = 1 that is the sign test for a median.
        The direction keeps the sandwich of the other rows, which is conservative when many
        rows coincide.
    BELOW_THRESHOLD
        v = 0. The scale's interval comes from the same test and starts at zero. The direction's
        covariance is that of the sign covariance's eigenvector.
    INVALID
        The input was invalid, and every number is NaN.

    Examples
    --------
    >>> x = [[1.0], [2.0], [5.0]]
    >>> jspca.Regime(int(jspca.infer(x, jspca.solve(x)).regime)).name
    'KINKED'
    """

    SMOOTH = 0
    KINKED = 1
    BELOW_THRESHOLD = 2
    INVALID = 3


@public()
class Inference(NamedTuple):
    """Standard errors and confidence sets. What the data cannot bound is infinite.

    Attributes
    ----------
    covariance : (p, p)
        Of v. Outside the smooth regime it is put together from the next fields.
    scale_se : ()
        Outside the smooth regime, the interval's width over twice the normal quantile.
    scale_interval : (2,)
    direction_covariance : (p, p)
    cone_angle : ()
        The half-angle of the confidence cone around the direction, in radians, at most π/2.
    sign_eigenvalue : ()
        φ, the sign covariance's largest eigenvalue.
    p_value : ()
        Of the hypothesis φ ≤ ½, under which the component is not identified.
    regime : () int
        A `Regime`.
    status : () int
        The fit's `Status`, or the fault in the input.
    """

    covariance: Array
    scale_se: Array
    scale_interval: Array
    direction_covariance: Array
    cone_angle: Array
    sign_eigenvalue: Array
    p_value: Array
    regime: Array
    status: Array


def _cone_angle(covariance: Array, level: Array) -> Array:
    """Match sin²(angle) to a multiple of a chi-square with the same two moments."""
    xp, trace = namespace(covariance), covariance.trace()
    concentration = (ratio(covariance, trace) ** 2).sum()
    df = xp.maximum(ratio(1, concentration), 1)
    squared_sine = trace * chi_square_quantile(level, df) / df
    return xp.arcsin(xp.sqrt(clip(squared_sine, 0, 1)))


def _threshold_test(cosines: Array, weights: Array | None, count: Array) -> tuple[Array, Array]:
    """Return φ and its p-value. To first order φ is the mean of these cosines' squares."""
    value = weighted_mean(cosines**2, weights)
    error = root(weighted_mean((cosines**2 - value) ** 2, weights) / count)
    certain = (~exceeds_half(value)).astype(value.dtype)
    tail = normal_probability(ratio(0.5 - value, error))
    return value, where(error > 8 * epsilon(value), tail, certain)


def _invert(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's inverse, and whether it is safely positive definite."""
    values, vectors = eigh(frozen(matrix))
    definite = values[0] > 256 * epsilon(matrix) * namespace(values).maximum(values[-1], 1)
    inverse = dot(vectors / where(definite, values, 1), vectors.T)
    # The second term is zero, and carries the derivative that `eigh` loses at tied eigenvalues.
    return inverse - dot(dot(inverse, matrix - frozen(matrix)), inverse), definite


class _Spread(NamedTuple):
    """The covariance of v/‖v‖'s error, and its part across the direction."""

    whole: Array
    across: Array
    smooth: Array
    bounded: Array


def _spread(parts: Sandwich, solution: Solution, sign_eigenvalue: Array) -> _Spread:
    """Put the sandwich together. Where the length has none, keep the direction's block alone."""
    direction, identified = solution.direction, solution.identified
    xp = namespace(parts.bread)
    along = xp.outer(direction, direction)
    across = xp.eye(len(direction), dtype=along.dtype) - along
    # At the origin, shifting the Hessian I − 2S by 2φ − 1 gives the eigenvector's sandwich.
    shift = parts.share + where(identified, 0, 2 * sign_eigenvalue - 1)
    bread = parts.bread + shift * across
    inverse, definite = _invert(bread)
    smooth = identified & definite & (parts.share == 0)
    inverse, definite = when(
        ~smooth, lambda: _invert(dot(dot(across, bread), across) + along), (inverse, definite)
    )
    whole = dot(dot(inverse, parts.meat), inverse)
    return _Spread(whole, dot(dot(across, whole), across), smooth, definite)


def _invert_slope_test(
    matrix: Matrix, weights: Array | None, solution: Solution, slopes: Array
) -> Array:
    """Return the lengths at which f's slope along the fit's ray leaves the accepted range."""
    xp, rows = namespace(slopes), prepare(*frozen((matrix, weights)))
    low, high = lengths_along(rows, *frozen((solution.direction, slopes))) * rows.unit
    return xp.stack([xp.minimum(low, solution.scale), xp.maximum(high, solution.scale)])


def _covariance(spread: _Spread, solution: Solution, scale_se: Array) -> Array:
    """Return the covariance of v. Outside the smooth regime its two blocks are joined."""
    direction, scale = solution.direction, solution.scale
    along = namespace(direction).outer(direction, direction)
    lengthwise = where(spread.smooth | (along == 0), 0, scale_se**2 * along)
    return where(spread.smooth, spread.whole, spread.across) * scale * scale + lengthwise


def _label(
    numbers: tuple[Array, ...], solution: Solution, smooth: Array, fault: Array
) -> Inference:
    """Add the regime and the status, and mask the numbers if the input was invalid."""
    regime = where(solution.identified, np.int32(Regime.KINKED), np.int32(Regime.BELOW_THRESHOLD))
    regime = where(smooth, np.int32(Regime.SMOOTH), regime)
    regime = where(fault == 0, regime, np.int32(Regime.INVALID))
    status = where(solution.converged, fault, solution.status)
    return Inference._make([*(where(fault == 0, a, np.nan) for a in numbers), regime, status])


def uncertainty(
    matrix: Matrix,
    raw_weights: Array | None,
    solution: Solution,
    level: Array,
    known: tuple[Array, Array] | None = None,
) -> Inference:
    """Infer in either runtime. `known` holds S's leading eigenvector and the rows' scores."""
    xp, direction, scale = namespace(solution.v), solution.direction, solution.scale
    weights, signs = mean_one(raw_weights), matrix.normalised()
    count = xp.asarray(matrix.shape[0], matrix.dtype) if raw_weights is None else raw_weights.sum()
    if known is None:
        sign_axis, cosines = eigh(signs.grams([weights])[0])[1][:, -1], signs.times(direction)
    else:
        sign_axis, cosines = known[0], ratio(known[1], matrix.lengths())
    sign_eigenvalue, p_value = _threshold_test(signs.times(sign_axis), weights, count)

    parts = sandwich(matrix, weights, count, solution, cosines)
    spread = _spread(parts, solution, sign_eigenvalue)

    z = normal_quantile((1 + level) / 2)
    sides = xp.stack([-z, z])
    scale_se = scale * root(inner(direction, dot(spread.whole, direction)))
    slope_se = root(inner(direction, dot(parts.meat, direction)) + parts.share / count)
    interval = when(
        ~spread.smooth,
        lambda: _invert_slope_test(matrix, weights, solution, sides * slope_se),
        xp.maximum(scale + sides * scale_se, 0),
    )
    scale_se = where(spread.smooth, scale_se, (interval[1] - interval[0]) / (2 * z))

    unbounded = xp.diag(xp.full_like(direction, np.inf))
    numbers = (
        where(
            spread.bounded | ~solution.identified,
            _covariance(spread, solution, scale_se),
            unbounded,
        ),
        scale_se,
        interval,
        where(spread.bounded, spread.across, unbounded),
        where(spread.bounded, _cone_angle(spread.across, level), np.pi / 2),
        sign_eigenvalue,
        p_value,
    )
    finite = matrix.split_lengths()[1], solution.v, xp.log(level * (1 - level))
    return _label(numbers, solution, spread.smooth, input_status(raw_weights, *finite))


def __getattr__(name: str) -> object:
    if name != "infer":  # pickles of format 1 look for it here
        raise AttributeError(name)
    return importlib.import_module("jspca").infer
