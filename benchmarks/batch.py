"""Time `solve_batch` against the baseline. Usage: python benchmarks/batch.py"""

import jax
import jax.numpy as jnp
import numpy as np
from baseline import CASES, describe_machine, draw, jax_baseline, numpy_baseline, seconds

import jspca

ROUNDS = 9


def compare(shape: tuple[int, ...], lam: float, df: int | None) -> None:
    """Time the contenders in turn, round after round, so that a busy spell hits them all."""
    data = draw(shape, lam, df)
    double, single = jnp.asarray(data), jnp.asarray(data, jnp.float32)
    contenders = {
        "JAX baseline": (lambda: jax_baseline(double), 1),
        "jspca float64": (lambda: jspca.solve_batch(double, tol=1e-6).v, 15),
        "jspca float32": (lambda: jspca.solve_batch(single).v, 15),
    }
    jax.clear_caches()
    first = {name: seconds(call) for name, (call, _) in contenders.items()}
    rounds = [[seconds(*timed) for timed in contenders.values()] for _ in range(ROUNDS)]
    times = dict(zip(contenders, np.median(rounds, axis=0), strict=True))
    fits = {name: np.asarray(call()) for name, (call, _) in contenders.items()}
    times["NumPy loop"] = seconds(lambda: fits.update({"NumPy loop": numpy_baseline(data)}))

    exact = jspca.solve_batch(double, tol=1e-12)
    assert exact.converged.all()
    print(f"{' x '.join(map(str, shape))}, lambda = {lam}, {f't{df}' if df else 'normal'}")
    for name, time in times.items():
        errors = np.minimum(*(np.linalg.norm(fits[name] + s * exact.v, axis=1) for s in (1, -1)))
        print(
            f"  {name:14} {time / shape[0] * 1e6:10.1f} us a fit"
            f" {times['JAX baseline'] / time:7.1f}x"
            f"   error in v: median {np.median(errors):.0e}, worst {errors.max():.0e}"
            + (f"   compile {max(first[name] - time, 0):.1f} s" if name in first else ""),
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    for case in CASES:
        compare(*case)
