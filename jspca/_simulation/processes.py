"""Cooperation between processes, on `jax.distributed`."""

import io
import os
import zipfile

import jax
import numpy as np
from jax.experimental import multihost_utils


def join(coordinator: str | None, count: int | None, index: int | None) -> None:
    """Join a run of several processes, if these settings or Slurm describe one.

    This must come before JAX's first use of a device.
    """
    if coordinator is None and count is None and index is None:
        if int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:
            jax.distributed.initialize()
        return
    if coordinator is None or count is None or index is None:
        raise ValueError("--coordinator, --num-processes and --process-id go together")
    if not 0 <= index < count:
        raise ValueError(f"--process-id must lie between 0 and {count - 1}, not {index}")
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT, not {coordinator!r}")
    local = host in ("localhost", "[::1]") or host.startswith("127.")
    jax.distributed.initialize(
        coordinator, count, index, coordinator_bind_address=coordinator if local else None
    )


def exchange(content: bytes) -> list[bytes]:
    """Wait for every process, and return what each one sent."""
    if jax.process_count() == 1:
        return [content]
    sizes = multihost_utils.process_allgather(np.int32(len(content)))
    padded = np.frombuffer(content.ljust(int(sizes.max()) + 1, b"\0"), np.uint8)
    received = multihost_utils.process_allgather(padded)
    return [row[:size].tobytes() for row, size in zip(received, sizes, strict=True)]


def pool_files(files: dict[str, bytes]) -> dict[str, bytes]:
    """Wait for every process, and return the union of their in-memory files."""
    if jax.process_count() == 1:
        return files
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    pooled = {}
    for content in exchange(buffer.getvalue()):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            pooled.update({name: archive.read(name) for name in archive.namelist()})
    return pooled
