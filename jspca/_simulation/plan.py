"""How much of a simulation each launch of a program takes on."""

import math
from typing import Any, NamedTuple

import jax

from jspca._arrays.xla.chunks import chunk_size, even

_BLOCK_CHUNKS = 32  # chunks of draws held at a time
_BLOCK_BYTES = 2**25
_SHARED_CELLS = 16  # on a CPU; they all wait for the slowest, so more gains nothing
_WORKING_COPIES = 12  # a worker's memory, in copies of a chunk's draws


class Shape(NamedTuple):
    """A block draws `chunks` × `size` replicates. One launch measures a chunk in `cells` cells."""

    chunks: int
    size: int
    cells: int

    @property
    def replicates(self) -> int:
        return self.chunks * self.size

    def halved(self) -> "Shape | None":
        """Return a shape that needs about half the memory, if there is one."""
        if self.cells > 1:
            return Shape(-(-self.chunks // 2), self.size, -(-self.cells // 2))
        if self.size > 1:
            return Shape(self.chunks, -(-self.size // 2), 1)
        return Shape(-(-self.chunks // 2), 1, 1) if self.chunks > 1 else None


def bytes_of(sample: Any) -> int:
    """Return the size of one replicate's draw."""
    return max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(sample)))


def working_memory(sample: Any) -> int:
    """Estimate what a CPU worker needs for a block of such draws."""
    return _BLOCK_BYTES + _WORKING_COPIES * bytes_of(sample)


def block_shape(device: Any, sample: Any, cells: int, replicates: int, shared: bool) -> Shape:
    """Fill a launch with as many fits as suit the device: a CPU's cache, or a GPU's memory.

    Replicates come first, and a GPU that still has room takes several cells. Cells that read
    `shared` rows come first on a CPU.
    """
    largest = max(jax.tree.leaves(sample), key=lambda leaf: leaf.size)
    n = max((*largest.shape, 1))
    fits = chunk_size(device, n, max(largest.size // n, 1), largest.dtype.itemsize, shared)
    if device.platform != "cpu":
        size = even(replicates, fits)
        width = even(cells, fits // size)
    else:
        width = even(cells, min(fits, _SHARED_CELLS)) if shared else 1
        size = 1 if width > 1 else even(replicates, fits)
    most = min(_BLOCK_BYTES // (size * bytes_of(sample)), _BLOCK_CHUNKS * width)
    return Shape(even(math.ceil(replicates / size), most), size, width)
