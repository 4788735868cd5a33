"""Cut a large array into blocks, and work on them with every core."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jspca._arrays.threads import sum_over

Index = slice | np.ndarray

CACHED = 2**18  # entries in a block, which is worked on several times


def block_rows(p: int) -> int:
    """Return how many rows of p columns make a block."""
    return max(CACHED // p, 1)


def slices(count: int, size: int) -> list[slice]:
    """Cut a range into blocks."""
    return [slice(k, k + size) for k in range(0, count, size)]


def fill_blocks(
    out: np.ndarray, function: Callable[[Index], Any], size: int, rows: np.ndarray | None = None
) -> np.ndarray:
    """Write a function of blocks into those rows of `out`, by default all of them."""
    blocks: list[Any] = slices(len(out if rows is None else rows), size)
    blocks = blocks if rows is None else [rows[block] for block in blocks]
    sum_over(lambda block: out.__setitem__(block, function(block)), blocks)
    return out
