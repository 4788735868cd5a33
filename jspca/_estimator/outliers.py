"""Score and orthogonal distances and their cut-offs, by the conventions of R's rrcov."""

import numpy as np
from scipy import special

from jspca._estimator.deflation import Subspace
from jspca._estimator.standardise import lengths, mad, median

_LEVEL = 0.975


def clean_scores(subspace: Subspace, x: np.ndarray) -> np.ndarray:
    """Return the scores, with rounding error set to zero."""
    scores = subspace.standardise(x) @ subspace.components.T
    return np.where(np.abs(scores) <= subspace.rounding(x)[:, None], 0, scores)


def score_distances(subspace: Subspace, spreads: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return distances within the subspace. Off a component with no spread they are infinite."""
    scores = clean_scores(subspace, x)
    with np.errstate(divide="ignore", over="ignore"):
        return np.hypot.reduce(np.abs(scores) / np.where(scores == 0, 1, spreads), axis=1)


def orthogonal_distances(subspace: Subspace, x: np.ndarray) -> np.ndarray:
    """Return distances to the subspace."""
    return lengths(subspace.remainder(x))


def score_cutoff(n_components: int) -> float:
    """Return √χ²(k, 0.975)."""
    return float(np.sqrt(special.chdtri(n_components, 1 - _LEVEL)))


def orthogonal_cutoff(distances: np.ndarray, weights: np.ndarray) -> float:
    """Treat distances to the power 2/3 as normal. If the subspace holds every row, give ∞."""
    if not distances.any():
        return np.inf
    powers = distances ** (2 / 3)
    cutoff = (median(powers, weights) + special.ndtri(_LEVEL) * mad(powers, weights)) ** 1.5
    # When most distances are equal, the round trip through the power must not flag them.
    return float(cutoff * (1 + 1e-12))
