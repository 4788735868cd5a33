"""The Hessian and the scores' covariance at a fit, from two Gram matrices.

The notation is that of `_solver.polar`. A row's unit vector is cd + t, with a tail t across the
direction d, and ‖t‖ = s. With α = (1 + z²(s² − c²))/Δ and β = 2z²c/Δ, a row's

- score over 2‖v‖ is the unit vector αd − βt;
- Hessian over 2 is ((1 + z²)(I − dd′) − 2(z² + β²)tt′)/Δ + β(2α/Δ − 1)(dt′ + td′)
  + (α + 2β²s²/Δ)dd′.

At the origin both have limits along the direction, as z grows.
"""

from typing import NamedTuple

from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import (
    epsilon,
    magnitude,
    ratio,
    root,
    touching_radius,
    weighted_mean,
    where,
)
from jspca._arrays.runtime import Array, frozen, namespace
from jspca._core.solution import Solution


class Sandwich(NamedTuple):
    """The parts of M⁻¹ mean(gg′) M⁻¹/n, from the rows that do not touch ±v."""

    bread: Array  # M/2
    meat: Array  # mean(gg′)/(4‖v‖²n)
    share: Array  # of the rows that do


def _relative_lengths(matrix: Matrix, solution: Solution) -> Array:
    """Return z. Beyond 1/ε a row's distance no longer matters, and at the origin all are there."""
    sizes, factors = matrix.split_lengths()
    xp, far = namespace(factors), 1 / epsilon(factors)
    scale = where(solution.identified, solution.scale, 1)
    unit = magnitude(scale[None])
    sizes = where(solution.identified, xp.minimum(sizes / unit, 2 * far), 2 * far)
    return xp.minimum(frozen(sizes) * factors / (scale / unit), far)


def sandwich(
    matrix: Matrix, weights: Array | None, count: Array, solution: Solution, cosines: Array
) -> Sandwich:
    """Return the sandwich's parts. The weights have mean one, and stand for `count` rows."""
    direction, signs = solution.direction, matrix.normalised()
    xp, tails = namespace(direction), signs.without(direction[None], cosines[:, None])
    z, sines = _relative_lengths(matrix, solution), tails.lengths() ** 2
    z2, gap = z * z, (1 - z) * (1 + z)
    distances = root(gap**2 + 4 * z2 * sines)
    touching = distances < 2 * (touching_radius(direction) + 4 * (matrix.loss - 1) * epsilon(z))
    inverses = ratio(1, where(touching, 0, distances))
    alpha, beta = (gap + 2 * z2 * sines) * inverses, 2 * z2 * cosines * inverses

    def weighted(values: Array) -> Array:
        return values if weights is None else values * weights

    along = xp.outer(direction, direction)
    across = xp.eye(len(direction), dtype=z.dtype) - along
    bending, noise = tails.grams(
        [weighted((z2 + beta**2) * inverses), weighted(beta**2)], rough=True
    )
    mixed = tails.sum(weighted(xp.stack([beta * (2 * alpha * inverses - 1), -alpha * beta])))

    def join(lengthwise: Array, mixed: Array, rest: Array) -> Array:
        corner = xp.outer(direction, mixed / len(z))
        return weighted_mean(lengthwise, weights) * along + corner + corner.T + rest

    stiffness = weighted_mean((1 + z2) * inverses, weights)
    bread = join(alpha + 2 * beta**2 * sines * inverses, mixed[0], stiffness * across - 2 * bending)
    meat = join(alpha**2, mixed[1], noise) / count
    return Sandwich(bread, meat, weighted_mean(touching.astype(z.dtype), weights))
