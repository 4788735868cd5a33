"""The spatial median, by the same descent and the same two products as the estimator."""

import functools
from typing import NamedTuple

import numpy as np

from jspca._arrays.control import iterate, unless, when
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import (
    epsilon,
    first_minimum,
    inner,
    norm,
    normalise,
    ratio,
    resolved,
    where,
    wide_radius,
)
from jspca._arrays.quantiles import median
from jspca._arrays.runtime import Array, namespace
from jspca._arrays.status import Status
from jspca._solver import pilot
from jspca._solver.descent import Probe, Problem, descend
from jspca._solver.rows import Rows, prepare
from jspca._solver.stopping import Stopping

_START_CELLS = 2**18  # a larger table's start comes from a sample
_LEAST_ROWS = 256
_ROUNDS = 8


class Location(NamedTuple):
    """A spatial median."""

    centre: Array
    spread: Array  # half the scaled rows' typical distance from it
    status: Array


def rough_centre(table: Matrix, weights: Array | None) -> Array:
    """Return the coordinate median.

    Where the spatial median is not unique the rows lie on a line, and this start is the middle
    of the tied stretch.
    """
    n, p = table.shape
    count = max(_START_CELLS // p, _LEAST_ROWS)
    if n > count and p > 1:
        table, weights = pilot.sample_rows(table, weights, count)
    start = table.per_column(median, weights)
    return where(namespace(start).isfinite(start), start, 0)  # the sample may have no weight


class _Means(NamedTuple):
    """What a pass averages over the rows that do not touch the point."""

    value: Array  # over the point's length
    stiffness: Array  # 1/distance
    pull: Array  # the row over its distance


def _means(
    rows: Rows, size: Array, lengths: Array, cosines: Array, distances: Array, inverses: Array
) -> _Means:
    value = rows.mean(ratio(size - 2 * lengths * cosines, distances + lengths))
    return _Means(value, rows.mean(inverses), rows.combine(inverses * lengths))


def _interpret(point: Array, size: Array, means: _Means, share: Array) -> Probe:
    """Turn a pass into a probe. Rows of total weight `share` lie on the point."""
    xp, gradient = namespace(point), means.stiffness * point - means.pull
    steepness = resolved(xp.sqrt(inner(gradient, gradient)))
    residual = xp.maximum(steepness - share, 0)
    gradient = gradient * ratio(residual, steepness)
    return Probe(
        point=point,
        value=size * means.value,
        gradient=gradient,
        residual=residual,
        curvature=xp.full_like(point, means.stiffness * (1 - 1 / len(point))),
        weiszfeld_step=-ratio(gradient, means.stiffness),
        on_row=share > 0,
        nearest=xp.int32(0),
        nearest_distance=xp.full_like(share, np.inf),
    )


def _problem(table: Rows, spread: Array, tol: Array) -> Problem:
    """Pose mean(‖y − m‖ − ‖y‖) for the rows y over their spread."""
    xp, eps = namespace(spread), epsilon(spread)

    def drawn_in(lengths: Array) -> Array:
        """A row beyond 1/ε spreads pulls by its direction alone, so it can be moved there."""
        return xp.minimum(lengths * (1 / spread), 1 / eps)

    def quick_pass(size: Array, axis: Array, rows: Rows) -> tuple[_Means, Array]:
        """Use the law of cosines, and bound the error that its cancellation can cause."""
        lengths, cosines = drawn_in(rows.lengths), rows.cosines(axis)
        reach = 2 * size * lengths
        distances = xp.sqrt((lengths - size) ** 2 + reach * xp.maximum(1 - cosines, 0))
        inverses = 1 / xp.maximum(distances, eps)
        close = distances < 2 * wide_radius(axis) * (1 + size)
        errors = where(close, 1 / eps, rows.precision * reach * inverses * inverses)
        return _means(rows, size, lengths, cosines, distances, inverses), rows.mean(errors)

    def exact_probe(point: Array, size: Array, axis: Array, wide: Array) -> Probe:
        lengths, cosines = drawn_in(table.lengths), table.cosines(axis)
        gaps = where(cosines > 0.5, table.squared_sines(axis, cosines) / (1 + cosines), 1 - cosines)
        distances = xp.sqrt((lengths - size) ** 2 + 2 * size * lengths * gaps)
        touching = distances <= table.contact_radius(point, wide) * (1 + size)
        inverses = ratio(1, where(touching, 0, distances))
        means = _means(table, size, lengths, cosines, distances, inverses)
        found = _interpret(point, size, means, table.mean(touching.astype(point.dtype)))
        if table.weights is not None:
            distances = where(table.weights > 0, distances, np.inf)
        return found._replace(nearest=first_minimum(distances), nearest_distance=distances.min())

    def probe(point: Array, find_nearest: Array, wide: Array) -> Probe:
        size = xp.sqrt(inner(point, point))
        axis = point * ratio(1, size)

        def quick() -> tuple[Probe, Array]:
            means, error = table.add_up(functools.partial(quick_pass, size, axis))
            found = _interpret(point, size, means, 0 * size)
            doubtful = error > xp.maximum(found.residual / 8, tol / 2)
            return found._replace(residual=found.residual + error), doubtful

        return unless(find_nearest, quick, lambda: exact_probe(point, size, axis, wide))

    def nearest_point(probe: Probe) -> Array:
        row = table.operator.row(probe.nearest) * (1 / table.unit)
        return normalise(row) * drawn_in(norm(row))

    sample = pilot.draw(table)
    correction = sample and pilot.median_correction(sample, spread * table.unit)
    return Problem(
        probe,
        xp.add,
        nearest_point,
        lambda old, new: new.value - old.value,
        correction,
    )


def _search(
    table: Matrix, weights: Array | None, scales: Array, stopping: Stopping, start: Array
) -> tuple[Location, Array]:
    """Descend from a start. Also say whether that start was too far off to leave every digit."""
    xp = namespace(start)
    rows = prepare(table.standardised(start, 2 * scales), weights)  # halves cannot overflow
    spread = median(rows.lengths, rows.non_zero())
    spread = where(xp.isfinite(spread) & (spread > 0), spread, 1)
    last, _, status, _ = descend(
        _problem(rows, spread, stopping.tol), 0 * start, stopping, rows.finite
    )
    # One more Weiszfeld step is a mean of the rows. It puts the centre in their affine span to
    # rounding, so that centring cannot raise their rank.
    point = last.point + last.weiszfeld_step
    spread = spread * rows.unit
    centre = when(
        last.on_row, lambda: table.row(last.nearest), start + 2 * (spread * point) * scales
    )
    status = where(rows.finite, status, np.int32(Status.NONFINITE_INPUT))
    # Half of the rows were a spread away, so after a much shorter move they still are.
    return Location(centre, spread, status), inner(point, point) > 0.9**2


def locate(table: Matrix, weights: Array | None, scales: Array, stopping: Stopping) -> Location:
    """Return the spatial median of table/scales, in the table's units. Weights have mean one."""

    def again(state: tuple[Location, Array, Array]) -> tuple[Location, Array, Array]:
        return *_search(table, weights, scales, stopping, state[0].centre), state[2] + 1

    start = rough_centre(table, weights)
    xp = namespace(start)
    first = Location(start, 0 * start[0], xp.int32(0)), xp.bool_(True), xp.int32(0)
    return iterate(lambda state: state[1] & (state[2] < _ROUNDS), again, first)[0][0]
