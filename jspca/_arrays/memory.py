"""Refuse a job that cannot fit in memory, before starting it."""

import contextlib
from pathlib import Path
from typing import NamedTuple

import psutil

_GB = 10**9


class Budget(NamedTuple):
    """A memory limit in bytes."""

    limit: float

    def require(self, needed: float, what: str) -> None:
        """Raise an error if an estimate exceeds the limit."""
        if needed > self.limit:
            raise ValueError(
                f"{what} needs about {needed / _GB:.3g} GB of memory, and the limit is "
                f"{self.limit / _GB:.3g} GB; make the job smaller, or raise --max-memory"
            )


def budget(gigabytes: float | None) -> Budget:
    """Return the given limit, or else three quarters of the machine's or container's memory."""
    if gigabytes is not None:
        return Budget(gigabytes * _GB)
    total = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return Budget(0.75 * total)
