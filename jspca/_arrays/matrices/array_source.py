"""A NumPy array or a memory map of any real dtype, read in float64 and never copied whole."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jspca._arrays import progress
from jspca._arrays.matrices.blocks import (
    CACHED,
    GRAM_ROWS,
    LARGEST,
    SMALLEST,
    Index,
    add_blocks,
    add_squares,
    block_lengths,
    block_rows,
    fill_blocks,
    slices,
)
from jspca._arrays.numerics import drop_rounding, inner

_ALL = slice(None)
_PART_ROWS = 2**14  # so that the vectors of a pass stay in the cache
_SLABS = 64  # a statistic of the columns holds this share of them at a time


@dataclasses.dataclass(frozen=True)
class Selection:
    """Some rows and columns of a two-dimensional array. None stands for all."""

    array: np.ndarray
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        n, p = self.array.shape
        return n if self.rows is None else len(self.rows), p if self.columns is None else len(
            self.columns
        )

    def read(self, rows: Index = _ALL, columns: Index = _ALL) -> np.ndarray:
        """Return a part in float64, as a view if it can be one."""
        rows = rows if self.rows is None else self.rows[rows]
        columns = columns if self.columns is None else self.columns[columns]
        if isinstance(rows, np.ndarray) and isinstance(columns, np.ndarray):
            rows = rows[:, None]
        return self.array[rows, columns].astype(float, copy=False)

    def take(self, rows: Index) -> "Selection":
        """Select again among the rows."""
        if self.rows is None and isinstance(rows, slice):
            return Selection(self.array[rows], None, self.columns)
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(self.shape[0]))
        return Selection(self.array, rows if self.rows is None else self.rows[rows], self.columns)


@dataclasses.dataclass(frozen=True)
class ArraySource:
    """The rows (x − centre)/scales. Products apply the centre and the scales to the vector."""

    x: Selection
    centre: np.ndarray
    scales: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape

    @property
    def offset(self) -> np.ndarray:
        return self.centre / self.scales

    @property
    def gram_cost(self) -> float:
        n, p = self.shape
        if min(n, p) ** 2 > max(n * p * (0.4 if n < p else 0.1), CACHED):
            return np.inf  # it would take too much memory
        if n < p:  # every component shares the rows' one Gram matrix
            return 0 if "row_gram" in vars(self) else n / 40
        return p / 16

    @property
    def parts(self) -> list[slice]:
        return slices(self.shape[0], _PART_ROWS)

    def standardised(self, centre: np.ndarray, scales: np.ndarray) -> "ArraySource":
        return ArraySource(self.x, centre, scales)

    def take(self, rows: Index) -> "ArraySource":
        return ArraySource(self.x.take(rows), self.centre, self.scales)

    @functools.cached_property
    def _far_columns(self) -> np.ndarray:
        """Mark the columns so far from zero that their rounding shows in a row's length."""
        rows = self.x.read(slice(None, None, max(self.shape[0] // 8, 1)))
        lengths = block_lengths((rows - self.centre) / self.scales)
        return np.abs(self.offset) > 256 * lengths.min()

    def block(self, rows: Index, columns: Index = _ALL) -> np.ndarray:
        centre, scales = self.centre[columns], self.scales[columns]
        block = self.x.read(rows, columns) - centre
        if (far := self._far_columns[columns]).any():
            chosen = _ALL if far.mean() > 0.25 else far
            block[:, chosen] = drop_rounding(block[:, chosen], centre[chosen])
        if (scales != 1).any():
            block /= scales
        return block

    def lengths(self) -> np.ndarray:
        (n, p), offset = self.shape, self.centre @ self.centre
        least, scale = max(offset / 16, SMALLEST), self.scales[0]
        uniform = (self.scales == scale).all() and not self._far_columns.any()

        def measure(rows: Index) -> np.ndarray:
            if not uniform:
                return block_lengths(self.block(rows))
            # Expanding the square saves writing a centred block, for the rows where it is safe.
            x = self.x.read(rows)
            squares = inner(x, x) - 2 * _dot(x, self.centre) + offset
            lengths, unsafe = np.sqrt(squares), ~((squares > least) & (squares < LARGEST))
            if unsafe.any():
                lengths[unsafe] = block_lengths(x[unsafe] - self.centre)
            return lengths / scale

        return fill_blocks(np.empty(n), measure, block_rows(p))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        if not vectors.any():  # as at the median's start
            return np.zeros((self.shape[0], *vectors.shape[1:]))
        vectors = (vectors.T / self.scales).T
        out = np.empty((self.shape[0], *vectors.shape[1:]))
        fill_blocks(out, lambda rows: _dot(self.x.read(rows), vectors), self._product_rows)
        out -= self.centre @ vectors
        return out

    def sum(self, coefficients: np.ndarray) -> np.ndarray:
        def part(rows: Index) -> np.ndarray:
            return _dot(coefficients[..., rows], self.x.read(rows))

        total = add_blocks(part, self.shape[0], self._product_rows)
        return (total - coefficients.sum(axis=-1, keepdims=True) * self.centre) / self.scales

    def round_trip(self, vector: np.ndarray, factors: np.ndarray) -> np.ndarray:
        vector, (n, p) = vector / self.scales, self.shape
        shift = self.centre @ vector

        def part(rows: Index) -> tuple[np.ndarray, float]:
            block = self.x.read(rows)  # the second product finds it in the cache
            coefficients = (_dot(block, vector) - shift) * factors[rows]
            return _dot(coefficients, block), coefficients.sum()

        total, mass = add_blocks(part, n, block_rows(p, 2 * CACHED))
        return (total - mass * self.centre) / self.scales

    def grams(self, factors: Sequence[np.ndarray], dtype: type) -> np.ndarray:
        if dtype is np.float64 or (self.scales != 1).any():
            return add_squares(
                lambda b: self.block(b).astype(dtype, copy=False), factors, *self.shape
            )

        def narrowed(rows: Index) -> np.ndarray:
            block = self.x.read(rows)
            return np.subtract(
                block, self.centre, out=np.empty_like(block, dtype), casting="same_kind"
            )

        return add_squares(narrowed, factors, *self.shape)

    @functools.cached_property
    def row_gram(self) -> np.ndarray:
        from scipy.linalg.blas import dsyrk  # deferred, since it is slow to load

        n, p = self.shape
        gram = np.zeros((n, n), order="F")
        for columns in slices(p, max(block_rows(n), GRAM_ROWS)):
            progress.count_pass()
            dsyrk(1, self.block(_ALL, columns).T, 1, gram, trans=1, overwrite_c=True)
        return gram

    def per_column(self, statistic: Callable[[Any, Any], Any], weights: Any) -> np.ndarray:
        def part(columns: Index) -> np.ndarray:
            return statistic(np.ascontiguousarray(self.x.read(_ALL, columns).T), weights).T

        n, p = self.shape
        out = np.empty((p, *statistic(np.zeros((1, 1)), None).shape[:-1]))
        return fill_blocks(out, part, max(block_rows(n), p // _SLABS)).T

    @property
    def _product_rows(self) -> int:
        """BLAS reads a contiguous float64 array best by itself. Others are converted in blocks."""
        array, (n, p) = self.x.array, self.shape
        whole = self.x.rows is None and self.x.columns is None
        return (
            n
            if whole and array.dtype == float and array.flags.forc and array.flags.aligned
            else block_rows(p)
        )


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`np.dot` always lets other threads run, but copies what is not contiguous."""
    return np.dot(a, b) if a.flags.forc and b.flags.forc else a @ b
