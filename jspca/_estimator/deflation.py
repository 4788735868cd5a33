"""Several components, each fitted to what the earlier ones leave."""

from typing import NamedTuple

from jspca._arrays import progress
from jspca._arrays.control import repeat
from jspca._arrays.inputs import mean_one
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import (
    epsilon,
    inner,
    norm,
    normalise,
    orientation,
    project_out,
    ratio,
    weighted_mean,
    where,
)
from jspca._arrays.runtime import Array, frozen, is_jax, namespace
from jspca._core.dispatch import leading_component
from jspca._core.solution import Solution
from jspca._solver.stopping import Stopping


class Centred(NamedTuple):
    """A table's standardised rows."""

    rows: Matrix
    rounding: Array  # for each row, the size below which what is left of it is rounding error

    def clean(self, rest: Matrix) -> Matrix:
        """Clear rows that are only rounding error, whose direction a fit would take seriously."""
        return rest.cleared(rest.lengths() <= self.rounding)

    def clean_scores(self, scores: Array) -> Array:
        """Set the rounding error among scores (k, n) to zero."""
        return where(abs(scores) <= self.rounding, 0, scores)


def standardise(table: Matrix, centre: Array, scales: Array) -> Centred:
    """Centre and scale a table."""
    rows = table.standardised(centre, scales)
    eps = epsilon(centre)
    rounding = frozen(128 * eps * rows.lengths() + 8 * eps * norm(centre / scales))
    # An overflow must not pass for rounding.
    return Centred(rows, where(namespace(rounding).isfinite(rounding), rounding, -1))


class Deflation(NamedTuple):
    """Components, with the fits behind them. Each field but `distances` has a row a component."""

    components: Array
    fits: Solution
    sign_eigenvalues: Array
    sign_axes: Array
    scores: Array
    distances: Array  # of each row from the components' span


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
    xp, p = namespace(centred.rounding), centred.rows.shape[1]
    slots = xp.arange(count, dtype="int32")[:, None]

    def component(number: Array, state: tuple[Matrix, Array]) -> tuple[tuple[Matrix, Array], tuple]:
        rest, basis = state
        progress.begin("component {} of {}", number + 1, count)
        fit, pair = leading_component(rest, weights, method, stopping)
        value = pair.value
        if is_jax(value):  # the Rayleigh quotient is stationary, so it carries φ's derivative
            cosines = ratio(rest.times(pair.vector), rest.lengths())
            quotient = weighted_mean(cosines**2, mean_one(weights))
            value = value + (quotient - frozen(quotient))
        axis = _next_axis(fit.direction, basis)
        scores = rest.times(axis)
        rest = centred.clean(rest.without(axis[None], scores[:, None]))
        return (rest, where(slots == number, axis, basis)), (
            fit,
            value,
            pair.vector,
            centred.clean_scores(scores),
        )

    start = centred.clean(centred.rows), xp.zeros((count, p), centred.rows.dtype)
    (rest, components), (fits, values, axes, scores) = repeat(count, component, start)
    return Deflation(components, fits, values, axes, scores, rest.lengths())
