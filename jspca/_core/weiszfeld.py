"""The paper's Weiszfeld map and its Algorithm 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspca._arrays.control import iterate, when
from jspca._arrays.numerics import (
    epsilon,
    inner,
    magnitude,
    norm,
    normalise,
    ratio,
    root,
    weighted_mean,
    where,
)
from jspca._arrays.quantiles import median, quantile_bounds
from jspca._arrays.status import Status
from jspca._arrays.xla.spectra import leading_axis
from jspca._paper import formulas
from jspca._solver import polar
from jspca._solver.descent import Probe
from jspca._solver.eigenvector import exceeds_half, sign_eigenpair
from jspca._solver.outcome import Fit, Stopping
from jspca._solver.ray import length_along
from jspca._solver.rows import Rows

_DOUBLINGS = 12


def _line_search(unit: Array, v: Array, step: Array, x: Array, weights: Array | None) -> Array:
    """Return the best of 1, 2, 4, … times a step that is known to go downhill.

    The step stays shorter than ‖v‖, which keeps ε under the paper's bound.
    """
    factors = 2 ** jnp.arange(_DOUBLINGS, dtype=v.dtype)
    values = lax.map(lambda k: formulas.objective_in(unit, v + k * step, x, weights), factors)
    allowed = (factors * norm(step) < norm(v)) | (factors == 1)
    return factors[jnp.argmin(where(allowed, values, jnp.inf))]


def weiszfeld_map(v: Array, x: Array, weights: Array | None) -> Array:
    """Return T(v), or Tᵢ(v) where rows of total share m equal ±v."""
    unit = formulas.size_of(v)
    terms = formulas.majorant(unit, v, x, formulas.touching_radius(x))
    stiffness, pull = weighted_mean(terms.stiffness, weights), weighted_mean(terms.pull, weights)
    share = weighted_mean(terms.touching.astype(x.dtype), weights)

    # The touching rows add at most mh(2‖v‖ + h) to f over a step of length h. With the other
    # rows' quadratic bound, that gives a step which cannot go uphill.
    y = v * (1 / unit)
    descent = pull - stiffness * y
    size = root(inner(descent, descent))
    excess = jnp.maximum(size - share * root(inner(y, y)), 0)
    step = descent * ratio(excess, size * (stiffness + share)) * unit
    frozen = lax.stop_gradient((unit, v, step, x, weights))
    factor = when((share > 0) & (excess > 0), lambda: _line_search(*frozen), jnp.ones_like(unit))
    return where(share > 0, v + factor * step, ratio(pull, stiffness) * unit)


def radius(x: Array, weights: Array | None) -> Array:
    """Return Hₙ, one more than the larger root of (2P − 1)h² − 2Rh − R².

    R is the rows' 0.75-quantile in length, and P the share of rows no longer than R.
    """
    lengths = norm(x)
    quantile, _ = quantile_bounds(lengths, weights, 0.75)
    lead = 2 * weighted_mean((lengths <= quantile).astype(x.dtype), weights) - 1
    return quantile * (1 + jnp.sqrt(1 + lead)) / lead + 1


def pca_direction(x: Array, weights: Array | None) -> Array:
    """Return the sample covariance matrix's leading eigenvector."""
    if weights is not None:
        x = where(weights[:, None] > 0, x, 0)
    x = x * (1 / magnitude(x.ravel()))
    return leading_axis(x - weighted_mean(x, weights), weights)[1]


class _State(NamedTuple):
    current: Probe
    done: Array
    n_iter: Array


def algorithm_one(rows: Rows, init: Array | None, stopping: Stopping, capacity: int | None) -> Fit:
    """Run Algorithm 1 with `stopping.tol` as its Δ.

    The printed rule depends on the data's units. When Δ is left to the library, the start's
    length and Δ are therefore measured in the non-zero rows' median length, and not in 1,
    and the fit ends on the nearest data point if that is optimal.
    """
    x, weights, eps = rows.x, rows.weights, epsilon(rows.x)
    typical = median(rows.lengths, rows.non_zero())
    yardstick = where(stopping.automatic & jnp.isfinite(typical), typical, 1 / rows.unit)
    if init is None:
        start = polar.join(yardstick, pca_direction(x, weights))
    else:
        start = polar.to_point(rows, init)
    no = jnp.array(False)

    def probe(point: Array) -> Probe:
        return polar.probe(rows, jnp.asarray(eps**0.75, x.dtype), point, no, no)

    def escape(current: Probe) -> Array:
        v = weiszfeld_map(polar.minimiser(rows, current), x, weights)
        return polar.to_point(rows, v)

    def step(state: _State) -> _State:
        old = state.current
        leaving = old.on_row & (old.residual > eps**0.5)
        point = polar.move(old.point, old.weiszfeld_step)
        new = probe(when(leaving & ~state.done, lambda: escape(old), point))
        fall = -polar.rise(old, new) * (old.point[0] / yardstick) ** 2
        # The step off a data point may be tiny, so any fall in f counts there.
        return _State(new, ~(fall > where(leaving, 0, stopping.tol)), state.n_iter + 1)

    # T fixes the origin, so a start there is the end.
    state = _State(probe(start), ~(start[0] > 0), jnp.int32(0))
    (last, done, n_iter), path = iterate(
        lambda state: ~state.done & (state.n_iter < stopping.max_iter),
        step,
        state,
        lambda state: (state.n_iter, polar.to_vector(rows, state.current.point)),
        capacity,
    )

    pair = sign_eigenpair(rows, jnp.asarray(eps**0.5, x.dtype), jnp.int32(1000))
    direction = where(start[0] > 0, last.point[1:], pair.vector)
    length = where(start[0] > 0, length_along(rows, direction), 0)
    on_ray = polar.to_vector(rows, polar.join(length, direction))
    v = where(last.on_row, polar.minimiser(rows, last), on_ray)
    identified = jnp.any(v != 0)
    snap = where(stopping.automatic & identified, jnp.asarray(eps**0.5, x.dtype), -1)
    v, residual = polar.certify(rows, v, snap)
    direction = where(identified, normalise(v), direction)

    image = rows.combine(rows.cosines(direction))
    quotient = inner(image, direction)
    off_axis = ratio(norm(image - quotient * direction), quotient)
    false_origin = ~identified & exceeds_half(pair.value)
    residual = where(identified, residual, off_axis)
    stalled = stopping.automatic & identified & (residual > eps**0.25)
    status = jnp.select(
        [~done, false_origin, stalled],
        [jnp.int32(s) for s in (Status.MAX_ITER, Status.FALSE_ORIGIN, Status.STALLED)],
        jnp.int32(Status.CONVERGED),
    )
    residual = where(false_origin, 2 * pair.value - 1, residual)
    return Fit(v, direction, formulas.objective(v, x, weights), residual, n_iter, status, path)
