"""Time a whole study, from a cold start, against the baseline on a random sample of its cells.

Usage: python benchmarks/studies.py threshold|efficiency FOLDER
"""

import os
import resource
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from baseline import describe_machine, jax_baseline, seconds

import jspca

AXES = {"threshold": ["covariance", "margins", "n", "theta"], "efficiency": ["p", "df", "lam", "n"]}
# For every shape: the cells sampled, and the most numbers in one of the baseline's batches.
SAMPLES = {"threshold": (10, 2_400_000), "efficiency": (4, 2_000_000)}


def draw_cell(cell: dict, count: int) -> jax.Array:
    """Draw replicates of one cell's model."""
    keys = jax.random.split(jax.random.key(1), count)
    if "lam" in cell:
        sizes = int(cell["n"]), int(cell["p"]), cell["lam"], cell["df"]
        return jax.vmap(lambda key: jspca.samplers.elliptical(key, *sizes))(keys)
    sd = [cell["theta"], cell["theta"] ** 0.5 if cell["covariance"] == "graded" else 1, 1]
    draw = jspca.samplers.independent
    return jax.vmap(lambda key: draw(key, cell["n"], jnp.array(sd), cell["margins"]))(keys)


def main(name: str, folder: str) -> None:
    """Run the command, then extrapolate the baseline's fits alone: no drawing, no compiling."""
    if Path(folder).exists():
        sys.exit(f"{folder} exists, and a resumed study would not be a fair timing")
    command = [sys.executable, "-m", "jspca", "study", name, "--out", folder]
    cold = os.environ | {"JSPCA_CACHE_DIR": ""}
    ours = seconds(lambda: subprocess.run(command, env=cold, check=True))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024

    jax.config.update("jax_enable_x64", True)
    describe_machine()
    cells = jspca.studies.load(folder).summary.drop_duplicates(AXES[name])
    per_shape, most = SAMPLES[name]
    total = variance = 0.0
    for seed, (_, group) in enumerate(cells.groupby([a for a in "np" if a in AXES[name]])):
        times = []
        for cell in group.sample(per_shape, random_state=seed).to_dict("records"):
            count = int(min(cell["replicates"], most // (cell["n"] * cell.get("p", 3))))
            xs = draw_cell(cell, count).block_until_ready()
            compiled = jax_baseline.lower(xs).compile()
            times.append(seconds(lambda c=compiled, x=xs: c(x)) / count)
        fits = group["replicates"].sum()
        total += fits * np.mean(times)
        variance += fits**2 * np.var(times, ddof=1) / per_shape
    print(f"{cells['replicates'].sum()} fits in {ours:.1f} s, peak memory {peak / 1e9:.2f} GB")
    print(f"baseline {total:.0f} s (standard error {variance**0.5:.0f}): {total / ours:.1f}x")


if __name__ == "__main__":
    main(*sys.argv[1:])
