"""Large-sample uncertainty of a fit."""

import numpy as np

from jspca._arrays.control import when
from jspca._arrays.inputs import as_counts, input_status, mean_one
from jspca._arrays.matrices.choose import for_passes
from jspca._arrays.matrices.dense import Dense
from jspca._arrays.matrices.interfaces import Table
from jspca._arrays.numerics import dot, inner, root, where
from jspca._arrays.runtime import Array, frozen, namespace
from jspca._arrays.special import normal_quantile
from jspca._arrays.spectra import eigh
from jspca._arrays.sums import weighted_gram, weighted_mean
from jspca._core.solution import Solution
from jspca._inference import evidence
from jspca._inference.moments import Known, moments
from jspca._inference.result import Inference, Regime
from jspca._inference.sandwich import Spread, row_variances, sandwich
from jspca._solver.ray import lengths_along
from jspca._solver.rows import prepare

_FEW_ROWS = 30  # up to here the scale's interval is widened, as Student's is


def _invert_slope_test(
    table: Table, weights: Array | None, solution: Solution, slopes: Array
) -> Array:
    """Return the lengths at which f's slope along the fit's ray leaves the accepted range."""
    xp, rows = namespace(slopes), prepare(for_passes(frozen(table)), frozen(weights))
    low, high = lengths_along(rows, *frozen((solution.direction, slopes))) * rows.unit
    return xp.stack([xp.minimum(low, solution.scale), xp.maximum(high, solution.scale)])


def _scale_interval(
    table: Table,
    weights: Array | None,
    solution: Solution,
    slope_error: Array,
    spread: Spread,
    z: Array,
    factor: Array,
) -> tuple[Array, Array]:
    """Return the scale's standard error and interval. `factor` widens the interval."""
    xp, direction, scale = namespace(z), solution.direction, solution.scale
    bounded = xp.isfinite(factor)
    sides = xp.stack([-z, z]) * where(bounded, factor, 1)
    error = scale * root(inner(direction, dot(spread.whole, direction)))
    interval = when(
        ~spread.smooth,
        lambda: _invert_slope_test(table, weights, solution, sides * slope_error),
        xp.maximum(scale + sides * error, 0),
    )
    interval = where(bounded, interval, np.array([0, np.inf], z.dtype))
    return where(spread.smooth & bounded, error, (interval[1] - interval[0]) / (2 * z)), interval


def _covariance(spread: Spread, solution: Solution, scale_se: Array) -> Array:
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


def _no_derivative(condition: Array, anchor: Array) -> Array:
    """Return zero, whose derivative through `anchor` is NaN if the condition holds."""
    offset = (~condition).astype(anchor.dtype)
    return namespace(anchor).sqrt(offset + (anchor - frozen(anchor)) ** 2) - offset


def uncertainty(
    table: Table,
    raw_weights: Array | None,
    solution: Solution,
    level: Array,
    known: Known,
    estimated_centre: bool,
) -> Inference:
    """Infer in either runtime, for centred rows."""
    xp, direction = namespace(solution.v), solution.direction
    weights, sign_eigenvalue = mean_one(raw_weights), known.sign_eigenvalue
    count = xp.asarray(table.shape[0], table.dtype) if raw_weights is None else raw_weights.sum()
    means = moments(table, weights, solution, known, estimated_centre and len(direction) > 1)
    meat, sign_variance = (variance / count for variance in row_variances(means))
    spread = sandwich(means, meat, solution, sign_eigenvalue)
    z = normal_quantile((1 + level) / 2)
    rows = count if raw_weights is None else as_counts(raw_weights).sum()
    df = rows - 1 - int(estimated_centre)
    factor = evidence.widening(z, rows, df)

    wander = where(spread.bounded, xp.minimum(spread.across.trace(), 1), 1)
    turning = means.turning / count
    p_value = evidence.p_value(sign_eigenvalue, sign_variance, turning, wander, df, len(direction))

    slope_error = root(inner(direction, dot(meat, direction)) + means.share / count)
    widening = where(rows <= _FEW_ROWS, factor, 1)
    scale_se, interval = _scale_interval(table, weights, solution, slope_error, spread, z, widening)
    poison = _no_derivative(~spread.smooth, sign_eigenvalue)

    unbounded = xp.diag(xp.full_like(direction, np.inf))
    covariance = _covariance(spread, solution, scale_se) + poison
    numbers = (
        where(spread.bounded | ~solution.identified, covariance, unbounded),
        scale_se + poison,
        interval + poison,
        where(spread.bounded, spread.across, unbounded),
        where(spread.bounded, evidence.cone_angle(spread.across, level, factor), np.pi / 2),
        sign_eigenvalue,
        p_value,
    )
    # A row with NaN or infinity leaves the means so, whatever its weight.
    finite = means.turning, solution.v, xp.log(level * (1 - level))
    return _label(numbers, solution, spread.smooth, input_status(raw_weights, *finite))


def of_array(
    x: Array, weights: Array | None, solution: Solution, level: Array, estimated_centre: bool
) -> Inference:
    """Infer for a centred array, of which nothing is known yet."""
    table, shares = Dense(x), mean_one(weights)
    signs = table.normalised()
    axis = eigh(weighted_gram(signs.x, shares))[1][:, -1]
    known = Known(weighted_mean(signs.times(axis) ** 2, shares), axis, table.lengths())
    return uncertainty(table, weights, solution, level, known, estimated_centre)
