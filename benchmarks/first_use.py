"""Time from a new process to the first result. Usage: python benchmarks/first_use.py"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from baseline import describe_machine, draw, seconds

LOAD = "import jspca, numpy as np; x = np.load('x.npy');"
PCA = "import pandas as pd; from sklearn.decomposition import PCA; PCA(1).fit(pd.read_csv('x.csv'))"
COMMANDS = {
    "pandas and scikit-learn's PCA": ("-c", PCA),
    "jspca fit": ("-m", "jspca", "fit", "x.csv"),
    "jspca --help": ("-m", "jspca", "--help"),
    "import jspca": ("-c", "import jspca"),
    "import jspca, fit": ("-c", f"{LOAD} jspca.fit(x)"),
    "import jspca, SpatialPCA": ("-c", f"{LOAD} jspca.SpatialPCA().fit(x)"),
    "import jspca, solve": ("-c", f"{LOAD} print(jspca.solve(x).scale)"),
}
ROUNDS = 5


def run(folder: str, arguments: tuple[str, ...]) -> float:
    """Time a Python command, with no compilation cache."""
    options = {"cwd": folder, "env": os.environ | {"JSPCA_CACHE_DIR": ""}, "check": True}
    return seconds(
        lambda: subprocess.run([sys.executable, *arguments], capture_output=True, **options)
    )


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        x = draw((218, 18), 10, 3)
        np.save(Path(folder, "x.npy"), x)
        header = ",".join(f"x{j}" for j in range(x.shape[1]))
        np.savetxt(Path(folder, "x.csv"), x, "%.6g", ",", header=header, comments="")
        rounds = [
            [run(folder, arguments) for arguments in COMMANDS.values()] for _ in range(ROUNDS)
        ]
    times = np.median(rounds, axis=0)
    for label, time in zip(COMMANDS, times, strict=True):
        print(f"{label:30} {time:5.2f} s ({time / times[0]:.2f}x)")
