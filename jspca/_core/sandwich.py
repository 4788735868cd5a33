"""The Hessian and the scores' covariance at a fit, from Gram matrices.

The notation is that of `_solver.polar`. A row's unit vector is cd + t, with a tail t across the
direction d, and ‖t‖ = s. With α = (1 + z²(s² − c²))/Δ and β = 2z²c/Δ, a row's

- score over 2‖v‖ is the unit vector αd − βt;
- Hessian over 2 is ((1 + z²)(I − dd′) − 2(z² + β²)tt′)/Δ + β(2α/Δ − 1)(dt′ + td′)
  + (α + 2β²s²/Δ)dd′.

At the origin both have limits along the direction, as z grows.
"""

from typing import NamedTuple

import numpy as np

from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import dot, epsilon, magnitude, ratio, root, touching_radius, where
from jspca._arrays.runtime import Array, frozen, is_jax, namespace
from jspca._arrays.spectra import eigh
from jspca._arrays.sums import weighted_mean
from jspca._core.solution import Solution
from jspca._solver.pilot import sample_positions

_BLOCK_ROWS = 2**12
_CENTRE_ROWS = 2**15  # or 256 a column


class Sandwich(NamedTuple):
    """The parts of M⁻¹ mean(gg′) M⁻¹/n, from the rows that do not touch ±v."""

    bread: Array  # M/2
    meat: Array  # mean(gg′)/(4‖v‖²n), with the centre's term in g if that is counted
    share: Array  # of the rows that do
    centre_inverse: Array | None  # H⁻¹, in the unit of `inverse_lengths`


class _Geometry(NamedTuple):
    """The rows, as seen from a fit."""

    direction: Array
    tails: Matrix
    weights: Array | None
    cosines: Array
    z2: Array
    inverses: Array  # 1/Δ, or zero for a row that touches
    alpha: Array
    beta: Array

    def moments(self, *terms: tuple[Array, Array, Array, Array]) -> list[Array]:
        """Average a·dd′ + b·dt′ + c·td′ + e·tt′, for each (a, b, c, e)."""
        xp, d, weights = namespace(self.direction), self.direction, self.weights

        def weighted(values: Array) -> Array:
            return values if weights is None else values * weights

        grams = self.tails.grams([weighted(term[3]) for term in terms], rough=True)
        mixed = list({id(part): part for term in terms for part in term[1:3]}.values())
        means = self.tails.sum(weighted(xp.stack(mixed))) / len(self.cosines)
        mean_of = {id(part): means[k] for k, part in enumerate(mixed)}
        return [
            weighted_mean(a, weights) * xp.outer(d, d)
            + xp.outer(d, mean_of[id(b)])
            + xp.outer(mean_of[id(c)], d)
            + gram
            for (a, b, c, _), gram in zip(terms, grams, strict=True)
        ]

    def take(self, rows: Array) -> "_Geometry":
        """Keep some of the rows."""
        weights = None if self.weights is None else self.weights[rows]
        return _Geometry(
            self.direction, self.tails.take(rows), weights, *(a[rows] for a in self[3:])
        )


