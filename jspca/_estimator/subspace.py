"""Fit an affine subspace under one set of weights, and measure any rows against it."""

from typing import NamedTuple

from jspca._arrays import progress
from jspca._arrays.inputs import as_counts, input_status
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import where
from jspca._arrays.runtime import Array, frozen, namespace, namespace_of
from jspca._estimator.deflation import Centred, Deflation, deflate, standardise
from jspca._estimator.standardise import column_scales, locate
from jspca._solver.stopping import Stopping


class Plan(NamedTuple):
    """The options that shape the computation."""

    n_components: int
    centre: str | None  # None if the centre is given as a vector
    scale: bool
    reweight: bool
    method: str
    stored_epsilon: float  # of the data as it was given, which may be float32


class Given(NamedTuple):
    """The checked arrays."""

    table: Matrix
    weights: Array | None
    centre: Array | None
    stopping: Stopping
    level: Array | None  # None for no inference


class Subspace(NamedTuple):
    """A fitted affine subspace."""

    centre: Array
    column_scales: Array
    components: Array
    column_noise: Array

    def project(self, table: Matrix) -> Array:
        """Return the rows' scores (n, k)."""
        return table.standardised(self.centre, self.column_scales).times(self.components.T)

    def measure(self, table: Matrix) -> tuple[Array, Array]:
        """Return the rows' scores (k, n) and distances, with rounding error set to zero."""
        centred = standardise(table, self.centre, self.column_scales, self.column_noise)
        scores = centred.rows.times(self.components.T)
        rest = centred.clean(centred.rows.without(self.components, scores), self.components)
        return centred.clean_scores(scores.T, self.components), rest.lengths()


class Fitted(NamedTuple):
    """A subspace, with what was learnt about the rows on the way to it."""

    subspace: Subspace
    zero_mad: Array
    centred: Centred
    deflation: Deflation
    held_out: Array  # each row's distance, to first order, from a fit made without it
    statuses: Array  # of the centre, then of each component


def centre_and_scale(plan: Plan, given: Given) -> tuple[Array, Array, Array, Array]:
    """Return the centre, the column scales, which MADs were zero, and the centre's status."""
    table, xp, p = given.table, namespace_of(given.table), given.table.shape[1]
    progress.begin("scaling the columns")
    unscaled = xp.ones(p, table.dtype), xp.zeros(p, bool)
    scales, zero_mad = (
        column_scales(table, given.weights, plan.stored_epsilon) if plan.scale else unscaled
    )
    progress.begin("finding the centre")
    centre, status = locate(table, given.weights, plan.centre or given.centre, scales)
    return centre, scales, zero_mad, status


def _held_out(plan: Plan, weights: Array | None, deflation: Deflation) -> Array:
    """A row draws the fit towards itself. On wide data that makes it look closer than a new row."""
    xp, leverages = namespace(deflation.leverages), deflation.leverages
    if plan.centre not in (None, "none"):
        counts = as_counts(weights)
        leverages = leverages + 1 / (len(leverages) if counts is None else counts.sum())
    leverages = leverages if weights is None else where(weights > 0, leverages, 0)
    return deflation.distances / (1 - xp.minimum(leverages, 0.5))


def fit_subspace(plan: Plan, given: Given) -> Fitted:
    """Scale, centre and deflate."""
    centre, scales, zero_mad, status = centre_and_scale(plan, given)
    centred = standardise(given.table, centre, scales)
    stopping = given.stopping.unless(input_status(given.weights))
    deflation = deflate(centred, given.weights, plan.n_components, plan.method, stopping)
    statuses = namespace(centre).concatenate([status[None], deflation.fits.status])
    subspace = Subspace(centre, scales, deflation.components, frozen(centred.column_noise))
    return Fitted(
        subspace, zero_mad, centred, deflation, _held_out(plan, given.weights, deflation), statuses
    )
