"""A large matrix on the host, centred, scaled and deflated without a copy.

The centre and the directions already removed act on the vector of a product, and on its result.
That subtracts large terms, which cancel if a row is much shorter than the centre or than it was
before deflation. Those rows alone are expanded exactly, a block at a time.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import numpy as np

from jspca._arrays import progress
from jspca._arrays.matrices.blocks import (
    LARGEST,
    SMALLEST,
    Index,
    add_blocks,
    add_squares,
    block_lengths,
    block_rows,
    deflate_block,
    fill_blocks,
)
from jspca._arrays.matrices.lanczos import top_eigenvector
from jspca._arrays.numerics import binary_exponent, norm, power_of_two, project_out, ratio
from jspca._arrays.threads import sum_over

_SLOW_GRAM = 2e9  # np², from which a Gram matrix takes a tenth of a second or more


class Source(Protocol):
    """Stored rows, standardised. Its products subtract `offset` (p,) from rows, and may cancel."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def offset(self) -> np.ndarray: ...
    @property
    def gram_cost(self) -> float: ...
    @property
    def parts(self) -> list[slice]:
        """Blocks of rows for the cores to share in a pass, if that is worth while."""

    @property
    def row_gram(self) -> np.ndarray:
        """The rows' inner products. Only the upper triangle need be filled."""

    def standardised(self, centre: np.ndarray, scales: np.ndarray) -> Self: ...
    def take(self, rows: Index) -> Self: ...
    def block(self, rows: Index) -> np.ndarray: ...
    def lengths(self) -> np.ndarray: ...
    def times(self, vectors: np.ndarray) -> np.ndarray: ...
    def sum(self, coefficients: np.ndarray) -> np.ndarray: ...
    def round_trip(self, vector: np.ndarray, factors: np.ndarray) -> np.ndarray: ...
    def grams(self, factors: Sequence[np.ndarray], dtype: type) -> np.ndarray: ...
    def per_column(self, statistic: Callable[[Any, Any], Any], weights: Any) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class Streamed:
    """A `Matrix` whose rows are a source's, with `basis` projected out, times `factors`."""

    source: Source
    loss: float
    basis: np.ndarray
    factors: np.ndarray | None = None
    measured: tuple[np.ndarray, np.ndarray] | None = None  # `_reach` and `_remaining`

    dtype = np.dtype(float)

    @classmethod
    def of(cls, source: Source, loss: float) -> "Streamed":
        """Wrap a source."""
        return cls(source, loss, np.empty((0, source.shape[1])))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def gram_cost(self) -> float:
        return self.source.gram_cost

    @functools.cached_property
    def _measures(self) -> tuple[np.ndarray, np.ndarray]:
        if self.measured is not None:
            return self.measured
        lengths = self.source.lengths()
        return lengths + norm(self.source.offset), lengths

    @property
    def _reach(self) -> np.ndarray:
        """The size of the terms in each row's products."""
        return self._measures[0]

    @property
    def _remaining(self) -> np.ndarray:
        """The rows' lengths, before their factors."""
        return self._measures[1]

    def _cancelling(self, loss: float, remaining: np.ndarray) -> np.ndarray:
        """Mark the rows that would lose more than this, or leave the safe range."""
        safe = (self._reach <= loss * remaining) & (remaining > SMALLEST)
        return (~safe & (self._remaining > 0)) | (self._reach > LARGEST)

    @functools.cached_property
    def _delicate(self) -> np.ndarray:
        return np.flatnonzero(self._cancelling(self.loss, self._remaining))

    def _exact(self, rows: Index) -> np.ndarray:
        block = deflate_block(self.source.block(rows), self.basis)
        if self.factors is not None:
            block *= self.factors[rows, None]
        return block

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return values if self.factors is None else values * self.factors

    def for_passes(self) -> "Streamed":
        return self

    @functools.cached_property
    def _parts(self) -> list[tuple["Streamed", slice]]:
        parts = self.source.parts
        return [(self.take(rows), rows) for rows in parts] if len(parts) > 1 else []

    def round_trip(self, vector: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        factors = self._scaled(first) * self._scaled(second)
        if len(self._delicate) or not factors.max() < np.inf:
            return self.sum(self.times(vector) * first * second)
        return project_out(
            self.source.round_trip(project_out(vector, self.basis), factors), self.basis
        )

    def add_up(self, function: Callable[[Any, slice | None], Any]) -> Any:
        if not self._parts:
            return function(self, None)
        progress.count_pass()
        return sum_over(lambda part: function(*part), self._parts)

    def dense(self) -> np.ndarray:
        return fill_blocks(np.empty(self.shape), self._exact, block_rows(self.shape[1]))

    def times(self, vector: np.ndarray) -> np.ndarray:
        n, p = self.shape
        if len(self._delicate) == n:
            return fill_blocks(
                np.empty((n, *vector.shape[1:])), lambda b: self._exact(b) @ vector, block_rows(p)
            )
        out = self._scaled(self.source.times(project_out(vector.T, self.basis).T).T).T
        if len(self._delicate):
            fill_blocks(out, lambda b: self._exact(b) @ vector, block_rows(p), self._delicate)
        return out

    def sum(self, coefficients: np.ndarray) -> np.ndarray:
        (n, p), delicate = self.shape, self._delicate
        if not len(delicate):
            return project_out(self.source.sum(self._scaled(coefficients)), self.basis)
        rows = n if len(delicate) == n else delicate
        total = add_blocks(
            lambda b: np.dot(coefficients[..., b], self._exact(b)), rows, block_rows(p)
        )
        if len(delicate) == n:
            return total
        others = self._scaled(coefficients).copy()
        others[..., delicate] = 0
        return total + project_out(self.source.sum(others), self.basis)

    def row(self, index: Any) -> np.ndarray:
        return self._exact(slice(index, index + 1))[0]

    def lengths(self) -> np.ndarray:
        return self._scaled(self._remaining)

    quick_lengths = lengths

    def split_lengths(self) -> tuple[np.ndarray, np.ndarray]:
        lengths = self.lengths()
        sizes = power_of_two(binary_exponent(lengths), lengths)
        return sizes, lengths / sizes

    def squared_sines(self, shrink: Any, inverses: Any, axis: Any, cosines: Any) -> np.ndarray:
        def exact(rows: Index) -> np.ndarray:
            across = block_lengths(project_out(self._exact(rows), axis[None]))
            return ratio(across, lengths[rows]) ** 2

        sines, lengths = np.maximum(1 - cosines * cosines, 0), self.lengths()
        close = np.flatnonzero(
            self._cancelling(self.loss**0.5, self._remaining * np.sqrt(sines)) & (lengths > 0)
        )
        return fill_blocks(sines, exact, block_rows(self.shape[1]), close)

    def stored_signs(self, shrink: Any, inverses: Any) -> None:
        return None

    def _moderate(self) -> bool:
        """Say whether every row, and its inverse length, is well inside float32's range."""
        shortest = self._remaining.min(where=self._remaining > 0, initial=1)
        return bool(shortest > 1e-15 and self._reach.max() < 1e15)

    def grams(self, weights: Sequence[np.ndarray | None], rough: bool = False) -> list[np.ndarray]:
        if any(w is not None and w.min() < 0 for w in weights):
            whole = [np.ones(self.shape[0]) if w is None else w for w in weights]
            parts = self.grams([np.maximum(s * w, 0) for w in whole for s in (1, -1)], rough)
            return [a - b for a, b in zip(parts[::2], parts[1::2], strict=True)]
        n, p = self.shape
        dtype = np.float32 if rough and n * p * p > _SLOW_GRAM and self._moderate() else np.float64
        roots = [np.ones(n) if w is None else np.sqrt(w) for w in weights]
        marked = self._cancelling(self.loss**0.5, self._remaining)  # products of two rows
        total = np.zeros((len(roots), p, p))
        if not marked.all():
            total = self.source.grams([np.where(marked, 0, self._scaled(r)) for r in roots], dtype)
            total = project_out(project_out(total, self.basis).mT, self.basis)
        if marked.any():
            total += add_squares(self._exact, roots, np.flatnonzero(marked), p)
        return list(total / n)

    def leading_axis(self, weights: np.ndarray | None) -> np.ndarray:
        n = self.shape[0]
        roots = np.ones(n) if weights is None else np.sqrt(weights)
        removed = self.source.times(self.basis.T)
        return self.sum(top_eigenvector(self.source.row_gram, self._scaled(roots), removed) * roots)

    def _changed(self, **changes: Any) -> "Streamed":
        return dataclasses.replace(self, **{"measured": self._measures, **changes})

    def normalised(self) -> "Streamed":
        # Shorter rows have no finite inverse.
        present = self._remaining > np.finfo(float).tiny
        return self.cleared(~present)._changed(factors=np.where(present, 1 / self._remaining, 0))

    def cleared(self, rows: np.ndarray) -> "Streamed":
        if not rows.any():
            return self
        factors = np.where(rows, 0, 1.0 if self.factors is None else self.factors)
        measured = self._reach, np.where(rows, 0, self._remaining)
        return self._changed(factors=factors, measured=measured)

    def without(self, basis: np.ndarray, scores: np.ndarray | None = None) -> "Streamed":
        scores = self.times(basis.T) if scores is None else scores
        return self._without(
            basis, scores if self.factors is None else ratio(scores.T, self.factors).T
        )

    def _without(self, basis: np.ndarray, scores: np.ndarray) -> "Streamed":
        """Deflate, given the rows' scores before their factors."""
        before, whole = self._remaining, np.vstack([self.basis, basis])
        along = np.abs(scores[:, 0]) if len(basis) == 1 else block_lengths(scores)
        after = np.sqrt(np.maximum((before - along) * (before + along), 0))
        after[before == 0] = 0
        fill_blocks(
            after,
            lambda b: block_lengths(deflate_block(self.source.block(b), whole)),
            block_rows(self.shape[1]),
            np.flatnonzero(self._cancelling(self.loss**0.5, after) & (before > 0)),
        )
        return self._changed(basis=whole, measured=(self._reach, after)).cleared(after == 0)

    def standardised(self, centre: np.ndarray, scales: np.ndarray) -> "Streamed":
        return Streamed.of(self.source.standardised(centre, scales), self.loss)

    def take(self, rows: Index) -> "Streamed":
        known = vars(self).get("_measures", self.measured)
        measured = known and (known[0][rows], known[1][rows])
        factors = None if self.factors is None else self.factors[rows]
        return Streamed(self.source.take(rows), self.loss, self.basis, factors, measured)

    def per_column(self, statistic: Callable[[Any, Any], Any], weights: Any) -> np.ndarray:
        return self.source.per_column(statistic, weights)
