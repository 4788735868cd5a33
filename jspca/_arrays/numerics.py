"""Array primitives that stay finite, at full precision, across the floating-point range."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _typed(*values: Array | float) -> list[Any]:
    dtype = jnp.result_type(*values)
    return [np.asarray(value, dtype) if type(value) in (int, float) else value for value in values]


def where(condition: Array | bool, if_true: Array | float, if_false: Array | float) -> Array:
    """Act as `jnp.where`, which with x64 enabled would put float64 constants in float32 code."""
    first, second = _typed(if_true, if_false)
    return jnp.where(condition, first, second)


def clip(x: Array, low: float, high: float) -> Array:
    """Act as `jnp.clip`, with the same care for constants."""
    return jnp.clip(*_typed(x, low, high))


def dot(a: Array, b: Array) -> Array:
    """Multiply matrices without the reduced precision that GPUs default to."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """Return inner products along the last axis."""
    return jnp.sum(a * b, axis=-1)


def epsilon(x: Array) -> float:
    """Return the machine epsilon of an array's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def resolved(size: Array) -> Array:
    """Raise a difference of O(1) terms to ε: they can cancel exactly, which certifies nothing."""
    return jnp.maximum(size, epsilon(size))


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """Divide, giving zero (with zero derivative) where the denominator is zero."""
    zero = denominator == 0
    return where(zero, 0, numerator / where(zero, 1, denominator))


def root(squares: Array) -> Array:
    """Take a square root whose derivative at zero is zero."""
    zero = squares <= 0
    return where(zero, 0, jnp.sqrt(where(zero, 1, squares)))


def binary_exponent(x: Array) -> Array:
    """Return ⌊log₂|x|⌋, limited so that two to that power and its inverse are normal."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(x)), f"int{info.bits}")
    return clip((bits >> info.nmant) + info.minexp - 1, info.minexp, -info.minexp)


def power_of_two(exponent: Array, like: Array) -> Array:
    """Return 2 to an integer power, exactly, in the dtype of `like`."""
    info = jnp.finfo(like.dtype)
    return lax.bitcast_convert_type((exponent + 1 - info.minexp) << info.nmant, like.dtype)


def magnitude(x: Array) -> Array:
    """Return a power of two near the largest entry along the last axis.

    Dividing by it is exact and makes squares safe. It is a constant to autodiff.
    """
    return power_of_two(binary_exponent(jnp.max(jnp.abs(x), axis=-1)), x)


def norm(x: Array) -> Array:
    """Return Euclidean norms along the last axis, safe from overflow and underflow."""
    size = magnitude(x)
    scaled = x * (1 / size)[..., None]
    return size * root(inner(scaled, scaled))


def normalise(x: Array) -> Array:
    """Scale to unit length along the last axis. Zero stays zero."""
    scaled = x * (1 / magnitude(x))[..., None]
    return scaled * ratio(1, root(inner(scaled, scaled)))[..., None]


def first_minimum(values: Array) -> Array:
    """Act as `jnp.argmin`, by two plain reductions that a CPU can vectorise."""
    positions = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.min(where(values == jnp.min(values), positions, len(values) - 1))


def weighted_mean(values: Array, weights: Array | None) -> Array:
    """Average along the first axis, with weights whose mean is one."""
    if weights is None:
        return jnp.mean(values, axis=0)
    return dot(weights, values) / len(values)


def weighted_gram(rows: Array, weights: Array | None) -> Array:
    """Return the weighted mean of the rows' outer products."""
    return dot(rows.T if weights is None else rows.T * weights, rows) / len(rows)


def scramble(count: int, like: Array) -> Array:
    """Return fixed numbers in (−1, 1) that no real data lines up with.

    An integer hash of the position costs far less to compile and run than `jax.random`.
    """
    bits = jnp.arange(1, count + 1, dtype=jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * jnp.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    return ((bits >> 9).astype(jnp.int32).astype(like.dtype) + 0.5) * 2.0**-22 - 1
