"""Several components, each fitted to what the earlier ones leave."""

from typing import Any, NamedTuple

import numpy as np

from jspca._arrays.status import Status
from jspca._core.solution import Solution
from jspca._estimator import padded
from jspca._estimator.standardise import column_scales, lengths, locate


class Subspace(NamedTuple):
    """A fitted affine subspace."""

    centre: np.ndarray
    column_scales: np.ndarray
    components: np.ndarray

    def standardise(self, x: np.ndarray) -> np.ndarray:
        """Centre and scale rows."""
        return (x - self.centre) / self.column_scales

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """Return, for each row, the size below which what is left of it is rounding error."""
        sizes = lengths(self.standardise(x)) * 16 + lengths(self.centre / self.column_scales)
        return 8 * np.finfo(float).eps * sizes

    def remainder(self, x: np.ndarray) -> np.ndarray:
        """Return the part of each row outside the subspace.

        Rounding error is cleared, because the estimator would take its direction seriously.
        """
        rest = _project_out(self.standardise(x), self.components)
        rest[lengths(rest) <= self.rounding(x)] = 0
        return rest


class Deflation(NamedTuple):
    """A subspace, with the fits that produced it."""

    subspace: Subspace
    fits: list[Solution]
    sign_eigenvalues: np.ndarray
    zero_mad: np.ndarray
    centre_status: Status


def _project_out(x: np.ndarray, basis: np.ndarray) -> np.ndarray:
    for _ in range(2 if len(basis) else 0):  # the second round removes the first's rounding
        x = x - (x @ basis.T) @ basis
    return x


def _next_axis(direction: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormalise a direction. Past the data's rank, take the least used coordinate axis."""
    axis = _project_out(direction, basis)
    if np.linalg.norm(axis) < 0.5:
        least_used = np.arange(len(axis)) == np.argmin((basis**2).sum(axis=0))
        axis = _project_out(least_used.astype(float), basis)
    return axis / np.linalg.norm(axis) * np.sign(axis[np.argmax(np.abs(axis))])


def _sign_eigenvalue(x: np.ndarray, weights: np.ndarray) -> float:
    sizes = lengths(x)
    signs = x * (np.sqrt(weights / weights.sum()) / np.where(sizes > 0, sizes, 1))[:, None]
    gram = signs.T @ signs if len(x) >= x.shape[1] else signs @ signs.T
    return float(np.linalg.eigvalsh(gram)[-1])


def deflate(
    x: np.ndarray, weights: np.ndarray, count: int, center: Any, scale: bool, **options: Any
) -> Deflation:
    """Centre, scale and fit `count` components to rows of positive weight."""
    p = x.shape[1]
    if isinstance(center, str) and center == "spatial-median":
        padded.compile_together(x, options["method"])
    scales, zero_mad = column_scales(x, weights) if scale else (np.ones(p), np.zeros(p, bool))
    centre, status = locate(x, weights, center, scales)
    subspace = Subspace(centre, scales, np.empty((0, p)))
    fits, eigenvalues = [], []
    for _ in range(count):
        rest = subspace.remainder(x)
        fits.append(padded.leading(rest, weights, **options))
        eigenvalues.append(_sign_eigenvalue(rest, weights))
        axis = _next_axis(np.asarray(fits[-1].direction), subspace.components)
        subspace = subspace._replace(components=np.vstack([subspace.components, axis]))
    return Deflation(subspace, fits, np.array(eigenvalues), zero_mad, status)
