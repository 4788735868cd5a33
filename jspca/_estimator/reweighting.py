"""Choose the rows to refit, from a start that outliers cannot turn.

Trimming by distance to a first fit fails once that fit has turned towards the outliers. So the
first subset is chosen by Stahel and Donoho's outlyingness, as in ROBPCA, and no fit has a say
in it. The search runs on a sample of fixed size.
"""

from typing import Any

import numpy as np

from jspca._arrays import progress
from jspca._arrays.control import repeat, when
from jspca._arrays.inputs import as_counts
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import epsilon, norm, normalise, ratio, scramble, where
from jspca._arrays.quantiles import rows_at_levels
from jspca._arrays.runtime import Array, frozen, namespace
from jspca._arrays.sums import total
from jspca._estimator.outliers import concentrated_cutoff, shortest_half
from jspca._estimator.standardise import mad
from jspca._estimator.subspace import Given, Plan, Subspace, centre_and_scale, fit_subspace
from jspca._solver.stopping import stopping_rule

_SAMPLE = 500
_DIRECTIONS = 25  # at a time, so that very wide data needs little memory
_BATCHES = 10
_KEPT = 2.576  # the normal 99.5% point; trimming more would lock in the start's error
_FITS = 3  # to the whole sample, to its least outlying half, and to the rows close to that


def _draw_sample(rows: Matrix, weights: Array) -> Array:
    """Take the rows at evenly spaced quantiles of their length.

    That ignores the rows' order and any rotation, and a weight acts as so many copies. A small
    table's rows appear several times each. A slight tilt separates rows of equal length.
    """
    lengths = rows.lengths()
    tilt = rows.times(normalise(scramble(rows.shape[1], lengths))) * epsilon(lengths) ** (1 / 3)
    return rows_at_levels(lengths + tilt, weights, (np.arange(_SAMPLE) + 0.503) / _SAMPLE)


def _outlyingness(rows: Matrix, components: Array) -> Array:
    """Return each row's worst standardised position along the components and between rows."""
    xp, positions = namespace(components), np.arange(_SAMPLE, dtype=np.int32)
    shuffled = np.argsort(scramble(_SAMPLE, np.zeros(()))).astype(np.int32)
    pairs = xp.asarray(shuffled.reshape(_BATCHES, 2, _DIRECTIONS, 1))

    def along(directions: Array) -> Array:
        values = rows.times(normalise(directions).T).T
        middle, spread = shortest_half(values)
        return ratio(abs(values - middle[:, None]), spread[:, None]).max(axis=0)

    def batch(number: Array, worst: Array) -> tuple[Array, None]:
        ends = (pairs[number] == positions).astype(rows.dtype)
        return xp.maximum(worst, along(rows.sum(ends[0] - ends[1]))), None

    return repeat(_BATCHES, batch, along(components))[0]


def _search(plan: Plan, sample: Given, count: Array) -> tuple[Subspace, Array]:
    """Concentrate a sample that stands for `count` rows. Return its subspace and cut-off."""
    table, xp, k = sample.table, namespace(count), plan.n_components
    half = xp.minimum((1 + (k + 1) / count) / 2 * _SAMPLE, _SAMPLE - 1).astype(np.int32)

    def refit(number: Array, state: tuple[Array, Subspace, Array]) -> tuple[Any, None]:
        fitted = fit_subspace(plan, sample._replace(weights=state[0]))
        distances = fitted.deflation.distances
        # A row that appears several times in the sample is left out as one.
        inflation = ratio(fitted.held_out - distances, fitted.held_out) * (_SAMPLE / count)
        held_out = distances / (1 - xp.minimum(inflation, 0.5))
        cutoff = concentrated_cutoff(held_out, _KEPT)[0]

        def least_outlying() -> Array:
            outlyingness = _outlyingness(fitted.centred.rows, fitted.subspace.components)
            return outlyingness <= xp.sort(outlyingness)[half] * (1 + epsilon(count) ** 0.5)

        # A half's last component is noisy, and may point at the outliers, which then lie within
        # the subspace. So rows far out along it are left out here too, though not at the end.
        scores = fitted.deflation.scores
        within = norm(ratio(scores.T, mad(scores, state[0])))
        close = ~(held_out > cutoff) & ~(within > concentrated_cutoff(within, _KEPT)[0])
        kept = when(number == 0, least_outlying, where(close.any(), close, state[0] > 0))
        return (kept.astype(table.dtype), fitted.subspace, cutoff), None

    zeros = xp.zeros(table.shape[1], table.dtype)
    blank = Subspace(zeros, zeros, xp.zeros((k, len(zeros)), table.dtype), zeros)
    return repeat(_FITS, refit, (xp.ones(_SAMPLE, table.dtype), blank, 0 * count))[0][1:]


def choose_rows(plan: Plan, given: Given) -> tuple[Array, Array]:
    """Mark the rows that lie close to the bulk's subspace. Also return the sample's positions."""
    given = frozen(given)
    centre, scales, _, _ = centre_and_scale(plan, given)
    progress.begin("choosing the rows to keep")
    rows, xp = given.table.standardised(centre, scales), namespace(centre)
    counts = as_counts(
        xp.ones(rows.shape[0], rows.dtype) if given.weights is None else given.weights
    )

    # If most rows are one point, they fill any half and have no direction. The others decide it.
    at_centre = rows.lengths() == 0
    tied = total(at_centre.astype(rows.dtype), counts) / total(counts, None)
    aside = at_centre & (tied >= 0.5) & ~(at_centre | (counts == 0)).all()
    counts = where(aside, 0, counts)

    positions = _draw_sample(rows, counts)
    stopping = stopping_rule("accelerated", rows.dtype, None, None)
    sample = Given(given.table.take(positions), None, given.centre, stopping, None)
    count = xp.minimum(counts.sum(), _SAMPLE)
    subspace, cutoff = _search(plan._replace(method="accelerated"), sample, count)
    return aside | ~(subspace.measure(given.table)[1] > cutoff), positions
