"""The solvers' pass over the data, in polar form.

A point is (‖v‖, d) with d = v/‖v‖, and a step is a change in log‖v‖ and in d. A row enters
through z = ‖x‖/‖v‖ and the cosine c of its angle to d, so the data's units drop out. With
s² = 1 − c² and Δ = ‖x − v‖‖x + v‖/‖v‖² = √((z² − 1)² + 4z²s²), a row's

- value over ‖v‖² is Δ − z² = (1 + 2z²(s² − c²))/(Δ + z²);
- gradient over 2‖v‖ is ((1 + z²)d − 2z²c·x/‖x‖)/Δ, a unit vector;
- curvature along the ray is 8z⁴c²s²/Δ³.
"""

import jax.numpy as jnp
from jax import Array, lax

from jspca._arrays.control import select, when
from jspca._arrays.numerics import (
    clip,
    epsilon,
    first_minimum,
    inner,
    normalise,
    ratio,
    resolved,
    where,
)
from jspca._paper import formulas
from jspca._paper.formulas import contact_radius
from jspca._solver.descent import Probe, Problem
from jspca._solver.rows import Rows


def join(length: Array, direction: Array) -> Array:
    """Pack a radial and an angular part into one vector."""
    return jnp.concatenate([length[None], direction])


def to_point(rows: Rows, v: Array) -> Array:
    """Convert a vector in the data's units to polar form."""
    direction = normalise(v)
    return join(inner(v * (1 / rows.unit), direction), direction)


def to_vector(rows: Rows, point: Array) -> Array:
    """Convert points in polar form, along the last axis, to the data's units."""
    return point[..., :1] * point[..., 1:] * rows.unit


def row_geometry(rows: Rows, length: Array, squared_sines: Array) -> tuple[Array, Array]:
    """Return z² and Δ. Beyond 1/ε, a row's distance no longer matters, only its direction."""
    z = jnp.minimum(rows.lengths * (1 / length), 1 / epsilon(length))
    return z * z, jnp.sqrt(((z - 1) * (z + 1)) ** 2 + 4 * z * z * squared_sines)


def _measure(rows: Rows, point: Array, cosines: Array, wide: Array | None) -> tuple[Probe, Array]:
    """Return a probe, and the error that taking s² as 1 − c² can cause in its residual.

    With `wide` None it is taken so. Otherwise s² is exact, and data points are recognised.
    """
    length, direction = point[0], point[1:]
    eps = epsilon(point)
    if wide is None:
        sines = jnp.maximum(1 - cosines * cosines, 0)
    else:
        sines = rows.squared_sines(direction, cosines)
    z2, distances = row_geometry(rows, length, sines)
    inverses = 1 / jnp.maximum(distances, eps)
    share = cost = jnp.zeros_like(length)
    nearest, nearest_distance = jnp.int32(0), share + jnp.inf
    if wide is not None:
        radius = contact_radius(rows.x, wide)
        touching = distances < 2 * radius
        inverses = where(touching, 0, inverses)
        share = rows.mean(touching.astype(point.dtype))
        cost = where(wide, 2 * radius * share, 0)
        present = where(rows.non_zero() > 0, distances, jnp.inf)
        nearest, nearest_distance = first_minimum(present), jnp.min(present) / 2

    far = z2 * inverses
    near_part, far_part = rows.mean(inverses), rows.mean(far)
    stiffness = near_part + far_part  # the paper's L(v)/2
    pull = rows.combine(2 * far * cosines)
    gradient = stiffness * direction - pull
    size = resolved(jnp.sqrt(inner(gradient, gradient)))
    residual = jnp.maximum(size - share, 0)
    gradient = gradient * ratio(residual, size)
    slope = inner(gradient, direction)
    across = gradient - slope * direction

    # Under the model the Hessian has one eigenvalue along the ray, and its trace gives the other.
    radial = 8 * rows.mean((far * cosines) ** 2 * sines * inverses)
    deficit = radial + 2 * far_part - inner(pull, direction)
    angular = jnp.maximum(stiffness - deficit / max(len(direction) - 1, 1), 0.05 * stiffness)

    # T(v)/‖v‖ = d − gradient/stiffness; touching rows add their share to the quadratic bound.
    reach = jnp.maximum(stiffness + share - slope, eps)
    turn = -across / reach
    growth = jnp.log1p(jnp.maximum(-slope / (stiffness + share), eps - 1))
    probe = Probe(
        point=point,
        value=rows.mean((1 + 2 * z2 * (2 * sines - 1)) / (distances + z2)),
        gradient=join(slope, across),
        residual=residual + cost,
        curvature=join(radial, jnp.full_like(direction, angular)),
        weiszfeld_step=join(growth + jnp.log1p(inner(turn, turn)) / 2, turn),
        on_row=share > 0,
        nearest=nearest,
        nearest_distance=nearest_distance,
    )
    return probe, 2 * eps * rows.mean(inverses * inverses)


