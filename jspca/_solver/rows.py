"""The data as the solvers read it: each row a length and a direction."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jspca._arrays.control import when
from jspca._arrays.numerics import (
    binary_exponent,
    dot,
    epsilon,
    inner,
    magnitude,
    power_of_two,
    ratio,
    where,
)

# Up to this many columns, a transposed copy repays its cost: products then run along the long
# axis. Wider data is read where it lies and never copied.
_NARROW = 24
_CACHED = 2**22  # entries
_STREAMED = 1024  # columns; on very wide data XLA copies it for a reduction


@dataclasses.dataclass(frozen=True)
class Rows:
    """A data set, with the two products that make up a pass over it.

    The rows' unit vectors are never stored. Their lengths are kept in a `unit`, a power of two
    that leaves headroom at both ends of the dtype's range.
    """

    x: Array
    columns: Array | None  # x transposed, for narrow data
    unit: Array
    lengths: Array
    inverse_lengths: Array
    weights: Array | None  # of mean one
    finite: Array  # whether every entry is

    def cosines(self, direction: Array) -> Array:
        """Return the inner product of every row's unit vector with a direction."""
        scaled = direction * (1 / self.unit)
        products = dot(self.x, scaled) if self.columns is None else dot(scaled, self.columns)
        return products * self.inverse_lengths

    def combine(self, coefficients: Array) -> Array:
        """Return the weighted mean of coefficient times unit vector."""
        if self.weights is not None:
            coefficients = coefficients * self.weights
        return self._sum(coefficients * self.inverse_lengths) * (1 / self.unit / len(self.x))

    def mean(self, values: Array) -> Array:
        """Return the weighted mean of one value a row."""
        weights = jnp.ones_like(values) if self.weights is None else self.weights
        return dot(values, weights) / len(values)

    def non_zero(self) -> Array:
        """Return the weights, with zero for the rows that are zero."""
        present = (self.lengths > 0).astype(self.x.dtype)
        return present if self.weights is None else present * self.weights

    def squared_sines(self, direction: Array, cosines: Array) -> Array:
        """Return 1 − cos² without cancellation, at several times the cost of a product."""
        shrink, columns = 1 / self.unit, self.columns
        if columns is None:
            signs = self.x * shrink * self.inverse_lengths[:, None]
            across = signs - cosines[:, None] * direction
            return inner(across, across)
        return _sum_of_squares(
            lambda j: columns[j] * shrink * self.inverse_lengths - cosines * direction[j],
            len(columns),
        )

    def row(self, index: Array) -> Array:
        """Return one row exactly. A product, unlike indexing, gathers nothing when sharded."""
        return self._sum((jnp.arange(len(self.x), dtype=index.dtype) == index).astype(self.x.dtype))

    def _sum(self, coefficients: Array) -> Array:
        if self.columns is not None:
            return dot(self.columns, coefficients)
        stream = self.x.size > _CACHED and self.x.shape[1] <= _STREAMED
        return (_streamed_sum if stream else dot)(coefficients, self.x)


@custom_vmap
def _streamed_sum(coefficients: Array, x: Array) -> Array:
    """Return coefficients·x as a fused reduction: for data beyond the cache, twice as fast."""
    return jnp.sum(coefficients[:, None] * x, axis=0)


@_streamed_sum.def_vmap
def _batched_sum(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    # With a batch axis XLA stops fusing the reduction, and the product is better again.
    return jax.vmap(dot, [0 if flag else None for flag in batched])(*arrays), True


@custom_vmap
def _transpose(x: Array) -> Array:
    """Transpose for real: without a barrier, XLA folds it back into slow, strided products."""
    return lax.optimization_barrier(x.T)


@_transpose.def_vmap
def _transpose_batch(size: int, batched: list[bool], xs: Array) -> tuple[Array, bool]:
    # Merging two axes makes XLA move the data, and not merely relabel its layout.
    _, n, p = xs.shape
    return lax.optimization_barrier(xs.mT.reshape(size * p, n)).reshape(size, p, n), True


def _sum_of_squares(term: Callable[[int], Array], count: int) -> Array:
    """Add narrow data's columns one by one, which XLA fuses into a single vectorised loop."""
    return functools.reduce(jnp.add, [term(j) ** 2 for j in range(count)])


def _column_norms(columns: Array) -> Array:
    """Read the transposed copy. Only a branch keeps XLA from transposing again to do so."""
    return lax.cond(
        lax.optimization_barrier(jnp.array(True)),
        lambda: jnp.sqrt(_sum_of_squares(columns.__getitem__, len(columns))),
        lambda: columns[0],
    )


def prepare(x: Array, weights: Array | None) -> Rows:
    """Measure the rows, once."""
    columns = None
    if x.shape[1] <= _NARROW:
        columns = _transpose(x)
        plain = _column_norms(columns)
    else:
        plain = jnp.sqrt(inner(x, x))
    smallest = float(jnp.finfo(x.dtype).tiny) / epsilon(x)
    safe = where(plain > (smallest / epsilon(x)) ** 0.5, plain, jnp.inf)
    in_range = dot(safe, jnp.ones_like(safe)) < jnp.inf

    def rescaled() -> tuple[Array, Array, Array]:
        data = x if columns is None else columns.T
        sizes = magnitude(data)
        unit = power_of_two(binary_exponent(jnp.max(sizes)) // 4, x)
        scaled = data * (1 / sizes)[:, None]
        lengths = sizes * (1 / unit) * jnp.sqrt(inner(scaled, scaled))
        return jnp.all(jnp.isfinite(lengths)), unit, where(lengths < smallest, 0, lengths)

    finite, unit, lengths = when(~in_range, rescaled, (in_range, jnp.ones((), x.dtype), plain))
    return Rows(x, columns, unit, lengths, ratio(1, lengths), weights, finite)
