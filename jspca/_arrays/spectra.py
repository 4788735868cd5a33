"""Symmetric eigendecompositions in either runtime."""

import numpy as np

from jspca._arrays.numerics import dot, inner, normalise, where
from jspca._arrays.runtime import Array, namespace
from jspca._arrays.sums import weighted_gram


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return ascending eigenvalues, and eigenvectors as columns. NaN gives NaN."""
    if namespace(matrix) is not np:
        from jspca._arrays.xla import spectra

        return spectra.eigh(matrix)
    if not np.isfinite(matrix).all():
        return matrix[0] * np.nan, matrix * np.nan
    values, vectors = np.linalg.eigh(matrix)
    return values, vectors


def leading_axis(rows: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the leading eigenpair of mean(xx′), through the smaller of the two Gram matrices."""
    n, p = rows.shape
    rows = rows if weights is None else rows * (weights**0.5)[:, None]
    if p <= n:
        values, vectors = eigh(weighted_gram(rows, None))
        return values[-1], vectors[:, -1]
    values, vectors = eigh(dot(rows, rows.T) / n)
    axis = normalise(dot(vectors[:, -1], rows))
    return values[-1], where(inner(axis, axis) > 0, axis, p**-0.5)
