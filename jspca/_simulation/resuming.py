"""Make sure that a folder's results came from the code that is about to add to them.

Names cannot reveal an edited function, and a few replicates cannot reveal an edit that changes
only rare ones. So the manifest's `checks` keep a digest of each group's traced program:

- an unchanged program is trusted;
- a changed one is run again in full, unless its first replicates already differ;
- where digests cannot tell, a few replicates of every cell are run again. That is so after an
  upgrade, on another kind of device, and for NumPy code, which tracing does not see.
"""

import functools
import hashlib
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jspca
from jspca._simulation.design import Design, Results
from jspca._simulation.grid import describe
from jspca._simulation.store import Block, Store
from jspca._simulation.workers import Workers

_OPAQUE = "opaque-"  # marks the digest of a program that calls back into Python
_ROUNDING = ("n_iter", "residual", "residuals")  # outputs that any change in rounding can alter
_SPOT_SHARE, _SPOT_LEAST = 0.02, 4


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _own_source() -> str:
    paths = sorted(Path(jspca.__file__).parent.rglob("*.py"))
    return _digest([path.read_bytes() for path in paths])


def library_versions() -> dict[str, str]:
    """Return the versions that a run's results can depend on."""
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return versions | {"jspca": jspca.__version__}


def _environment(device: Any) -> str:
    stream = jax.config.values.get("jax_threefry_partitionable")
    return _digest(library_versions(), _own_source(), device.device_kind, stream)


def _program(workers: Workers, group: int) -> str:
    if workers.programs.design.is_the_papers:
        return ""  # the environment covers jspca's own code
    texts = workers.programs.source(workers.groups[group])
    calls_back = any("python_" in text and "callback" in text for text in texts)
    return _OPAQUE * calls_back + _digest(texts)


def _differing(stored: Results, fresh: Results, design: Design, strict: bool) -> int | None:
    """Return the position of a cell whose results differ by more than rounding, if there is one.

    Elsewhere, rounding can change a step count or a count of outliers, so a few may differ.
    """
    if {k: a.shape for k, a in stored.items()} != {k: a.shape for k, a in fresh.items()}:
        return 0
    rtol, atol = (1e-7, 1e-12) if strict and design.dtype == "float64" else (1e-3, 1e-4)
    close = {
        name: np.isclose(stored[name], new, rtol, atol, equal_nan=True).reshape(len(new), -1)
        for name, new in fresh.items()
        if new.size and name not in _ROUNDING
    }
    if design.is_the_papers:  # only the random stream can change, and that changes everything
        numbers = [marks.ravel() for name, marks in close.items() if fresh[name].dtype.kind == "f"]
        return None if np.concatenate(numbers).mean() >= 0.5 else 0
    for marks in close.values():
        if (wrong := marks.mean(axis=1) < (1 if strict else 0.9)).any():
            return int(wrong.argmax())
    return None


def _compare(
    workers: Workers, store: Store, ranges: list[Block], strict: bool, progress: bool | None
) -> None:
    def compare(block: Block, fresh: Results) -> None:
        stored = store.gather(block.group, block.stop, block.start)[1]
        if (position := _differing(stored, fresh, workers.programs.design, strict)) is not None:
            raise ValueError(
                f"the results in {store.folder} cannot be reproduced, as for "
                f"{describe(store.groups[block.group][position])}: the sampler, the statistic or "
                "JAX's random stream has changed (its manifest lists the versions). "
                "Use another folder"
            )

    workers.run(ranges, compare, progress)


def verify(
    workers: Workers, store: Store, before: dict[str, Any], progress: bool | None
) -> dict[str, Any]:
    """Check the stored blocks against a manifest's `checks`, and return the new ones."""
    environment = _environment(workers.devices[0])
    programs = {str(group): _program(workers, group) for group in store.groups}
    digests = before.get("programs", {}) if before.get("environment") == environment else {}
    # Whether every block was computed with this rounding.
    uniform = not store.blocks or (bool(digests) and bool(before.get("uniform")))
    spots, edited = [], []
    for group in store.groups:
        ranges = store.finished(group)
        old, new = digests.get(str(group)), programs[str(group)]
        if ranges and (old != new or new.startswith(_OPAQUE)):
            count = max(_SPOT_LEAST, int(_SPOT_SHARE * sum(b.stop - b.start for b in ranges)))
            first = ranges[0]
            spots.append(first._replace(stop=min(first.stop, first.start + count)))
            edited += ranges if old not in (None, new) else []
    with workers.briefly(spots):
        _compare(workers, store, spots, uniform, False)
    _compare(workers, store, edited, uniform, progress)
    return {"environment": environment, "uniform": uniform, "programs": programs}
