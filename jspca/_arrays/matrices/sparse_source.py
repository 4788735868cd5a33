"""A sparse matrix, centred and scaled without being made dense."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jspca._arrays import progress
from jspca._arrays.matrices.blocks import (
    CACHED,
    LARGEST,
    SMALLEST,
    Index,
    block_lengths,
    block_rows,
    fill_blocks,
)
from jspca._arrays.numerics import drop_rounding, norm


@dataclasses.dataclass(frozen=True)
class SparseSource:
    """The rows x − offset, for x in canonical CSR form and in float64."""

    x: Any
    offset: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> "SparseSource":
        """Wrap any of SciPy's sparse types, and leave it unchanged."""
        x = sparse.csr_array(matrix, dtype=float)
        if not x.has_canonical_format:
            x = x.copy()
            x.sum_duplicates()
        return cls(x, np.zeros(x.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape

    @property
    def gram_cost(self) -> float:
        side, entries = min(self.shape), self.x.nnz + sum(self.shape)
        if side**2 > max(8 * entries, 8 * CACHED):  # it would dwarf the data
            return np.inf
        return 4 * entries / max(self.shape) + side**3 / (20 * entries)

    @property
    def parts(self) -> list[slice]:
        return []  # a slice of a sparse matrix is a copy

    def standardised(self, centre: np.ndarray, scales: np.ndarray) -> "SparseSource":
        """Centre the columns that are mostly full, since only those can lie far from zero."""
        x, (n, p) = self.x, self.shape
        full = np.flatnonzero((2 * np.bincount(x.indices, minlength=p) > n) & (centre != 0))
        if len(full):
            layout = np.tile(centre[full], n), np.tile(full, n), len(full) * np.arange(n + 1)
            x, centre = x - sparse.csr_array(layout, (n, p)), centre.copy()
            x.data = drop_rounding(
                x.data, np.isin(np.arange(p), full)[x.indices] * centre[x.indices]
            )
            centre[full] = 0
        if (scales != 1).any():
            x = sparse.csr_array((x.data / scales[x.indices], x.indices, x.indptr), (n, p))
        return SparseSource(x, centre / scales)

    def take(self, rows: Index) -> "SparseSource":
        return SparseSource(self.x[rows], self.offset)

    def block(self, rows: Index) -> np.ndarray:
        block = self.x[rows].toarray()
        block -= self.offset
        return block

    def lengths(self) -> np.ndarray:
        x, distance = self.x, norm(self.offset)
        changes = x.data * (x.data - 2 * self.offset[x.indices])
        squares = sparse.csr_array((changes, x.indices, x.indptr), x.shape).sum(axis=1)
        empty = np.diff(x.indptr) == 0
        lengths = np.where(empty, distance, np.sqrt(squares + distance**2))
        safe = empty | ((lengths > max(distance / 2, SMALLEST)) & (lengths < LARGEST))
        size, rows = block_rows(x.shape[1]), np.flatnonzero(~safe)
        return fill_blocks(lengths, lambda rows: block_lengths(self.block(rows)), size, rows)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        progress.count_pass()
        return self.x @ vectors - self.offset @ vectors

    def sum(self, coefficients: np.ndarray) -> np.ndarray:
        progress.count_pass()
        return coefficients @ self.x - coefficients.sum(axis=-1, keepdims=True) * self.offset

    def round_trip(self, vector: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return self.sum(self.times(vector) * factors)

    def grams(self, factors: Sequence[np.ndarray], dtype: type) -> np.ndarray:
        def gram(factor: np.ndarray) -> np.ndarray:
            x = sparse.diags_array(factor) @ self.x
            corner = np.outer(factor @ x - factor @ factor / 2 * self.offset, self.offset)
            return (x.T @ x).toarray() - corner - corner.T

        return np.array([gram(factor) for factor in factors])

    @functools.cached_property
    def row_gram(self) -> np.ndarray:
        corner = self.x @ self.offset - self.offset @ self.offset / 2
        return ((self.x @ self.x.T).toarray() - corner - corner[:, None]).T

    def per_column(self, statistic: Callable[[Any, Any], Any], weights: Any) -> np.ndarray:
        """Give a column as its stored entries, and one zero that has all the others' weight."""
        x, (n, p) = self.x.tocsc(), self.shape
        weights = np.ones(n) if weights is None else weights
        counts = np.diff(x.indptr)
        out = np.empty((p, *statistic(np.zeros((1, 1)), None).shape[:-1]))

        def part(columns: Any) -> np.ndarray:
            stored = np.arange(counts[columns].max() + 1) < counts[columns, None]
            values, shares, slab = np.zeros(stored.shape), np.zeros(stored.shape), x[:, columns]
            values[stored], shares[stored] = slab.data, weights[slab.indices]
            rest = np.maximum(total - shares.sum(axis=1), 0)
            shares[:, -1] = np.where(counts[columns] < n, rest, 0)
            return statistic(values, shares).T

        # Columns of like counts go together, so that little of a slab is padding.
        total, classes = weights.sum(), np.frexp(counts)[1]
        for power in np.unique(classes):
            fill_blocks(out, part, block_rows(2 ** int(power)), np.flatnonzero(classes == power))
        return out.T
