"""The designs behind graded.csv: variances that fall gradually, so a cluster can hide beyond k."""

import numpy as np

# name: (standard deviations, n, k, a cluster's centre, its share)
DESIGNS = {
    "second": ([6, 3, 1, 1, 1], 200, 1, [8, 12], 0.2),
    "third": ([6, 3, 1, 1, 1], 200, 1, [8, 0, 7], 0.2),
    "halving": (8 * 0.5 ** np.arange(6), 300, 2, [6, 6, 0, 6], 0.2),
    "harmonic": (10 / np.arange(1, 21), 400, 2, [10, 8, 0, 0, 12], 0.15),
    "smallest": ([10, 6, 4, 2, 1, 0.5], 150, 1, [15, 0, 0, 0, 0, 4], 0.25),
    "wide": (np.r_[12, 7, 4, 2, np.full(76, 0.5)], 60, 2, [10, 10, 0, 12], 0.2),
    "long": (np.r_[5, 4, 3, 2, np.ones(6)], 1500, 2, [6, 6, 0, 0, 8], 0.3),
}
KINDS = ("clean", "round", "alike")


def draw(design: str, kind: str, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Return one sample, whose true subspace is the first k coordinates, and its k.

    A cluster is round, with the least of the deviations, or has all of the other rows' deviations.
    """
    sd, n, k, centre, share = DESIGNS[design]
    x, count = rng.normal(size=(n, len(sd))) * sd, round(n * share) * (kind != "clean")
    x[:count] *= min(sd) / np.array(sd) if kind == "round" else 1
    x[:count, : len(centre)] += centre
    return x, k
