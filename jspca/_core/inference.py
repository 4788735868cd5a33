"""Large-sample uncertainty of a fit."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc, gammaln, ndtr

from jspca._arrays.control import when
from jspca._arrays.inputs import (
    Input,
    as_data,
    as_shaped,
    as_weights,
    input_status,
    is_traced,
    mean_one,
)
from jspca._arrays.numerics import (
    clip,
    dot,
    epsilon,
    inner,
    normalise,
    ratio,
    weighted_gram,
    weighted_mean,
    where,
)
from jspca._arrays.xla.sharding import with_automatic_axes
from jspca._arrays.xla.spectra import eigh
from jspca._core.solution import Solution
from jspca._paper import formulas
from jspca._pickles import public
from jspca._solver.eigenvector import exceeds_half
from jspca._solver.ray import length_along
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


def _normal_quantile(level: Array) -> Array:
    """Act as JAX's `ndtri`, which in some versions holds float64 constants."""
    return 2**0.5 * lax.erf_inv(2 * level - 1)


def _chi_square_quantile(level: Array, df: Array) -> Array:
    """Refine the Wilson–Hilferty approximation by Newton steps on the logarithm."""
    shape = df / 2
    guess = (
        shape
        * jnp.maximum(1 - 1 / (9 * shape) + _normal_quantile(level) / (3 * shape**0.5), 0.1) ** 3
    )

    def refine(_: Array, half: Array) -> Array:
        slope = jnp.exp(shape * jnp.log(half) - half - gammaln(shape))
        return half * jnp.exp(clip(ratio(level - gammainc(shape, half), slope), -2, 2))

    return 2 * lax.fori_loop(0, 8, refine, guess)


def _cone_angle(covariance: Array, level: Array) -> Array:
    """Match sin²(angle) to a multiple of a chi-square with the same two moments."""
    trace = jnp.trace(covariance)
    concentration = jnp.sum(ratio(covariance, trace) ** 2)
    df = jnp.maximum(ratio(1, concentration), 1)
    squared_sine = trace * _chi_square_quantile(level, df) / df
    return jnp.arcsin(jnp.sqrt(clip(squared_sine, 0, 1)))


def _threshold_test(signs: Array, weights: Array | None, count: Array) -> tuple[Array, Array]:
    """Return φ and its p-value. To first order φ is a mean of squared cosines."""
    values, vectors = eigh(weighted_gram(signs, weights))
    value = values[-1]
    error = jnp.sqrt(weighted_mean((dot(signs, vectors[:, -1]) ** 2 - value) ** 2, weights) / count)
    certain = where(exceeds_half(value), 0, jnp.ones_like(value))
    return value, where(error > 8 * epsilon(value), ndtr(ratio(0.5 - value, error)), certain)


