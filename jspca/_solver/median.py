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
    scramble,
    where,
    wide_radius,
)
from jspca._arrays.quantiles import median
from jspca._arrays.runtime import Array, is_jax, namespace
from jspca._arrays.status import Status
from jspca._solver import pilot
from jspca._solver.descent import Probe, Problem, descend
from jspca._solver.rows import Rows, prepare
from jspca._solver.stopping import Stopping

_START_CELLS = 2**18  # a larger table's start comes from a sample
_LEAST_ROWS = 256
_ROUNDS = 9
_GLANCE = 54  # rows behind a quick start: two groups of 3³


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


def _remedian(values: Array) -> Array:
    """Take medians of three along the first axis, until two values are left. Return their mean."""
    xp = namespace(values)
    while len(values) > 2:
        a, b, c = values.reshape(3, -1, *values.shape[1:])
        values = xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), c))
    return values[0] / 2 + values[1] / 2


def _glance(table: Matrix, scales: Array) -> tuple[Array, Array]:
    """Guess a centre and a spread from a few rows, whatever their weights.

    In JAX an exact median costs more than the whole descent.
    """
    rows = table.take(pilot.sample_positions(table.shape[0], _GLANCE))
    start = _remedian(rows.dense())
    return start, _remedian(rows.standardised(start, 2 * scales).lengths())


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
        nearest_point=xp.zeros_like(point),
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
        nearest = first_minimum(distances)
        row = table.operator.row(nearest) * (1 / table.unit)
        return found._replace(
            nearest=nearest,
            nearest_point=normalise(row) * drawn_in(norm(row)),
            nearest_distance=distances.min(),
        )

    def probe(point: Array, find_nearest: Array, wide: Array) -> Probe:
        size = xp.sqrt(inner(point, point))
        axis = point * ratio(1, size)

        def quick() -> tuple[Probe, Array]:
            means, error = table.add_up(functools.partial(quick_pass, size, axis))
            found = _interpret(point, size, means, 0 * size)
            doubtful = error > xp.maximum(found.residual / 8, tol / 2)
            return found._replace(residual=found.residual + error), doubtful

        return unless(find_nearest, quick, lambda: exact_probe(point, size, axis, wide))

    sample = pilot.draw(table)
    correction = sample and pilot.median_correction(sample, spread * table.unit)
    return Problem(probe, xp.add, lambda old, new: new.value - old.value, correction)


class _Round(NamedTuple):
    """Where a search ended."""

    location: Location
    again: Array  # whether its start was too poor to leave every digit
    number: Array


def _far_off(rows: Rows, spread: Array, point: Array) -> Array:
    """Say whether the rows may cluster around a point far more tightly than around the start."""
    size = namespace(point).sqrt(inner(point, point))
    beside = abs(rows.lengths * (1 / spread) - size) < size / 8
    return (size > 4) | (rows.mean(beside.astype(point.dtype)) > 0.4)


def _poor_guess(rows: Rows, spread: Array) -> Array:
    """Say whether a guessed spread was far out, or the rows lie on a line, where ties can occur."""
    lengths, dtype = rows.lengths, spread.dtype
    within = [rows.mean((lengths < factor * spread).astype(dtype)) for factor in (1 / 8, 8)]
    cosines = rows.cosines(normalise(rows.combine(scramble(rows.count, lengths))))
    aside = rows.mean((lengths > 0).astype(dtype) - cosines * cosines)
    return ~((within[0] < 0.5) & (within[1] > 0.5) & (aside > 256 * epsilon(spread)))


def _search(
    table: Matrix,
    weights: Array | None,
    scales: Array,
    stopping: Stopping,
    start: Array,
    guess: Array,
) -> tuple[Location, Array]:
    """Descend from a start, and say whether to do so again. A guess at the spread may be zero."""
    xp, guessed = namespace(start), guess > 0
    rows = prepare(table.standardised(start, 2 * scales), weights)  # halves cannot overflow
    spread = when(~guessed, lambda: median(rows.lengths, rows.non_zero()), guess / rows.unit)
    spread = where(xp.isfinite(spread) & (spread > 0), spread, 1)
    poor = guessed & _poor_guess(rows, spread) if is_jax(guess) else np.False_
    last, _, status, _ = descend(
        _problem(rows, spread, stopping.tol), 0 * start, stopping, rows.finite & ~poor
    )
    # One more Weiszfeld step is a mean of the rows. It puts the centre in their affine span to
    # rounding, so that centring cannot raise their rank.
    point = last.point + last.weiszfeld_step
    again = poor | (guessed & (status != 0)) | _far_off(rows, spread, point)
    spread = spread * rows.unit
    centre = when(
        last.on_row, lambda: table.row(last.nearest), start + 2 * (spread * point) * scales
    )
    status = where(rows.finite, status, np.int32(Status.NONFINITE_INPUT))
    return Location(centre, spread, status), again & (stopping.max_iter >= 0)


def locate(table: Matrix, weights: Array | None, scales: Array, stopping: Stopping) -> Location:
    """Return the spatial median of table/scales, in the table's units. Weights have mean one.

    JAX first tries a quick guess. The next start is the coordinate median, and any later one is
    the last answer.
    """
    xp, compiled = namespace(scales), is_jax(table)

    def search(last: _Round) -> _Round:
        centre, spread, _ = last.location
        # Under vmap, finished replicates still run this body, and must not ask for costly work.
        start = when(last.again & (last.number == 1), lambda: rough_centre(table, weights), centre)
        guess = where(last.again & (last.number > 0), 0, spread)
        limits = stopping.unless((~last.again).astype(np.int32))
        found, again = _search(table, weights, scales, limits, start, guess)
        return _Round(found, again, last.number + 1)

    start, spread = _glance(table, scales) if compiled else (0 * scales, 0 * scales[0])
    first = _Round(
        Location(start, spread, xp.int32(0)), xp.bool_(True), (~(spread > 0)).astype(np.int32)
    )
    return iterate(lambda last: last.again & (last.number < _ROUNDS), search, first)[0].location
