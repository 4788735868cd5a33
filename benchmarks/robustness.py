"""Median angle to the true subspace, in degrees, on 32 designs, beside ROBPCA's.

Usage: python benchmarks/robustness.py [DRAWS]. The designs and ROBPCA's figures (100 draws) are in
tests/data.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import jspca

DATA = Path(__file__).resolve().parents[1] / "tests" / "data"
sys.path.insert(0, str(DATA))
from designs import angle, draw  # noqa: E402


def medians(row: int, design: str, kind: str, draws: int) -> np.ndarray:
    """Return the median angles of PCA, the plain fit and the reweighted one."""
    rng, angles = np.random.default_rng(row), []
    for _ in range(draws):
        x, k = draw(design, kind, rng)
        pca = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)[2][:k]
        fits = [jspca.fit(x, k, reweight=flag).components for flag in (False, True)]
        angles.append([angle(components) for components in (pca, *fits)])
    return np.median(angles, axis=0)


if __name__ == "__main__":
    table = pd.read_csv(DATA / "robustness.csv")
    draws = [int(sys.argv[1]) if sys.argv[1:] else 100] * len(table)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        found = list(pool.map(medians, table.index, table["design"], table["kind"], draws))
    result = table[["design", "kind"]].copy()
    result[["PCA", "plain", "reweighted"]] = found
    result["ROBPCA"] = table.filter(like="robpca").min(axis=1)
    result["ratio"] = result["reweighted"] / result["ROBPCA"]
    print(result.to_string(index=False, float_format="{:.2f}".format))
