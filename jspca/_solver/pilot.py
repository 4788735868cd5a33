"""What a sample of a long table says about the whole: a start, and the Hessian's shape.

These only save passes. The answer and its certificate always come from every row.
"""

import numpy as np

from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import ratio, scramble
from jspca._arrays.runtime import Array
from jspca._arrays.spectra import eigh
from jspca._solver.rows import Rows, prepare

_LONG = 512  # rows a column
_SAMPLED = 32  # one row in so many
_FLATTEST = 0.05  # the least curvature that is believed, over the Weiszfeld bound
_NEAREST = 0.1  # a closer row would bend a sample's Hessian far more than the table's


def sample_positions(n: int, count: int) -> np.ndarray:
    """Pick a position from each of `count` equal stretches of n."""
    levels = (np.arange(count) + (1 + scramble(count, np.zeros(()))) / 2) / count
    return (levels * n).astype(np.int32 if n < 2**31 else np.int64)


def sample_rows(table: Matrix, weights: Array | None, count: int) -> tuple[Matrix, Array | None]:
    """Take rows from all along a table, with their weights."""
    rows = sample_positions(table.shape[0], count)
    return table.take(rows), None if weights is None else weights[rows]


def draw(rows: Rows) -> Rows | None:
    """Return a sample, if the table is long and the sample's Gram matrix is cheap."""
    n, p = rows.matrix.shape
    if p == 1 or n < _LONG * max(p, 64) or not rows.matrix.gram_cost < _SAMPLED:
        return None
    matrix, weights = sample_rows(rows.matrix, rows.weights, n // _SAMPLED)
    sample = prepare(matrix, None if weights is None else ratio(weights, weights.mean()))
    return sample if sample.finite and sample.non_zero().any() else None


def _weighted(sample: Rows, values: Array) -> Array:
    return values if sample.weights is None else values * sample.weights


def sign_axis(sample: Rows, rows: Rows) -> Array | None:
    """Estimate S's leading eigenvector, if φ is well above ½: passes then converge fast from it."""
    values, vectors = eigh(sample.matrix.normalised().grams([sample.weights])[0])
    if not values[-1] > 0.52:
        return None
    # One pass corrects it to first order, with the sample's gaps standing in for the table's.
    image = rows.sign_image(vectors[:, -1]) @ vectors
    return vectors[:, -1] + vectors[:, :-1] @ (image[:-1] / (values[-1] - values[:-1]))


def _correction(bending: Array, dimensions: int) -> Array:
    """Invert I − bending, relative to its mean eigenvalue in the dimensions that matter."""
    values, vectors = eigh(bending)
    typical = max(1 - values.sum() / dimensions, _FLATTEST)
    return (vectors * typical / np.maximum(1 - values, _FLATTEST)) @ vectors.T


def median_correction(sample: Rows, spread: Array) -> Array:
    """Correct the median's uniform curvature. `spread` is in the data's units."""
    lengths = sample.lengths * (sample.unit / spread)
    pulls = _weighted(sample, (lengths > 0) / np.maximum(lengths, _NEAREST))
    bending = ratio(sample.matrix.normalised().grams([pulls])[0], pulls.mean())
    return _correction(bending, len(bending))


def polar_correction(sample: Rows, direction: Array, z2: Array, distances: Array) -> Array:
    """Correct the estimator's uniform curvature across a direction, given each row's z² and Δ."""
    inverses = 1 / np.maximum(distances, _NEAREST)
    bends = 2 * (z2 + (2 * z2 * sample.cosines(direction) * inverses) ** 2) * inverses
    tails = sample.matrix.normalised().without(direction[None])
    bending = tails.grams([_weighted(sample, bends)])[0] / sample.mean((1 + z2) * inverses)
    correction = np.eye(len(direction) + 1, dtype=direction.dtype)
    correction[1:, 1:] = _correction(bending, len(direction) - 1)
    return correction
