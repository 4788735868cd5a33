"""Call the JAX core from NumPy, in float64, on a few fixed shapes.

JAX compiles once per shape. Rows of weight zero and columns of zeros change no result, so
padding with them lets cross-validation's many sizes share a handful of programs.
"""

import functools
from typing import Any

import jax
import numpy as np

from jspca._arrays.status import Status
from jspca._arrays.threads import on_all_cores
from jspca._core.inference import Inference, infer
from jspca._core.median import spatial_median
from jspca._core.solution import Solution
from jspca._core.solve import solve

_SMALL = 2**20  # entries


def _round_up(size: int, least: int, coarse_until: int) -> int:
    """Round to a power of two, or for large sizes to an eighth of one."""
    step = 2 ** (size - 1).bit_length()
    step = step if size <= coarse_until else step // 16
    return max(least, -(-size // step) * step)


def _shape(n: int, p: int) -> tuple[int, int]:
    columns = _round_up(p, 4, 32)
    return _round_up(n, min(256, max(2**16 // columns, 1)), _SMALL // columns), columns


def _pad(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.subtract(_shape(*x.shape), x.shape)
    return np.pad(x, ((0, rows), (0, columns))), np.pad(weights, (0, rows))


@functools.cache
def _compile(shape: tuple[int, int], method: str) -> None:
    x, weights = np.zeros(shape), np.ones(shape[0])
    on_all_cores(lambda job: job(x, weights), [functools.partial(leading, method=method), centre])


def compile_together(x: np.ndarray, method: str) -> None:
    """Compile the median and the solver side by side, for a table where that is the main cost."""
    if x.size <= _SMALL and isinstance(method, str):
        _compile(_shape(*x.shape), method)


def centre(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Status]:
    """Return the spatial median and how its search ended."""
    with jax.enable_x64(True):
        point, status = jax.device_get(spatial_median(*_pad(x, weights), return_status=True))
    return point[: x.shape[1]], Status(int(status))


def leading(x: np.ndarray, weights: np.ndarray, **options: Any) -> Solution:
    """Return the fit as NumPy values."""
    padded, padded_weights = _pad(x, weights)
    with jax.enable_x64(True):
        fit = jax.device_get(solve(padded, weights=padded_weights, **options))
    return fit._replace(v=fit.v[: x.shape[1]], direction=fit.direction[: x.shape[1]])


def uncertainty(x: np.ndarray, weights: np.ndarray, fit: Solution, level: float) -> Inference:
    """Return a fit's inference as NumPy values."""
    padded, padded_weights = _pad(x, weights)
    p = x.shape[1]
    extra: Any = (0, padded.shape[1] - p)
    vectors: Any = {"v": np.pad(fit.v, extra), "direction": np.pad(fit.direction, extra)}
    with jax.enable_x64(True):
        result = infer(padded, fit._replace(**vectors), weights=padded_weights, level=level)
        result = jax.device_get(result)
    return result._replace(
        covariance=result.covariance[:p, :p],
        direction_covariance=result.direction_covariance[:p, :p],
    )
