"""Fit many data sets at once."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jspca._arrays.inputs import Input, as_count, as_shaped
from jspca._arrays.runtime import is_traced
from jspca._arrays.threads import cpu_count
from jspca._arrays.xla.threads import on_all_cores
from jspca._arrays.xla.transfer import as_data
from jspca._core.solution import Solution
from jspca._core.solve import solve_checked
from jspca._solver.stopping import Stopping, stopping_rule

T = TypeVar("T")

_CACHE_BYTES = 2**20  # a CPU chunk and its temporaries should fit in one core's cache
_CPU_REPLICATES = 48  # a chunk waits for its slowest fit, so more gains nothing
_WORKING_COPIES = 8  # an accelerator's working set, in copies of the chunk
_ASSUMED_MEMORY = 2**32


def chunk_size(device: Any, n: int, p: int, itemsize: int) -> int:
    """Return how many (n, p) data sets to fit at a time on a device."""
    footprint = n * (p + 6) * itemsize  # the data, and the vectors of a pass
    if device.platform == "cpu":
        return max(1, min(_CACHE_BYTES // footprint, _CPU_REPLICATES))
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    return max(1, memory // 4 // (_WORKING_COPIES * footprint))


@jax.jit
def _probe() -> Array:
    return jnp.zeros((), bool)


def _chunk_starts(count: int, size: int, multiple: int = 1) -> np.ndarray:
    """Cover `count` replicates. The last chunks overlap, so that one shape is compiled."""
    chunks = -(-count // (size * multiple)) * multiple
    return np.minimum(np.arange(chunks, dtype=np.int32) * size, count - size)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _assemble(count: int, size: int, pieces: list[T]) -> T:
    """Join the results of `_chunk_starts`' chunks, and drop the overlap."""
    whole = count // size * size

    def join(*arrays: Array) -> Array:
        flat = jnp.concatenate(arrays).reshape(-1, *arrays[0].shape[2:])
        return jnp.concatenate([flat[:whole], flat[len(flat) - (count - whole) :]])

    return jax.tree.map(join, *pieces)


def map_in_chunks(fit: functools.partial[T], count: int, size: int | None, data: Array) -> T:
    """Gather `fit(size, starts)`, which fits the chunks that begin at `starts`, over a batch."""
    device = jax.devices()[0] if is_traced(data) else min(data.devices(), key=lambda d: d.id)
    if size is None:
        n, p = data.shape[-2:]
        size = chunk_size(device, n, p, data.dtype.itemsize)
    size = min(as_count(size, "chunk_size"), count)
    # Inside `jit` even concrete arrays give traced results, which must stay on this thread.
    traced = is_traced(fit.args, _probe())
    one_cpu = not traced and device.platform == "cpu" and len(data.devices()) == 1
    threads = min(cpu_count(), -(-count // size)) if one_cpu else 1
    shares = np.split(_chunk_starts(count, size, threads), threads)
    if threads == 1:
        return _assemble(count, size, [fit(size, shares[0])])
    return _assemble(count, size, on_all_cores(functools.partial(fit, size), shares))


@functools.partial(jax.jit, static_argnums=(0, 5))
def _solve_chunks(
    method: str,
    xs: Array,
    weights: Array | None,
    init: Array | None,
    stopping: Stopping,
    size: int,
    starts: Array,
) -> Solution:
    def chunk(start: Array) -> Solution:
        def take(array: Array | None) -> Array | None:
            if array is None:
                return None
            if array.ndim == 1:
                return jnp.broadcast_to(array, (size, len(array)))
            return lax.dynamic_slice_in_dim(array, start, size)

        fit = jax.vmap(lambda *arrays: solve_checked(method, *arrays, stopping))
        return fit(take(xs), take(weights), take(init))

    return lax.map(chunk, starts)


def _solve_stack(
    method: str,
    size: int | None,
    xs: Array,
    weights: Array | None,
    init: Array | None,
    stopping: Stopping,
) -> Solution:
    fit = functools.partial(_solve_chunks, method, xs, weights, init, stopping)
    return map_in_chunks(fit, len(xs), size, xs)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve_sharded(sharding: NamedSharding, method: str, size: int | None, *args: Any) -> Solution:
    """Give every device its own replicates, so that no data moves."""
    split = PartitionSpec(sharding.spec[0])
    specs = jax.tree.map(lambda a: split if a.ndim > 1 else PartitionSpec(), args)
    if sharding.mesh.explicit_axes:
        args = jax.reshard(args, jax.tree.map(lambda s: NamedSharding(sharding.mesh, s), specs))
    fit = functools.partial(_solve_stack, method, size)
    return jax.shard_map(fit, mesh=sharding.mesh, in_specs=specs, out_specs=split)(*args)


def solve_batch(
    xs: Input,
    *,
    weights: Input | None = None,
    method: str = "accelerated",
    init: Input | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    chunk_size: int | None = None,
) -> Solution:
    """Fit a stack of data sets, each as `solve` would.

    The solver is vmapped over chunks, so the working memory does not grow with R. A bad
    replicate gets its own status and leaves the others alone. On a CPU, a call outside `jit`
    uses every core. Replicates that are sharded over devices are fitted where they lie.

    Parameters
    ----------
    xs : (R, n, p)
        The replicates.
    weights : (n,) or (R, n), optional
    init : (p,) or (R, p), optional
    method, tol, max_iter
        As in `solve`.
    chunk_size : int, optional
        Replicates fitted at a time. The default suits a CPU's cache or a GPU's memory.

    Returns
    -------
    Solution
        Every field has a leading axis of length R.

    Examples
    --------
    >>> xs = np.random.default_rng(0).normal(size=(100, 400, 3)) * [4, 1, 1]
    >>> fits = jspca.solve_batch(xs)
    >>> fits.v.shape, bool(fits.converged.all())
    ((100, 3), True)
    """
    xs = as_data(xs, "xs", "Rnp")
    count, n, p = xs.shape
    stopping = stopping_rule(method, xs.dtype, tol, max_iter)
    if weights is not None:
        weights = as_shaped(weights, "weights", xs, (n,), (count, n))
    if init is not None:
        init = as_shaped(init, "init", xs, (p,), (count, p))
    sharding = jax.typeof(xs).sharding if is_traced(xs) else xs.sharding
    if isinstance(sharding, NamedSharding) and any(sharding.spec[:1]):
        return _solve_sharded(sharding, method, chunk_size, xs, weights, init, stopping)
    return _solve_stack(method, chunk_size, xs, weights, init, stopping)
