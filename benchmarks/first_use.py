"""Time from a new process to the first result. Usage: python benchmarks/first_use.py"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from baseline import describe_machine, draw, seconds

SOLVE = "import jspca, numpy as np; print(jspca.solve(np.load('x.npy')).scale)"


def run(folder: str, cache: str, *arguments: str) -> float:
    """Return a Python command's median time."""
    options = {"cwd": folder, "env": os.environ | {"JSPCA_CACHE_DIR": cache}, "check": True}
    command = [sys.executable, *arguments]
    return seconds(lambda: subprocess.run(command, capture_output=True, **options), 3)


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        x = draw((500, 10), 10, 3)
        np.save(Path(folder, "x.npy"), x)
        np.savetxt(Path(folder, "x.csv"), x, delimiter=",")
        for label, cache, arguments in (
            ("import jax", "", ("-c", "import jax")),
            ("import jspca", "", ("-c", "import jspca")),
            ("import jspca, solve", "", ("-c", SOLVE)),
            ("jspca fit, no cache", "", ("-m", "jspca", "fit", "x.csv")),
            ("jspca fit, cached", f"{folder}/cache", ("-m", "jspca", "fit", "x.csv")),
        ):
            print(f"{label:22} {run(folder, cache, *arguments):5.1f} s", flush=True)
