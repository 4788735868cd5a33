"""Choose the rows to refit, from a start that outliers cannot turn.

Trimming by distance to a first fit fails once that fit has turned towards the outliers. So the
first subset is chosen by Stahel and Donoho's outlyingness, as in ROBPCA, and no fit has a say
in it. The search runs on a sample of fixed size.
"""

from typing import NamedTuple

import numpy as np

from jspca._arrays import progress
from jspca._arrays.control import repeat, when
from jspca._arrays.inputs import as_counts
from jspca._arrays.matrices.interfaces import Table, combinations, products
from jspca._arrays.numerics import epsilon, norm, normalise, ratio, scramble, where
from jspca._arrays.quantiles import rows_at_levels
from jspca._arrays.rounding import wide_radius
from jspca._arrays.runtime import Array, frozen, namespace
from jspca._arrays.status import first_failure
from jspca._arrays.sums import total
from jspca._estimator.outliers import LEVELS, concentrated_cutoff, shortest_half
from jspca._estimator.standardise import mad
from jspca._estimator.subspace import Given, Plan, Subspace, fit_subspace
from jspca._solver.stopping import stopping_rule

_SAMPLE = len(LEVELS)
_DIRECTIONS = 25  # at a time, so that very wide data needs little memory
_BATCHES = 10
_KEPT = 2.576  # the normal 99.5% point; trimming more would lock in the start's error
_FITS = 3  # to the whole sample, to its least outlying half, and to the rows close to that


def _outlyingness(rows: Table, components: Array) -> Array:
    """Return each row's worst standardised position along the components and between rows."""
    xp, positions = namespace(components), np.arange(_SAMPLE, dtype=np.int32)
    shuffled = np.argsort(scramble(_SAMPLE, np.zeros(()))).astype(np.int32)
    pairs = xp.asarray(shuffled.reshape(_BATCHES, 2, _DIRECTIONS, 1))

    def along(directions: Array) -> Array:
        values = products(rows, normalise(directions).T).T
        middle, spread = shortest_half(values)
        return ratio(abs(values - middle[:, None]), spread[:, None]).max(axis=0)

    def batch(number: Array, worst: Array) -> tuple[Array, None]:
        ends = (pairs[number] == positions).astype(rows.dtype)
        return xp.maximum(worst, along(combinations(rows, ends[0] - ends[1]))), None

    return repeat(_BATCHES, batch, along(components))[0]


class _Search(NamedTuple):
    """The last fit to the sample, and the rows that the next is to use."""

    kept: Array
    subspace: Subspace
    cutoff: Array  # for distances from that fit
    inflation: Array  # by which the sample's own distances fall short of a new row's
    status: Array  # the first failure so far


def _search(plan: Plan, sample: Given, count: Array, start: _Search) -> _Search:
    """Concentrate a sample that stands for `count` rows."""
    xp, k = namespace(count), plan.n_components
    half = xp.minimum((1 + (k + 1) / count) / 2 * _SAMPLE, _SAMPLE - 1).astype(np.int32)

    def refit(number: Array, last: _Search) -> tuple[_Search, None]:
        fitted = fit_subspace(plan, sample._replace(weights=last.kept))
        held_out = fitted.held_out(_SAMPLE / count)  # a row that is drawn several times goes as one
        cutoff = concentrated_cutoff(held_out, None, _KEPT)[0]

        def least_outlying() -> Array:
            outlyingness = _outlyingness(fitted.rows, fitted.subspace.components)
            return outlyingness <= xp.sort(outlyingness)[half] * (1 + wide_radius(count))

        # A half's last component is noisy, and may point at the outliers, which then lie within
        # the subspace. So rows far out along it are left out here too, though not at the end.
        _, scores, distances = fitted.position
        within = norm(ratio(scores.T, mad(scores, last.kept)))
        close = ~(held_out > cutoff) & ~(within > concentrated_cutoff(within, None, _KEPT)[0])
        kept = when(number == 0, least_outlying, where(close.any(), close, last.kept > 0))
        inflation = xp.maximum(ratio(total(held_out, last.kept), total(distances, last.kept)), 1)
        status = where(last.status == 0, first_failure(fitted.statuses), last.status)
        return _Search(kept.astype(count.dtype), fitted.subspace, cutoff, inflation, status), None

    return repeat(_FITS, refit, start)[0]


def choose_rows(plan: Plan, given: Given) -> tuple[Array, Array, Array]:
    """Mark the rows that lie close to the bulk's subspace.

    Also return the counts of the rows that had a say, and the first failure of any fit on the way.
    """
    given = frozen(given)
    standard, _, status = given.standardise(plan)
    progress.begin("choosing the rows to keep")
    rows, xp, (n, p) = standard.rows(given.table), namespace(standard.scales), given.table.shape
    counts = as_counts(xp.ones(n, rows.dtype) if given.weights is None else given.weights)
    slant = normalise(scramble(p, counts))
    lengths, tilts = rows.per_row(lambda block: (block.lengths(), block.times(slant)))

    # If most rows are one point, they fill any half and have no direction. The others decide it.
    at_centre = lengths == 0
    tied = total(at_centre.astype(rows.dtype), counts) / total(counts, None)
    aside = at_centre & (tied >= 0.5) & ~(at_centre | (counts == 0)).all()
    counts = where(aside, 0, counts)

    # Quantiles of length ignore the rows' order and any rotation, and a weight acts as so many
    # copies. A small table's rows appear several times each. A tilt separates equal lengths.
    positions = rows_at_levels(lengths + tilts * epsilon(tilts) ** (1 / 3), counts, LEVELS)
    stopping = stopping_rule("accelerated", rows.dtype, None, None)
    sample = given._replace(table=given.table.take(positions), stopping=stopping)
    count = xp.minimum(counts.sum(), _SAMPLE)
    axes = xp.zeros((plan.n_components, p), rows.dtype)
    blank = Subspace(standard, axes, axes[:, 0])
    start = _Search(xp.ones(_SAMPLE, rows.dtype), blank, 0 * count, 0 * count, status)
    found = _search(plan._replace(method="accelerated"), sample, count, start)

    distances = found.subspace.measure(given.table).distances
    cutoff = when(
        counts.sum() > _SAMPLE,  # the sample then misses some rows, and must not set their limit
        lambda: concentrated_cutoff(distances, counts, _KEPT)[0] * found.inflation,
        found.cutoff,
    )
    return aside | ~(distances > cutoff), counts, found.status