def _invert(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's inverse, and whether it is safely positive definite."""
    frozen = lax.stop_gradient(matrix)
    values, vectors = eigh(frozen)
    definite = values[0] > 256 * epsilon(matrix) * jnp.maximum(values[-1], 1)
    inverse = dot(vectors / where(definite, values, 1), vectors.T)
    # The second term is zero, and carries the derivative that `eigh` loses at tied eigenvalues.
    return inverse - dot(dot(inverse, matrix - frozen), inverse), definite


def _infer(x: Array, raw_weights: Array | None, solution: Solution, level: Array) -> Inference:
    v, direction, scale, identified = solution[:4]
    weights = mean_one(raw_weights)
    count = jnp.asarray(len(x), x.dtype) if raw_weights is None else jnp.sum(raw_weights)
    along = jnp.outer(direction, direction)
    across = jnp.eye(len(v), dtype=x.dtype) - along
    signs = normalise(x)
    sign_eigenvalue, p_value = _threshold_test(signs, weights, count)

    # Scores over 2‖v‖, and half the Hessian. At the origin the scores have a limit along the
    # direction, and shifting the Hessian I − 2S by 2φ − 1 gives the eigenvector's sandwich.
    unit = formulas.size_of(v)
    scores, touching = formulas.half_scores(unit, v, x, formulas.touching_radius(x))
    limit = direction - 2 * dot(signs, direction)[:, None] * signs
    scores = where(identified, scores * ratio(unit, scale), limit)
    share = weighted_mean(touching.astype(x.dtype), weights)
    shift = share + where(identified, 0, 2 * sign_eigenvalue - 1)
    bread = formulas.hessian(v, x, weights) / 2 + shift * across
    meat = weighted_gram(scores, weights) / count

    inverse, definite = _invert(bread)
    smooth = identified & definite & (share == 0)
    blocks = dot(dot(across, bread), across) + along
    inverse, definite = when(~smooth, lambda: _invert(blocks), (inverse, definite))
    relative = dot(dot(inverse, meat), inverse)
    direction_covariance = dot(dot(across, relative), across)

    z = _normal_quantile((1 + level) / 2)
    scale_se = scale * jnp.sqrt(jnp.maximum(inner(direction, dot(relative, direction)), 0))
    sides = jnp.array([-z, z])

    def invert_slope_test() -> Array:
        error = jnp.sqrt(inner(direction, dot(meat, direction)) + share / count)
        axis, slopes = lax.stop_gradient((direction, sides * error))
        rows = prepare(*lax.stop_gradient((x, weights)))
        ends = jax.vmap(lambda slope: length_along(rows, axis, slope))(slopes)
        low, high = ends * rows.unit
        return jnp.array([jnp.minimum(low, scale), jnp.maximum(high, scale)])

    interval = when(~smooth, invert_slope_test, jnp.maximum(scale + sides * scale_se, 0))
    scale_se = where(smooth, scale_se, (interval[1] - interval[0]) / (2 * z))
    lengthwise = where(along == 0, 0, scale_se**2 * along)
    covariance = where(smooth, relative, direction_covariance) * scale * scale
    covariance = covariance + where(smooth, 0, lengthwise)
    unbounded = jnp.diag(jnp.full_like(v, jnp.inf))

    fault = input_status(raw_weights, x, v, jnp.log(level * (1 - level)))
    numbers = (
        where(definite | ~identified, covariance, unbounded),
        scale_se,
        interval,
        where(definite, direction_covariance, unbounded),
        where(definite, _cone_angle(direction_covariance, level), jnp.pi / 2),
        sign_eigenvalue,
        p_value,
    )
    regime = jnp.select(
        [fault != 0, smooth, identified],
        [jnp.int32(r) for r in (Regime.INVALID, Regime.SMOOTH, Regime.KINKED)],
        jnp.int32(Regime.BELOW_THRESHOLD),
    )
    status = where(solution.converged, fault, solution.status)
    return Inference._make([*(where(fault == 0, a, jnp.nan) for a in numbers), regime, status])


@jax.jit
def _compiled(x: Array, weights: Array | None, solution: Solution, level: Array) -> Inference:
    return with_automatic_axes(_infer, x)(x, weights, solution, level)


def infer(
    x: Input, solution: Solution, *, weights: Input | None = None, level: float = 0.95
) -> Inference:
    """Give a fit its standard errors, confidence sets and a test of identifiability.

    Works under `jit` and `vmap`, and in the smooth regime has first derivatives. It forms p × p
    matrices, and needs n well above p.

    Parameters
    ----------
    x : (n, p)
        The data that was fitted.
    solution : Solution
        From `solve(x, weights=weights)`.
    weights : (n,), optional
        Counts of copies: their sum is taken as the sample size.
    level : float
        The confidence level of the interval and of the cone.

    Returns
    -------
    Inference
        See `Regime` for p = 1, data points and fits below the threshold.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(500, 3)) * [4, 1, 1]
    >>> low, high = jspca.infer(x, jspca.solve(x)).scale_interval
    >>> bool(low < jspca.theory.population(4, 3).psi < high)
    True
    """
    x = as_data(x)
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be the result of solve, not {type(solution).__name__}")
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}")
    solution = solution._replace(
        v=as_shaped(solution.v, "solution.v", x, x.shape[1:]),
        direction=as_shaped(solution.direction, "solution.direction", x, x.shape[1:]),
        scale=as_shaped(solution.scale, "solution.scale", x, ()),
    )
    return _compiled(x, as_weights(weights, x), solution, as_shaped(level, "level", x, ()))
