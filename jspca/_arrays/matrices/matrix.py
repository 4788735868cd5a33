"""What the solver and the procedure may ask of a table, however it is stored."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

from jspca._arrays.runtime import Array


class Operator(Protocol):
    """An (n, p) matrix Y, with what a pass of the solver needs."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(n, p)."""

    @property
    def loss(self) -> float:
        """The most by which cancellation can multiply ε in a row's product or length."""

    def times(self, vector: Array) -> Array:
        """Return Yv, for v of shape (p,) or (p, k)."""

    def sum(self, coefficients: Array) -> Array:
        """Return c′Y, for c of shape (n,) or (k, n)."""

    def round_trip(self, vector: Array, first: Array, second: Array) -> Array:
        """Return (Yv ⊙ first ⊙ second)′Y."""

    def add_up(self, function: Callable[["Operator", slice | None], Any]) -> Any:
        """Add up `function(part, rows)` over blocks of the rows. None stands for all of them."""

    def row(self, index: Array) -> Array:
        """Return one row, exactly."""

    def quick_lengths(self) -> Array:
        """Return the rows' lengths, which may overflow or underflow."""

    def split_lengths(self) -> tuple[Array, Array]:
        """Return them as a power of two and a factor, which cannot."""

    def squared_sines(self, shrink: Array, inverses: Array, axis: Array, cosines: Array) -> Array:
        """Return 1 − cos² without cancellation. Y·shrink·inverses are the rows' unit vectors."""

    def stored_signs(self, shrink: Array, inverses: Array) -> "Operator | None":
        """Return those unit vectors, if a copy of them makes passes faster."""


class Matrix(Operator, Protocol):
    """A matrix that can also be centred, scaled and deflated."""

    @property
    def dtype(self) -> Any:
        """The type in which it computes."""

    @property
    def gram_cost(self) -> float:
        """The smaller Gram matrix's cost in passes. Infinite if it is not to be formed."""

    def for_passes(self) -> Operator:
        """Return the same matrix, laid out for many passes. That is not differentiable."""

    def dense(self) -> Array:
        """Return every entry."""

    def lengths(self) -> Array:
        """Return the rows' lengths."""

    def grams(self, weights: Sequence[Array | None], rough: bool = False) -> list[Array]:
        """Return mean(w·yy′) for each vector of weights w. None stands for ones.

        With `rough`, a large matrix gives about six digits, in half the time.
        """

    def leading_axis(self, weights: Array | None) -> Array:
        """Return the leading eigenvector of mean(w·yy′), for n < p, or zero if none is found."""

    def normalised(self) -> Self:
        """Scale the rows to unit length. Zero rows stay zero."""

    def without(self, basis: Array, scores: Array | None = None) -> Self:
        """Project out orthonormal rows (k, p). `scores` (n, k) are their products, if known."""

    def cleared(self, rows: Array) -> Self:
        """Set the marked rows to zero."""

    def take(self, rows: Array) -> Self:
        """Return some of the rows."""

    # The next two apply to a table as it was given.

    def standardised(self, centre: Array, scales: Array) -> Self:
        """Return (Y − centre)/scales. A cell that equals the centre to rounding becomes zero."""

    def per_column(self, statistic: Callable[[Array, Any], Array], weights: Array | None) -> Array:
        """Apply `statistic(values, weights)`, which reduces their last axis, to every column."""
