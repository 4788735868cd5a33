"""Derivatives of a fit, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jspca._arrays.inputs import mean_one
from jspca._arrays.numerics import (
    dot,
    epsilon,
    inner,
    norm,
    normalise,
    ratio,
    touching_radius,
    weighted_mean,
    where,
)
from jspca._core.solution import Solution
from jspca._paper import objective as paper_f

Data = tuple[Array, Array | None]  # the rows and their raw weights


def root_tangent(
    equation: Callable[[Array, Data], Array], root: Array, data: Data, tangents: Data
) -> Array:
    """Return how a root of `equation` moves with the data.

    The equation's Jacobian in the root must be symmetric and positive definite. Conjugate
    gradients invert it without a p × p matrix, and JAX can transpose them for reverse mode.
    """
    _, push = jax.jvp(lambda data: equation(root, data), (data,), (tangents,))
    eps = epsilon(root)

    def jacobian(vector: Array) -> Array:
        # The ridge keeps the answer finite at tied leading eigenvalues.
        return jax.jvp(lambda y: equation(y, data), (root,), (vector,))[1] + eps * vector

    def invert(apply: Callable[[Array], Array], right: Array) -> Array:
        size = paper_f.size_of(right)
        with jax.numpy_dtype_promotion("standard"):
            limits: Any = {"tol": np.asarray(4 * eps, root.dtype), "atol": np.zeros((), root.dtype)}
            return cg(apply, right / size, maxiter=10 * len(root) + 20, **limits)[0] * size

    return -lax.custom_linear_solve(jacobian, push, invert, symmetric=True)


def anchors(
    point: Array, rows: Array, axis: Array, touching: Array, weights: Array | None
) -> tuple[Array, Array]:
    """Say whether a minimiser moves as a fixed mix of rows, and return that mix.

    It does on a data point. It also does when all rows lie on a line along `axis`: a minimiser
    between two of them is not unique, and keeps its place between them.
    """
    weights = jnp.ones_like(rows[:, 0]) if weights is None else weights
    present, offsets = weights > 0, rows / 2 - point / 2

    def mix(marked: Array) -> Array:
        return ratio(where(marked, weights, 0), jnp.sum(where(marked, weights, 0)))

    along = dot(offsets, axis)
    aside = norm(offsets - along[:, None] * axis)
    on_line = jnp.all(~present | (aside <= 64 * epsilon(rows) * (jnp.abs(along) + norm(point))))
    ahead, behind = (jnp.min(where(present & (a > 0), a, jnp.inf)) for a in (along, -along))
    share = where(jnp.isfinite(ahead + behind), ratio(behind, ahead + behind), 0)
    between = share * mix(along == ahead) + (1 - share) * mix(along == -behind)
    on_row = jnp.any(touching & present)
    return on_row | on_line, where(on_row, mix(touching), between)


def no_tangent(value: Array) -> Any:
    """Return the zero tangent of any array, integer or not."""
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)


def solution_tangent(solution: Solution, data: Data, tangents: Data) -> Solution:
    """Differentiate a fit in whichever of its three regimes it lies."""
    identified = solution.identified
    unit = paper_f.size_of(solution.v)
    x, weights = lax.stop_gradient(data)
    frozen = lax.stop_gradient(solution.v)
    touching = paper_f.pair_up(frozen, x).touching(touching_radius(x))
    facing = jnp.sign(dot(normalise(x), frozen * (1 / unit)))[:, None]
    anchored, mix = anchors(frozen, facing * x, normalise(frozen), touching, weights)

    def equation(y: Array, data: Data) -> Array:
        x, weights = data[0], mean_one(data[1])
        scores, _ = paper_f.half_scores(unit, y * unit, x, touching_radius(x))
        stationary = weighted_mean(scores, weights)
        pinned = y - dot(mix, facing * x) * (1 / unit)
        signs = normalise(x)
        image = weighted_mean(dot(signs, y)[:, None] * signs, weights)
        # Its roots are S's unit eigenvectors. Unlike `eigh`, it ignores ties in the tail.
        eigenvector = inner(y, image) * y - image
        return where(identified, where(anchored, pinned, stationary), eigenvector)

    def outputs(y: Array, data: Data) -> tuple[Array, ...]:
        v = where(identified, y * unit, 0)
        scale = where(identified, jnp.sqrt(inner(y, y)) * unit, 0)
        return v, normalise(y), scale, paper_f.objective(v, data[0], mean_one(data[1]))

    y = where(identified, solution.v * (1 / unit), solution.direction)
    moved = root_tangent(equation, y, data, tangents)
    _, (v, direction, scale, objective) = jax.jvp(outputs, (y, data), (moved, tangents))
    zero = Solution(*map(no_tangent, solution))
    return zero._replace(v=v, direction=direction, scale=scale, objective=objective)
