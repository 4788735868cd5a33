"""Turn a caller's arguments into checked arrays."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspca._arrays.numerics import magnitude, where
from jspca._arrays.status import Status
from jspca._arrays.threads import cpu_count, on_all_cores

# Arrays, nested lists, data frames: anything that NumPy can read.
Input = Any

_LARGE_BYTES = 2**24
_ALIGNMENT = 64


def is_traced(*trees: Any) -> bool:
    """Say whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_real(value: Input, name: str, dtype: Any = None) -> Array:
    """Convert to a float32 or float64 JAX array, by default following the input."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if not isinstance(value, Array):
        value = _read(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} holds complex values; only real data can be fitted")
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    if not (floating or jnp.issubdtype(value.dtype, jnp.integer) or value.dtype == bool):
        raise TypeError(f"{name} must hold numbers, but its dtype is {value.dtype}")
    if dtype is None:
        dtype = np.float32 if floating and value.dtype.itemsize <= 4 else np.float64
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if isinstance(value, Array):
        return value if value.dtype == dtype and not value.weak_type else value.astype(dtype)
    if floating and value.dtype.itemsize > dtype.itemsize:
        _require_range(value, name, dtype)
    return _to_device(value, dtype)


def _read(value: Input, name: str) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop their rows or fill them in")
    try:
        array = np.asarray(value)
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None


def _require_range(value: np.ndarray, name: str, dtype: np.dtype) -> None:
    largest = max(value.max(initial=0), -value.min(initial=0))
    info = np.finfo(dtype)
    if math.isfinite(largest) and (largest > info.max or 0 < largest < info.tiny / info.eps):
        raise ValueError(
            f"the largest entry of {name}, {largest:.3g}, is outside the range of {dtype}; "
            "rescale, or use float64 data with jax.config.update('jax_enable_x64', True)"
        )


def _to_device(value: np.ndarray, dtype: np.dtype) -> Array:
    if value.nbytes < _LARGE_BYTES:
        return jax.device_put(value.astype(dtype))
    # The CPU backend adopts an aligned buffer as it is, and NumPy fills one several times
    # faster than JAX copies an unaligned one.
    raw = np.empty(value.size * dtype.itemsize + _ALIGNMENT, np.uint8)
    aligned = np.ndarray(value.shape, dtype, raw, offset=-raw.ctypes.data % _ALIGNMENT)
    parts = (np.array_split(array, cpu_count()) for array in (aligned, value))
    on_all_cores(lambda pair: np.copyto(pair[0], pair[1], "unsafe"), zip(*parts, strict=True))
    return jax.device_put(aligned)


def as_data(x: Input, name: str = "x", axes: str = "np") -> Array:
    """Convert a data set, or with `axes="Rnp"` a stack of them."""
    x = as_real(x, name)
    if x.ndim != len(axes):
        hint = ""
        if axes == "np" and x.ndim in (1, 3):
            hint = "; for one variable pass x[:, None]" if x.ndim == 1 else "; see solve_batch"
        raise ValueError(f"{name} must have shape ({', '.join(axes)}), not {x.shape}{hint}")
    for axis, size in zip(axes, x.shape, strict=True):
        if size == 0:
            what = {"R": "replicates", "n": "rows", "p": "columns"}[axis]
            raise ValueError(f"{name} has no {what}: its shape is {x.shape}")
    return x


def as_shaped(value: Input, name: str, like: Array, *shapes: tuple[int, ...]) -> Array:
    """Convert an argument that goes with the data `like` and has one of the given shapes."""
    value = as_real(value, name, like.dtype)
    if value.shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise ValueError(
            f"{name} must have shape {allowed} for data of shape {like.shape}, not {value.shape}"
        )
    return value


def as_weights(weights: Input | None, x: Array) -> Array | None:
    """Convert the row weights of one data set."""
    return None if weights is None else as_shaped(weights, "weights", x, x.shape[:1])


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Check a whole-number option."""
    if isinstance(value, Array | np.ndarray) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def mean_one(weights: Array | None) -> Array | None:
    """Rescale weights to mean one, the form that every formula here takes."""
    if weights is None:
        return None
    weights = weights * (1 / magnitude(weights))
    return weights / jnp.mean(weights)


def input_status(weights: Array | None, *arrays: Array | None) -> Array:
    """Return the `Status` that names what is wrong with the values, or 0 if nothing is."""
    status = jnp.int32(Status.CONVERGED)
    if weights is not None:
        status = where(jnp.any(weights > 0), status, jnp.int32(Status.ZERO_WEIGHTS))
        status = where(jnp.any(weights < 0), jnp.int32(Status.NEGATIVE_WEIGHT), status)
    for array in (weights, *arrays):
        if array is not None:
            finite = jnp.all(jnp.isfinite(array))
            status = where(finite, status, jnp.int32(Status.NONFINITE_INPUT))
    return status


def require_valid(result: Array, status: Array) -> Array:
    """Raise for invalid input, or while tracing, where nothing can be raised, give NaN."""
    if is_traced(status):
        return where(status == 0, result, jnp.nan)
    if status != 0:
        raise ValueError(Status(int(status)).message)
    return result