def probe(rows: Rows, tol: Array, point: Array, exact: Array, wide: Array) -> Probe:
    """Make a pass with two products, and repeat it with exact distances if it matters."""
    cosines = rows.cosines(point[1:])
    quick, error = _measure(rows, point, cosines, None)
    doubtful = error > jnp.maximum(quick.residual / 8, tol / 2)
    quick = quick._replace(residual=quick.residual + error)
    return when(exact | doubtful, lambda: _measure(rows, point, cosines, wide)[0], quick)


def move(point: Array, step: Array) -> Array:
    """Take a step in log length and direction."""
    info = jnp.finfo(point.dtype)
    length = clip(point[0] * jnp.exp(step[0]), 16 * float(info.tiny), float(info.max) / 16)
    direction = point[1:] + step[1:]
    return join(length, direction / jnp.sqrt(inner(direction, direction)))


def rise(old: Probe, new: Probe) -> Array:
    """Return the change in f, over the old ‖v‖²."""
    return new.value * (new.point[0] / old.point[0]) ** 2 - old.value


def nearest_row(rows: Rows, probe: Probe) -> Array:
    """Return the row closest to ±v, with the sign that faces v."""
    row = rows.row(probe.nearest)
    return where(inner(row * (1 / rows.unit), probe.point[1:]) < 0, -row, row)


def minimiser(rows: Rows, last: Probe) -> Array:
    """Return a probe's v, which on a data point is that row to the last bit."""
    return when(last.on_row, lambda: nearest_row(rows, last), to_vector(rows, last.point))


def certify(rows: Rows, v: Array, tol: Array) -> tuple[Array, Array]:
    """Return a non-zero v and its residual, or the nearest row and its own if that meets `tol`.

    Plain iterations approach a minimiser on a data point without ever landing on it.
    """
    yes = jnp.array(True)
    row = nearest_row(rows, probe(rows, tol, to_point(rows, v), yes, ~yes))
    at_v, at_row = lax.map(
        lambda u: formulas.residual(u, rows.x, rows.weights), jnp.stack([v, row])
    )
    return select(at_row <= tol, (row, at_row), (v, resolved(at_v)))


def _radial_until_negative(probe: Probe) -> Probe:
    """Hold the direction while f > 0.

    The start's ray has points with f < 0, and from those no descent leads to the origin. A
    turn made earlier could lose that ray.
    """
    keep = (probe.value <= 64 * epsilon(probe.value)) | (jnp.arange(len(probe.point)) == 0)
    return probe._replace(
        gradient=where(keep, probe.gradient, 0),
        weiszfeld_step=where(keep, probe.weiszfeld_step, 0),
        nearest_distance=where(keep[1], probe.nearest_distance, jnp.inf),
    )


def problem(rows: Rows, tol: Array) -> Problem:
    """Pose the estimator's objective for `descend`."""
    return Problem(
        lambda point, exact, wide: _radial_until_negative(probe(rows, tol, point, exact, wide)),
        move,
        lambda probe: to_point(rows, nearest_row(rows, probe)),
        rise,
    )
