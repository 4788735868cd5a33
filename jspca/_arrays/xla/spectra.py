"""Symmetric eigendecompositions that cannot deadlock.

On a CPU, jaxlib's *batched* LAPACK calls wait for the thread pool that they run on. As many
of them at once as there are cores hang for good, so batches here go one matrix at a time.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def _plain(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


_unbatched = custom_vmap(_plain)


@_unbatched.def_vmap
def _one_at_a_time(size: int, batched: Any, matrices: Array) -> tuple[Any, tuple[bool, bool]]:
    result = lax.platform_dependent(matrices, cpu=lambda m: lax.map(_unbatched, m), default=_plain)
    return result, (True, True)


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return ascending eigenvalues, and eigenvectors as columns."""
    return _unbatched(matrix)


eigh.defjvp(lambda primals, tangents: jax.jvp(_plain, primals, tangents))
