"""Large-sample uncertainty of a fit."""

import enum
import importlib
from typing import NamedTuple

import numpy as np

from jspca._arrays.control import when
from jspca._arrays.inputs import as_counts, input_status, mean_one
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import dot, inner, root, where
from jspca._arrays.runtime import Array, frozen, namespace
from jspca._arrays.special import normal_quantile
from jspca._arrays.spectra import eigh
from jspca._arrays.sums import weighted_mean
from jspca._core import evidence
from jspca._core.sandwich import Sandwich, correction_sample, inverse_lengths, invert, sandwich
from jspca._core.solution import Solution
from jspca._pickles import public
from jspca._solver.ray import lengths_along
from jspca._solver.rows import prepare

_FEW_ROWS = 30  # up to here the scale's interval is widened, as Student's is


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
    inverse, definite = invert(bread)
    smooth = identified & definite & (parts.share == 0)
    inverse, definite = when(
        ~smooth, lambda: invert(dot(dot(across, bread), across) + along), (inverse, definite)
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


def _scale_interval(
    matrix: Matrix,
    weights: Array | None,
    count: Array,
    solution: Solution,
    parts: Sandwich,
    spread: _Spread,
    z: Array,
    factor: Array,
) -> tuple[Array, Array]:
    """Return the scale's standard error and interval. `factor` widens the interval."""
    xp, direction, scale = namespace(z), solution.direction, solution.scale
    bounded = xp.isfinite(factor)
    sides = xp.stack([-z, z]) * where(bounded, factor, 1)
    error = scale * root(inner(direction, dot(spread.whole, direction)))
    slope_error = root(inner(direction, dot(parts.meat, direction)) + parts.share / count)
    interval = when(
        ~spread.smooth,
        lambda: _invert_slope_test(matrix, weights, solution, sides * slope_error),
        xp.maximum(scale + sides * error, 0),
    )
    interval = where(bounded, interval, np.array([0, np.inf], z.dtype))
    return where(spread.smooth & bounded, error, (interval[1] - interval[0]) / (2 * z)), interval


def _covariance(spread: _Spread, solution: Solution, scale_se: Array) -> Array:
    """Return the covariance of v. Outside the smooth regime its two blocks are joined."""
    direction, scale = solution.direction, solution.scale
    along = namespace(direction).outer(direction, direction)
    lengthwise = where(spread.smooth | (along == 0), 0, scale_se**2 * along)
    rest = where(spread.smooth, spread.whole, spread.across) * scale * scale
    return where(abs(lengthwise) == np.inf, lengthwise, rest + lengthwise)


def _label(
    numbers: tuple[Array, ...], solution: Solution, smooth: Array, fault: Array
) -> Inference:
    """Add the regime and the status, and mask the numbers if the input was invalid."""
    regime = where(solution.identified, np.int32(Regime.KINKED), np.int32(Regime.BELOW_THRESHOLD))
    regime = where(smooth, np.int32(Regime.SMOOTH), regime)
    regime = where(fault == 0, regime, np.int32(Regime.INVALID))
    status = where(solution.converged, fault, solution.status)
    return Inference._make([*(where(fault == 0, a, np.nan) for a in numbers), regime, status])


def _sign_noise(
    signs: Matrix, weights: Array | None, axis: Array, closeness: Array | None, parts: Sandwich
) -> tuple[Array, Array]:
    """Return the variance of a row's influence on φ, and mean(c²s²).

    To first order φ is the mean of c², for the cosines c to S's leading eigenvector.
    """
    if (rows := correction_sample(signs, weights)) is not None:
        signs, weights = signs.take(rows), None if weights is None else mean_one(weights[rows])
        closeness = None if closeness is None else closeness[rows]
    cosines = signs.times(axis)
    squares = cosines**2
    influence = squares - weighted_mean(squares, weights)
    if closeness is not None:
        near = cosines * closeness * (1 if weights is None else weights)
        slope = 2 * (signs.sum(near * cosines) - near.sum() * axis) / len(cosines)
        influence = influence + signs.times(dot(parts.centre_inverse, slope))
    return weighted_mean(influence**2, weights), weighted_mean(squares * (1 - squares), weights)


class Known(NamedTuple):
    """What a caller may already have computed."""

    sign_eigenvalue: Array
    sign_axis: Array
    cosines: Array  # of the rows to the fit's direction


def _measure(signs: Matrix, weights: Array | None, direction: Array) -> Known:
    axis = eigh(signs.grams([weights])[0])[1][:, -1]
    return Known(weighted_mean(signs.times(axis) ** 2, weights), axis, signs.times(direction))


def _no_derivative(condition: Array, anchor: Array) -> Array:
    """Return zero, whose derivative through `anchor` is NaN if the condition holds."""
    offset = (~condition).astype(anchor.dtype)
    return namespace(anchor).sqrt(offset + (anchor - frozen(anchor)) ** 2) - offset


def uncertainty(
    matrix: Matrix,
    raw_weights: Array | None,
    solution: Solution,
    level: Array,
    known: Known | None = None,
    estimated_centre: bool = False,
) -> Inference:
    """Infer in either runtime."""
    xp, direction = namespace(solution.v), solution.direction
    weights, signs = mean_one(raw_weights), matrix.normalised()
    count = xp.asarray(matrix.shape[0], matrix.dtype) if raw_weights is None else raw_weights.sum()
    sign_eigenvalue, sign_axis, cosines = known or _measure(signs, weights, direction)
    counted = estimated_centre and len(direction) > 1
    closeness = inverse_lengths(matrix, weights) if counted else None
    parts = sandwich(matrix, weights, count, solution, cosines, closeness)
    spread = _spread(parts, solution, sign_eigenvalue)
    z = normal_quantile((1 + level) / 2)
    rows = count if raw_weights is None else as_counts(raw_weights).sum()
    df = rows - 1 - int(estimated_centre)
    factor = evidence.widening(z, rows, df)

    variance, turning = _sign_noise(signs, weights, sign_axis, closeness, parts)
    wander = where(spread.bounded, xp.minimum(spread.across.trace(), 1), 1)
    p_value = evidence.p_value(
        sign_eigenvalue, variance / count, turning / count, wander, df, len(direction)
    )

    scale_se, interval = _scale_interval(
        matrix, weights, count, solution, parts, spread, z, where(rows <= _FEW_ROWS, factor, 1)
    )
    poison = _no_derivative(~spread.smooth, sign_eigenvalue)

    unbounded = xp.diag(xp.full_like(direction, np.inf))
    numbers = (
        where(
            spread.bounded | ~solution.identified,
            _covariance(spread, solution, scale_se) + poison,
            unbounded,
        ),
        scale_se + poison,
        interval + poison,
        where(spread.bounded, spread.across, unbounded),
        where(spread.bounded, evidence.cone_angle(spread.across, level, factor), np.pi / 2),
        sign_eigenvalue,
        p_value,
    )
    finite = matrix.split_lengths()[1], solution.v, xp.log(level * (1 - level))
    return _label(numbers, solution, spread.smooth, input_status(raw_weights, *finite))


def __getattr__(name: str) -> object:
    if name != "infer":  # pickles of format 1 look for it here
        raise AttributeError(name)
    return importlib.import_module("jspca").infer
