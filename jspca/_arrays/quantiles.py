"""Weighted quantiles, in which a whole-number weight acts as that many copies."""

import jax.numpy as jnp
from jax import Array, lax

from jspca._arrays.numerics import epsilon, where


def quantile_bounds(values: Array, weights: Array | None, level: float) -> tuple[Array, Array]:
    """Return the smallest and largest `level`-quantiles along the last axis."""
    weights = jnp.ones_like(values) if weights is None else jnp.broadcast_to(weights, values.shape)
    values, weights = lax.sort((values, weights), num_keys=1)
    below = jnp.cumsum(weights, axis=-1)
    total = below[..., -1:]
    slack = jnp.minimum(16 * epsilon(values) * total, 0.25 * total / values.shape[-1])
    low = jnp.min(where(below >= level * total - slack, values, jnp.inf), axis=-1)
    high = jnp.min(where(below > level * total + slack, values, jnp.inf), axis=-1)
    return low, high


def median(values: Array, weights: Array | None) -> Array:
    """Return the median along the last axis, the midpoint where there is a tie."""
    low, high = quantile_bounds(values, weights, 0.5)
    return low / 2 + high / 2