def invert(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's inverse, and whether it is safely positive definite."""
    values, vectors = eigh(frozen(matrix))
    definite = values[0] > 256 * epsilon(matrix) * namespace(values).maximum(values[-1], 1)
    inverse = dot(vectors / where(definite, values, 1), vectors.T)
    # The second term is zero, and carries the derivative that `eigh` loses at tied eigenvalues.
    return inverse - dot(dot(inverse, matrix - frozen(matrix)), inverse), definite


def inverse_lengths(matrix: Matrix, weights: Array | None) -> Array:
    """Return 1/‖x‖, in units of its mean. A row on the centre counts for nothing."""
    lengths = matrix.lengths()
    present = lengths > 0 if weights is None else (lengths > 0) & (weights > 0)
    inverses = where(present, ratio(frozen(where(present, lengths, np.inf).min()), lengths), 0)
    return ratio(inverses, frozen(weighted_mean(inverses, weights)))


def _centre_moments(rows: _Geometry, closeness: Array) -> Array:
    """Return H, C, mean(ug′) and S, where u is a row's unit vector."""
    _, _, weights, c, z2, inverses, alpha, beta = rows
    xp, identity = namespace(c), namespace(c).eye(len(rows.direction), dtype=c.dtype)
    gain, inward, outward = (
        2 * z2 * inverses * closeness,
        (z2 - 1) * c * inverses,
        (z2 + 1) * inverses,
    )
    near, present = c * closeness, (closeness > 0).astype(c.dtype)
    crowding, slope, cross, signs = rows.moments(
        (c * near, near, near, closeness),
        (
            gain * alpha * inward,
            gain * (alpha * outward - 1),
            gain * (1 - beta * inward),
            -gain * beta * outward,
        ),
        (c * alpha, -c * beta, alpha, -beta),
        (c * c, c, c, present),
    )
    hessian = weighted_mean(closeness, weights) * identity - crowding
    return xp.stack([hessian, slope + weighted_mean(gain * c, weights) * identity, cross, signs])


def correction_sample(matrix: Matrix, weights: Array | None) -> np.ndarray | None:
    """On a very long host table, pick enough rows for the centre's terms and φ's variance."""
    n, p = matrix.shape
    enough = max(_CENTRE_ROWS, 256 * p)
    if n <= 4 * enough or is_jax(matrix):
        return None
    sample = sample_positions(n, enough)
    fair = weights is None or (weights[sample].mean() > 0.9 and (weights**2).mean() < 4)
    return sample if fair else None


def _in_blocks(rows: _Geometry, closeness: Array) -> Array:
    """Take those moments on the host, a block at a time, and on a very long table from a sample."""
    n, p = rows.tails.shape
    sample = correction_sample(rows.tails, rows.weights)
    chosen = np.arange(n) if sample is None else sample
    moments = mass = 0
    for block in np.array_split(chosen, -(-len(chosen) // max(_BLOCK_ROWS, 4 * p))):
        moments = moments + _centre_moments(rows.take(block), closeness[block]) * len(block)
        mass += len(block) if rows.weights is None else rows.weights[block].sum()
    return ratio(moments, np.asarray(mass, closeness.dtype))


def _centre_terms(rows: _Geometry, closeness: Array) -> tuple[Array, Array]:
    """Return what an estimated spatial median adds to mean(gg′), and H⁻¹.

    With u a row's unit vector, the median's influence is H⁻¹u, for H = mean((I − uu′)/‖x‖). So a
    row's score becomes g + CH⁻¹u, where C is the mean score's derivative in the centre.
    """
    whole = is_jax(closeness) or len(closeness) <= _BLOCK_ROWS
    hessian, slope, cross, signs = (_centre_moments if whole else _in_blocks)(rows, closeness)
    inverse, definite = invert(hessian)
    inverse = where(definite, inverse, 0)  # on a line, the median's error is not estimated
    response = dot(slope, inverse)
    mixed = dot(response, cross)
    return mixed + mixed.T + dot(dot(response, signs), response.T), inverse


def _relative_lengths(matrix: Matrix, solution: Solution) -> Array:
    """Return z. Beyond 1/ε a row's distance no longer matters, and at the origin all are there."""
    sizes, factors = matrix.split_lengths()
    xp, far = namespace(factors), 1 / epsilon(factors)
    scale = where(solution.identified, solution.scale, 1)
    unit = magnitude(scale[None])
    sizes = where(solution.identified, xp.minimum(sizes / unit, 2 * far), 2 * far)
    return xp.minimum(frozen(sizes) * factors / (scale / unit), far)


def sandwich(
    matrix: Matrix,
    weights: Array | None,
    count: Array,
    solution: Solution,
    cosines: Array,
    closeness: Array | None,
) -> Sandwich:
    """Return the sandwich's parts. The weights have mean one, and stand for `count` rows.

    Given the `inverse_lengths` as `closeness`, count the centre as an estimated spatial median.
    """
    direction, signs = solution.direction, matrix.normalised()
    xp, tails = namespace(direction), signs.without(direction[None], cosines[:, None])
    z, sines = _relative_lengths(matrix, solution), tails.lengths() ** 2
    z2, gap = z * z, (1 - z) * (1 + z)
    distances = root(gap**2 + 4 * z2 * sines)
    touching = distances < 2 * (touching_radius(direction) + 4 * (matrix.loss - 1) * epsilon(z))
    inverses = ratio(1, where(touching, 0, distances))
    alpha, beta = (gap + 2 * z2 * sines) * inverses, 2 * z2 * cosines * inverses

    rows = _Geometry(direction, tails, weights, cosines, z2, inverses, alpha, beta)

    share = weighted_mean(touching.astype(z.dtype), weights)
    del z, gap, distances  # a long table's vectors add up

    twist, skew = beta * (1 - 2 * alpha * inverses), -alpha * beta
    bending, noise = rows.moments(
        (-alpha - 2 * beta**2 * sines * inverses, twist, twist, 2 * (z2 + beta**2) * inverses),
        (alpha**2, skew, skew, beta**2),
    )
    across = xp.eye(len(direction), dtype=z2.dtype) - xp.outer(direction, direction)
    bread = weighted_mean((1 + z2) * inverses, weights) * across - bending
    del twist, skew, sines
    if closeness is None:
        return Sandwich(bread, noise / count, share, None)

    extra, centre_inverse = _centre_terms(rows, closeness)
    return Sandwich(bread, (noise + extra) / count, share, centre_inverse)
