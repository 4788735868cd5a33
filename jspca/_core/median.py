"""The spatial median, the usual centre for this estimator."""

from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspca._arrays.control import when
from jspca._arrays.inputs import Input, as_data, as_weights, input_status, mean_one, require_valid
from jspca._arrays.numerics import (
    dot,
    epsilon,
    first_minimum,
    inner,
    norm,
    normalise,
    ratio,
    resolved,
    scramble,
    weighted_mean,
    where,
)
from jspca._arrays.quantiles import median
from jspca._arrays.xla.sharding import with_automatic_axes
from jspca._core.derivatives import Data, anchors, no_tangent, root_tangent
from jspca._core.solve import stopping_rule
from jspca._paper.formulas import contact_radius
from jspca._solver.descent import Probe, Problem, descend
from jspca._solver.outcome import Stopping

_SORTED_CELLS = 2**18  # sorting is slow, so a larger table's start comes from a sample
_LEAST_ROWS = 256


def _start_and_spread(x: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the coordinate median, and half the median non-zero distance from it.

    Where the spatial median is not unique the rows lie on a line, and this start is the middle
    of the tied stretch.
    """
    count = max(_SORTED_CELLS // x.shape[1], _LEAST_ROWS)
    if len(x) > count and x.shape[1] > 1:
        levels = (jnp.arange(count, dtype=x.dtype) + (1 + scramble(count, x)) / 2) / count
        below = jnp.cumsum(jnp.ones_like(x[:, 0]) if weights is None else weights)
        x, weights = x[jnp.minimum(jnp.searchsorted(below, levels * below[-1]), len(x) - 1)], None
    start = median(x.T, weights)
    distances = norm(x / 2 - start / 2)
    apart = (distances > 0).astype(x.dtype)
    spread = median(distances, apart if weights is None else apart * weights)
    return start, where(jnp.isfinite(spread) & (spread > 0), spread, 1)


def _problem(y: Array, weights: Array | None) -> Problem:
    """Pose mean(‖y − m‖ − ‖y‖) for rows whose typical length is one."""
    lengths = jnp.sqrt(inner(y, y))

    def probe(point: Array, find_nearest: Array, wide: Array) -> Probe:
        distances = jnp.sqrt(inner(y - point, y - point))
        radius = contact_radius(y, wide)
        touching = distances <= radius * (1 + jnp.sqrt(inner(point, point)))
        inverses = ratio(1, where(touching, 0, distances))
        share = weighted_mean(touching.astype(y.dtype), weights)
        stiffness = weighted_mean(inverses, weights)
        pull = dot(inverses if weights is None else inverses * weights, y) / len(y)
        gradient = stiffness * point - pull
        size = resolved(jnp.sqrt(inner(gradient, gradient)))
        residual = jnp.maximum(size - share, 0)
        gradient = gradient * ratio(residual, size)
        excess = ratio(inner(point, point) - 2 * dot(y, point), distances + lengths)
        present = distances if weights is None else where(weights > 0, distances, jnp.inf)
        return Probe(
            point=point,
            value=weighted_mean(excess, weights),
            gradient=gradient,
            residual=residual,
            curvature=jnp.full_like(point, stiffness * (1 - 1 / len(point))),
            weiszfeld_step=-ratio(gradient, stiffness),
            on_row=share > 0,
            nearest=first_minimum(present),
            nearest_distance=where(find_nearest, jnp.min(present), jnp.inf),
        )

    return Problem(probe, jnp.add, lambda p: y[p.nearest], lambda old, new: new.value - old.value)


@jax.custom_jvp
def _locate(data: Data, stopping: Stopping) -> tuple[Array, Array, Array]:
    """Return the spatial median, the data's spread and a status."""
    x, weights = data[0], mean_one(data[1])
    fault = input_status(data[1], x)
    start, spread = _start_and_spread(x, weights)
    offsets = x / 2 - start / 2
    # A row beyond 1/ε spreads pulls by its direction alone, so it can be drawn in.
    y = normalise(offsets) * jnp.minimum(norm(offsets) / spread, 1 / epsilon(x))[:, None]
    last, _, status, _ = descend(_problem(y, weights), jnp.zeros_like(start), stopping, fault == 0)
    centre = when(last.on_row, lambda: x[last.nearest], start + 2 * (spread * last.point))
    return where(fault == 0, centre, jnp.nan), spread, where(fault == 0, status, fault)


@_locate.defjvp
def _differentiate(primals: Any, tangents: Any) -> tuple[Any, Any]:
    result = centre, spread, status = _locate(*primals)
    (x, weights), origin, unit = lax.stop_gradient((primals[0], centre, spread))
    distances = norm(x / 2 - origin / 2)
    farthest = jnp.argmax(distances if weights is None else where(weights > 0, distances, 0))
    axis = normalise(x[farthest] / 2 - origin / 2)
    anchored, mix = anchors(origin, x, axis, distances == 0, weights)

    def equation(y: Array, data: Data) -> Array:
        offsets, weights = (origin - data[0]) + unit * y, mean_one(data[1])
        stationary = weighted_mean(normalise(offsets), weights)
        return where(anchored, dot(mix, offsets) * (1 / unit), stationary)

    moved = root_tangent(equation, (centre - origin) * (1 / unit), primals[0], tangents[0])
    return result, (moved * unit, no_tangent(spread), no_tangent(status))


@jax.jit
def _compiled(x: Array, weights: Array | None, stopping: Stopping) -> tuple[Array, Array, Array]:
    centre, _, status = with_automatic_axes(_locate, x)((x, weights), stopping)
    return centre, status, where(jnp.isnan(centre[0]), status, 0)


@overload
def spatial_median(
    x: Input, weights: Input | None = None, *, return_status: Literal[False] = False
) -> Array: ...
@overload
def spatial_median(
    x: Input, weights: Input | None = None, *, return_status: Literal[True]
) -> tuple[Array, Array]: ...
def spatial_median(
    x: Input, weights: Input | None = None, *, return_status: bool = False
) -> Array | tuple[Array, Array]:
    """Return the point that minimises the mean distance to the rows.

    Works under `jit` and `vmap`, and can be differentiated in `x` and `weights`.

    Parameters
    ----------
    x : (n, p)
    weights : (n,), optional
    return_status : bool
        Also return a `Status`, and report invalid values there. Otherwise they raise an
        error, or under `jit` give NaN.

    Returns
    -------
    (p,)

    Examples
    --------
    >>> jspca.spatial_median([[0.0, 0.0], [0.0, 0.0], [9.0, 5.0]]).tolist()
    [0.0, 0.0]
    """
    x = as_data(x)
    stopping = stopping_rule("accelerated", x.dtype, None, None)
    centre, status, fault = _compiled(x, as_weights(weights, x), stopping)
    return (centre, status) if return_status else require_valid(centre, fault)
