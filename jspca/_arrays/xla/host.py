"""Compute on a JAX array's device, for callers who deal in NumPy."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from jspca._arrays.xla.transfer import as_data

T = TypeVar("T")


def on_its_device(function: Callable[[Array], T], x: Array) -> T:
    """Apply a function to x in float64, or on a TPU in float32, and return NumPy arrays."""
    first, *others = x.devices()
    with jax.enable_x64(first.platform != "tpu"), jax.default_device(None if others else first):
        return jax.device_get(function(as_data(x, "X").astype(float)))
