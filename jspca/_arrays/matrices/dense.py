"""A matrix held whole: a JAX array, or a NumPy array small enough to copy freely."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jspca._arrays.matrices.matrix import Operator
from jspca._arrays.numerics import (
    dot,
    drop_rounding,
    inner,
    norm,
    normalise,
    project_out,
    split_norm,
    where,
)
from jspca._arrays.runtime import Array, is_jax, namespace
from jspca._arrays.spectra import leading_axis
from jspca._arrays.sums import long_dot, weighted_gram


class Dense(NamedTuple):
    """A `Matrix` that is a pytree, and differentiable."""

    x: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape

    @property
    def dtype(self) -> Any:
        return self.x.dtype

    @property
    def loss(self) -> float:
        return 1

    @property
    def gram_cost(self) -> float:
        # Compiled passes are cheap, and a batch of eigendecompositions is not.
        return math.inf if is_jax(self.x) else (min(self.shape) / 50) ** 2

    def for_passes(self) -> Operator:
        if not is_jax(self.x):
            return self
        from jspca._arrays.xla.layouts import lay_out

        return lay_out(self.x)

    def dense(self) -> Array:
        return self.x

    def times(self, vector: Array) -> Array:
        return dot(self.x, vector)

    def sum(self, coefficients: Array) -> Array:
        return long_dot(coefficients, self.x)

    def round_trip(self, vector: Array, first: Array, second: Array) -> Array:
        return self.sum(self.times(vector) * first * second)

    def add_up(self, function: Callable[[Any, slice | None], Any]) -> Any:
        return function(self, None)

    def row(self, index: Array) -> Array:
        # A product, unlike indexing, gathers nothing when the rows are sharded.
        chosen = namespace(self.x).arange(len(self.x), dtype=index.dtype) == index
        return self.sum(chosen.astype(self.dtype))

    def quick_lengths(self) -> Array:
        return namespace(self.x).sqrt(inner(self.x, self.x))

    def split_lengths(self) -> tuple[Array, Array]:
        return split_norm(self.x)

    def lengths(self) -> Array:
        return norm(self.x)

    def squared_sines(self, shrink: Array, inverses: Array, axis: Array, cosines: Array) -> Array:
        across = self.x * shrink * inverses[:, None] - cosines[:, None] * axis
        return inner(across, across)

    def stored_signs(self, shrink: Array, inverses: Array) -> None:
        return None

    def grams(self, weights: Sequence[Array | None], rough: bool = False) -> list[Array]:
        return [weighted_gram(self.x, w) for w in weights]

    def leading_axis(self, weights: Array | None) -> Array:
        value, axis = leading_axis(self.x, weights)
        return where(value > 0, axis, 0)

    def normalised(self) -> "Dense":
        return Dense(normalise(self.x))

    def without(self, basis: Array, scores: Array | None = None) -> "Dense":
        return Dense(project_out(self.x, basis))

    def cleared(self, rows: Array) -> "Dense":
        return Dense(where(rows[:, None], 0, self.x))

    def standardised(self, centre: Array, scales: Array) -> "Dense":
        halves = drop_rounding(self.x / 2 - centre / 2, centre / 2)  # which cannot overflow
        return Dense(halves / (scales / 2))

    def take(self, rows: np.ndarray) -> "Dense":
        return Dense(self.x[rows])

    def per_column(self, statistic: Callable[[Array, Any], Array], weights: Array | None) -> Array:
        return statistic(self.x.T, weights)
