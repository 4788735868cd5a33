"""What a user would write from the paper, and the timing that every benchmark shares."""

import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil

STEP, MAX_STEPS = 1e-6, 500
# Batches: (replicates, n, p), λ and the degrees of freedom.
CASES = [
    ((1000, 400, 3), 3, None),
    ((1000, 400, 3), 1.85, None),
    ((300, 1000, 10), 10, 3),
    ((20, 10000, 100), 30, 3),
]


def _pca_start(xp: Any, x: Any) -> Any:
    centred = x - x.mean(axis=0)
    return xp.linalg.eigh(centred.T @ centred / len(x))[1][:, -1]


def _weiszfeld(xp: Any, v: Any, x: Any) -> Any:
    minus, plus = xp.linalg.norm(x - v, axis=1), xp.linalg.norm(x + v, axis=1)
    return (plus / minus - minus / plus) @ x / xp.sum(plus / minus + minus / plus)


@jax.jit
@jax.vmap
def jax_baseline(x: jax.Array) -> jax.Array:
    """Iterate T from the PCA start: one jitted vmap of a while_loop."""

    def step(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        new = _weiszfeld(jnp, state[0], x)
        return new, jnp.linalg.norm(new - state[0]), state[2] + 1

    start = (_pca_start(jnp, x), jnp.inf, 0)
    return jax.lax.while_loop(lambda s: (s[1] >= STEP) & (s[2] < MAX_STEPS), step, start)[0]


def numpy_baseline(xs: np.ndarray) -> np.ndarray:
    """The same iteration as a NumPy loop."""
    fits = []
    for x in xs:
        v = _pca_start(np, x)
        for _ in range(MAX_STEPS):
            v, old = _weiszfeld(np, v, x), v
            if np.linalg.norm(v - old) < STEP:
                break
        fits.append(v)
    return np.array(fits)


def draw(shape: tuple[int, ...], lam: float, df: int | None, seed: int = 0) -> np.ndarray:
    """Draw from the paper's model."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape)
    x[..., 0] *= lam
    if df is not None:
        x /= np.sqrt(rng.chisquare(df, (*shape[:-1], 1)) / df)
    return x


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """Return the median time of a call, waiting for its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def describe_machine() -> None:
    """Print the device and the versions."""
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    host = f"{names[0] if names else platform.processor()}, {psutil.cpu_count()} cores"
    print(f"device: {device.platform} ({device.device_kind}); host: {host}")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}\n", flush=True)
