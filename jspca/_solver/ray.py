"""The objective along one ray, where it is convex in ‖v‖²."""

import jax.numpy as jnp
from jax import Array, lax

from jspca._arrays.numerics import ratio, where
from jspca._solver.eigenvector import exceeds_half
from jspca._solver.polar import row_geometry
from jspca._solver.rows import Rows


def length_along(rows: Rows, direction: Array, slope: Array | float = 0) -> Array:
    """Return the length, in the rows' unit, at which ∂f/∂‖v‖² reaches `slope`.

    The slope rises from 1 − 2d′Sd to 1, so bisection on a logarithmic scale finds the crossing
    to the last bit. The default gives the best point on the ray.
    """
    cosines = rows.cosines(direction)
    sines = rows.squared_sines(direction, cosines)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        z2, distances = row_geometry(rows, middle, sines)
        short = rows.mean(ratio(1 + z2 * (2 * sines - 1), distances)) < slope
        return where(short, middle, low), where(short, high, middle)

    info = jnp.finfo(direction.dtype)
    high = 64 * jnp.max(rows.lengths)
    _, length = lax.fori_loop(0, info.bits, halve, (0 * high + 16 * float(info.tiny), high))
    length = where(exceeds_half(rows.mean(cosines * cosines) + slope / 2), length, 0)
    return where(slope < 1, length, jnp.inf)
