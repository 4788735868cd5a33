"""Time whole batched jobs in units of one fit. Usage: python benchmarks/jobs.py"""

import jax
import jax.numpy as jnp
import numpy as np
from baseline import CASES, describe_machine, draw, seconds

import jspca

ROUNDS = 9
JOBS = {
    "solve": jspca.solve,
    "spatial_median": jspca.spatial_median,
    "gradient of solve": jax.grad(lambda x: jspca.solve(x).scale),
    "fit": jspca.fit,
}


def compare(shape: tuple[int, ...], lam: float, df: int | None) -> None:
    """Time each job as a user batches it, by `jit(vmap(...))`, at the default tolerance."""
    xs = jnp.asarray(draw(shape, lam, df))
    calls = {name: jax.jit(jax.vmap(job)) for name, job in JOBS.items()}
    calls["solve_batch"] = jspca.solve_batch
    assert calls["fit"](xs).status.max() == 0
    for call in calls.values():
        jax.block_until_ready(call(xs))
    rounds = [[seconds(lambda c=call: c(xs)) for call in calls.values()] for _ in range(ROUNDS)]
    times = dict(zip(calls, np.median(rounds, axis=0), strict=True))
    print(" x ".join(map(str, shape)))
    for name, time in times.items():
        print(
            f"  {name:18} {time / shape[0] * 1e6:7.1f} us"
            f" {time / times['solve']:5.1f} fits of solve"
            f" {time / times['solve_batch']:5.1f} fits of solve_batch",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    for case in (CASES[0], CASES[2]):
        compare(*case)
