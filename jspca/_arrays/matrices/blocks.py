"""Read a large matrix a block of rows at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jspca._arrays import progress
from jspca._arrays.numerics import inner, norm, project_out
from jspca._arrays.threads import sum_over

Index = slice | np.ndarray

CACHED = 2**17  # entries in a block that is worked on several times
GRAM_ROWS = 512  # fewer rows cannot repay adding up their p × p result

# Between these, a length's square and a row's products stay in range.
SMALLEST, LARGEST = 1e-140, 1e140


def block_rows(p: int, entries: int = CACHED) -> int:
    """Return how many rows of p columns make a block."""
    return max(entries // p, 1)


def slices(count: int, size: int) -> list[slice]:
    """Cut a range into blocks."""
    return [slice(k, k + size) for k in range(0, count, size)]


def add_blocks(
    function: Callable[[Index], Any], rows: int | np.ndarray, size: int, threads: bool = True
) -> Any:
    """Add up a function of blocks of the first so many rows, or of the listed ones."""
    blocks: list[Any]
    blocks = (
        slices(rows, size) if isinstance(rows, int) else [rows[b] for b in slices(len(rows), size)]
    )
    if blocks:
        progress.count_pass()
    return sum_over(function, blocks, threads)


def fill_blocks(
    out: np.ndarray, function: Callable[[Index], Any], size: int, rows: np.ndarray | None = None
) -> np.ndarray:
    """Write a function of blocks into those rows of `out`, by default all of them."""
    add_blocks(lambda b: out.__setitem__(b, function(b)), len(out) if rows is None else rows, size)
    return out


def block_lengths(block: np.ndarray) -> np.ndarray:
    """Return the rows' lengths, by the slower safe formula only where it is needed."""
    lengths = np.sqrt(inner(block, block))
    extreme = ~((lengths > SMALLEST) & (lengths < LARGEST))
    if extreme.any():
        lengths[extreme] = norm(block[extreme])
    return lengths


def deflate_block(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Project out a basis, so that a row gives the same answer in whichever block it comes."""
    if not len(basis):
        return block
    rest = project_out(block, basis)
    # BLAS rounds by a block's shape. That shows in a row that is nearly all removed.
    faint = block_lengths(rest) < 1e-4 * block_lengths(block)
    if faint.any():
        rows = np.ascontiguousarray(block[faint])
        for axis in (*basis, *basis):
            rows -= (rows * axis).sum(axis=1, keepdims=True) * axis
        rest[faint] = rows
    return rest


def add_squares(
    block: Callable[[Index], np.ndarray],
    factors: Sequence[np.ndarray],
    rows: int | np.ndarray,
    p: int,
) -> np.ndarray:
    """Return Σ (fy)(fy)′ over some rows y, for each vector of factors f.

    Each block's products are taken in its own dtype, and the blocks are added in float64.
    """

    def part(index: Index) -> np.ndarray:
        values, out = block(index), np.zeros((len(factors), p, p))
        scaled = np.empty_like(values)
        for k, factor in enumerate(factors):
            if not factor[index].any():
                continue
            np.multiply(values, factor[index, None].astype(values.dtype), out=scaled)
            out[k] = np.dot(scaled.T, scaled)
        return out

    # BLAS shares out a wide product well, and then one p × p total is enough.
    return add_blocks(part, rows, max(block_rows(p), GRAM_ROWS), threads=p <= GRAM_ROWS)
