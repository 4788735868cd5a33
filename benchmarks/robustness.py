"""Median angle to the true subspace, in degrees, beside ROBPCA's and MacroPCA's.

Usage: python benchmarks/robustness.py [robustness] [graded] [gaps] [tables]. The first three are
sets of designs in tests/data, with the peers' figures. `tables` deletes cells of real tables.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from pool import each
from sklearn.datasets import load_breast_cancer, load_wine

import jspca

DATA = Path(__file__).resolve().parents[1] / "tests" / "data"
sys.path.insert(0, str(DATA))
import designs  # noqa: E402
import gaps  # noqa: E402
import graded  # noqa: E402

ROWS = {
    "plain": {},
    "reweighted": {"reweight": True},
    "refined": {"reweight": True, "refine": True},
}
CELLS = {
    "filled": {"missing": "fill"},
    "cells": {"missing": "fill", "reweight": "cells"},
    "refined": {"missing": "fill", "reweight": "cells", "refine": True},
}
# name: (the fits, the peer's column, draws)
SETS = {
    "robustness": (ROWS, "robpca_best", 100),
    "graded": (ROWS, "robpca_best", 100),
    "gaps": (CELLS, "macropca", gaps.DRAWS),
}


def draw(name: str, design: str, kind: str, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return a sample and its true components."""
    if name == "gaps":
        return gaps.draw(design, kind, rng)
    x, k = (graded if name == "graded" else designs).draw(design, kind, rng)
    return x, np.eye(k, x.shape[1])


def medians(name: str, row: int, design: str, kind: str) -> np.ndarray:
    """Return the median angles of PCA, with the columns' means in any gaps, and of each fit."""
    rng, angles, (fits, _, draws) = np.random.default_rng(row), [], SETS[name]
    for _ in range(draws):
        x, truth = draw(name, design, kind, rng)
        pca = np.linalg.svd(np.nan_to_num(x - np.nanmean(x, axis=0)), full_matrices=False)[2]
        found = [jspca.fit(x, len(truth), **options).components for options in fits.values()]
        angles.append([gaps.angle(axes, truth) for axes in (pca[: len(truth)], *found)])
    return np.median(angles, axis=0)


def against_the_peer(name: str) -> None:
    """Print one set of designs. The ratio is the refined fit's to the peer's."""
    table, (fits, peer, _) = pd.read_csv(DATA / f"{name}.csv"), SETS[name]
    result = table[["design", "kind"]].copy()
    cases = table.index, table["design"], table["kind"]
    result[["PCA", *fits]] = list(each(functools.partial(medians, name), *cases))
    result[peer], result["ratio"] = table[peer], result["refined"] / table[peer]
    print(result.to_string(index=False, float_format="{:.2f}".format))
    mean, most = np.exp(np.log(result["ratio"]).mean()), result["ratio"].max()
    print(f"{name}: geometric mean ratio {mean:.3f}, largest {most:.3f}\n", flush=True)


def deleted_cells(name: str, scale: str | None, k: int) -> str:
    """Delete a fifth of a table's cells 20 times, and compare with the complete table's fit."""
    x = {"wine": load_wine, "breast cancer": load_breast_cancer}[name]().data
    rng, whole, angles = np.random.default_rng(0), jspca.fit(x, k, scale=scale).components, []
    for _ in range(20):
        gapped = np.where(rng.random(x.shape) < 0.2, np.nan, x)
        tables = gapped, np.where(np.isnan(gapped), np.nanmedian(gapped, axis=0), x)
        fits = (jspca.fit(table, k, scale=scale, missing="fill") for table in tables)
        angles.append([gaps.angle(fit.components, whole) for fit in fits])
    filled, by_medians = np.median(angles, axis=0)
    return f"{name}, scale={scale}, k = {k}: filled {filled:.2f}, medians {by_medians:.2f}"


if __name__ == "__main__":
    for chosen in sys.argv[1:] or [*SETS, "tables"]:
        if chosen in SETS:
            against_the_peer(chosen)
            continue
        names, scales = ("wine", "breast cancer"), ("mad", None)
        cases = [(name, scale, k) for name in names for scale in scales for k in (1, 2, 3)]
        print(*each(deleted_cells, *zip(*cases, strict=True)), sep="\n")
