"""Several components, each fitted to what the earlier ones leave."""

from typing import Any, NamedTuple

import numpy as np

from jspca._arrays import progress
from jspca._arrays.control import repeat, when
from jspca._arrays.inputs import as_counts, mean_one
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import (
    epsilon,
    inner,
    norm,
    normalise,
    orientation,
    project_out,
    ratio,
    root,
    scramble,
    where,
)
from jspca._arrays.runtime import Array, frozen, is_jax, namespace
from jspca._arrays.sums import total, weighted_mean
from jspca._core.dispatch import leading_component
from jspca._core.solution import Solution
from jspca._solver.stopping import Stopping


class Centred(NamedTuple):
    """A table's standardised rows, and how much of them can be rounding error."""

    rows: Matrix
    row_noise: Array  # (n,), from arithmetic on each row
    column_noise: Array  # (p,), from storing values as far from zero as the centre

    def clean(self, rest: Matrix, basis: Array) -> Matrix:
        """Clear rows that deflation left as rounding error, which a fit would take seriously."""
        left = root(1 - inner(basis.T, basis.T))
        return rest.cleared(rest.lengths() <= self.row_noise + norm(self.column_noise * left))

    def clean_scores(self, scores: Array, basis: Array) -> Array:
        """Set the rounding error among scores (k, n) to zero."""
        noise = self.row_noise + norm(self.column_noise * basis)[:, None]
        return where(abs(scores) <= noise, 0, scores)


def standardise(table: Matrix, centre: Array, scales: Array, noise: Array | None = None) -> Centred:
    """Centre and scale a table. `noise` is a fit's `column_noise`, for rows that are new to it."""
    rows, xp, eps = table.standardised(centre, scales), namespace(centre), epsilon(centre)
    lengths = frozen(rows.lengths())
    if noise is None:
        noise = frozen(4 * eps * abs(centre / scales))

        def where_it_varies() -> Array:
            """A column whose cells all equal the centre is exactly zero, and so has no error."""
            mix = frozen(rows.normalised().sum(scramble(len(lengths), lengths)))
            return where(mix == 0, 0, noise)

        matters = noise.max() > eps**0.75 * where(lengths > 0, lengths, np.inf).min()
        noise = when(matters, where_it_varies, noise)
    # An overflow must not pass for rounding.
    return Centred(rows, where(xp.isfinite(lengths), 128 * eps * lengths, -np.inf), noise)


class Deflation(NamedTuple):
    """Components, with the fits behind them. The first five fields have a row a component."""

    components: Array
    fits: Solution
    sign_eigenvalues: Array
    sign_axes: Array
    scores: Array
    distances: Array  # of each row from the components' span
    leverages: Array  # the share of that distance by which one copy of a row has drawn them closer


def _leverages(lengths: Array, scores: Array, scale: Array, counts: Array | None) -> Array:
    """A component is a regression of the rows on their scores, with weights 1/(‖x − v‖‖x + v‖)."""
    xp = namespace(lengths)
    size = xp.maximum(lengths, scale)
    length, score, reach = ratio(lengths, size), ratio(scores, size), ratio(scale, size)
    pulls = score**2 / xp.sqrt(
        xp.maximum((length**2 + reach**2) ** 2 - 4 * (score * reach) ** 2, 0.01)
    )
    return ratio(pulls, total(pulls, counts))


def _next_axis(direction: Array, basis: Array) -> Array:
    """Orthonormalise a direction. Past the data's rank, take the least used coordinate axis."""
    positions = namespace(basis).arange(len(direction), dtype="int32")
    least_used = positions == inner(basis.T, basis.T).argmin().astype("int32")
    axis, spare = project_out(direction, basis), project_out(least_used.astype(basis.dtype), basis)
    axis = normalise(where(inner(axis, axis) < 0.25, spare, axis))
    return axis * orientation(axis)


def deflate(
    centred: Centred, weights: Array | None, count: int, method: str, stopping: Stopping
) -> Deflation:
    """Fit `count` components, one after another."""
    xp, p = namespace(centred.row_noise), centred.rows.shape[1]
    slots = xp.arange(count, dtype="int32")[:, None]
    counts = as_counts(weights)

    def component(number: Array, state: tuple[Matrix, Array, Array]) -> tuple[Any, Any]:
        rest, basis, leverages = state
        progress.begin("component {} of {}", number + 1, count)
        fit, pair = leading_component(rest, weights, method, stopping)
        value, lengths = pair.value, rest.lengths()
        if is_jax(value):  # the Rayleigh quotient is stationary, so it carries φ's derivative
            quotient = weighted_mean(
                ratio(rest.times(pair.vector), lengths) ** 2, mean_one(weights)
            )
            value = value + (quotient - frozen(quotient))
        axis = _next_axis(fit.direction, basis)
        scores, basis = rest.times(axis), where(slots == number, axis, basis)
        leverages = leverages + _leverages(lengths, scores, fit.scale, counts)
        rest = centred.clean(rest.without(axis[None], scores[:, None]), frozen(basis))
        scores = centred.clean_scores(scores[None], frozen(axis[None]))[0]
        return (rest, basis, leverages), (fit, value, pair.vector, scores)

    rows = centred.rows
    start = rows, xp.zeros((count, p), rows.dtype), xp.zeros_like(centred.row_noise)
    (rest, components, leverages), (fits, values, axes, scores) = repeat(count, component, start)
    return Deflation(components, fits, values, axes, scores, rest.lengths(), leverages)
