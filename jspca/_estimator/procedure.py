"""The whole procedure, written once for NumPy and JAX: centre, scale, deflate, reweight, flag."""

from typing import NamedTuple

import numpy as np

from jspca._arrays import progress
from jspca._arrays.inputs import input_status
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import where
from jspca._arrays.runtime import Array, namespace, namespace_of
from jspca._arrays.status import Status
from jspca._core.inference import Inference, uncertainty
from jspca._core.solution import Solution
from jspca._estimator.deflation import Centred, Deflation, deflate, standardise
from jspca._estimator.outliers import orthogonal_cutoff, set_limits
from jspca._estimator.result import Fit
from jspca._estimator.standardise import column_scales, locate
from jspca._solver.stopping import Stopping


class Plan(NamedTuple):
    """The options that shape the computation."""

    n_components: int
    centre: str | None  # None if the centre is given as a vector
    scale: bool
    reweight: bool
    method: str


class Given(NamedTuple):
    """The checked arrays."""

    table: Matrix
    weights: Array | None
    centre: Array | None
    stopping: Stopping
    level: Array | None  # None for no inference


class Analysis(NamedTuple):
    """A fit, with what `SpatialPCA` and the command line report beside it."""

    fit: Fit
    spreads: Array  # the root of the explained variance, which may overflow
    statuses: Array  # of the centre, then of each component
    inference: Inference | None

    def failures(self) -> list[str]:
        """Say in words which steps did not converge."""
        steps = ["the spatial median", *(f"component {k}" for k in range(1, len(self.statuses)))]
        return [
            f"{step} did not converge: {Status(int(status)).message}"
            for step, status in zip(steps, self.statuses, strict=True)
            if status != 0
        ]


class _Subspace(NamedTuple):
    centre: Array
    scales: Array
    zero_mad: Array
    centred: Centred
    deflation: Deflation
    statuses: Array


def _fit_subspace(plan: Plan, given: Given, weights: Array | None) -> _Subspace:
    """Scale, centre and deflate, under one set of weights."""
    table, xp = given.table, namespace_of(given.table)
    p = table.shape[1]
    progress.begin("scaling the columns")
    unscaled = xp.ones(p, table.dtype), xp.zeros(p, bool)
    scales, zero_mad = column_scales(table, weights) if plan.scale else unscaled
    progress.begin("finding the centre")
    centre, status = locate(table, weights, plan.centre or given.centre, scales)
    centred = standardise(table, centre, scales)
    stopping = given.stopping.unless(input_status(weights))
    deflation = deflate(centred, weights, plan.n_components, plan.method, stopping)
    statuses = xp.concatenate([status[None], deflation.fits.status])
    return _Subspace(centre, scales, zero_mad, centred, deflation, statuses)


def _reweight(plan: Plan, given: Given, first: _Subspace) -> tuple[_Subspace, Array]:
    """Drop the rows past the orthogonal cut-off, and fit again."""
    distances, weights = first.deflation.distances, given.weights
    kept = (~(distances > orthogonal_cutoff(distances, weights))).astype(distances.dtype)
    weights = kept if weights is None else kept * weights
    second = _fit_subspace(plan, given, weights)
    statuses = where(first.statuses == 0, second.statuses, first.statuses)
    return second._replace(statuses=statuses), weights


def _infer_first(subspace: _Subspace, weights: Array | None, level: Array) -> Inference:
    progress.begin("standard errors")
    centred, deflation = subspace.centred, subspace.deflation
    first = Solution(*(field[0] for field in deflation.fits))
    known = deflation.sign_axes[0], deflation.scores[0]
    return uncertainty(centred.clean(centred.rows), weights, first, level, known)


def _mask(fit: Fit, fault: Array) -> Fit:
    """Leave no plausible number in the fit of invalid input."""

    def masked(value: Array) -> Array:
        kind = value.dtype.kind
        return value if kind == "i" else where(fault == 0, value, np.nan if kind == "f" else False)

    return Fit(*map(masked, fit))._replace(status=where(fault == 0, fit.status, fault))


def run(plan: Plan, given: Given) -> Analysis:
    """Carry out a plan."""
    subspace, kept = _fit_subspace(plan, given, given.weights), given.weights
    if plan.reweight:
        subspace, kept = _reweight(plan, given, subspace)
    deflation, statuses = subspace.deflation, subspace.statuses
    fits, xp = deflation.fits, namespace(statuses)

    progress.begin("flagging outliers")
    scores = deflation.scores
    limits = set_limits(scores, deflation.distances, given.weights)
    fit = Fit(
        center=subspace.centre,
        column_scales=subspace.scales,
        zero_mad=subspace.zero_mad,
        components=deflation.components,
        scales=fits.scale,
        identified=fits.identified,
        sign_eigenvalues=deflation.sign_eigenvalues,
        explained_variance=limits.spreads**2,
        residuals=fits.residual,
        converged=fits.converged,
        n_iter=xp.maximum(fits.n_iter.max(), 1),
        support=xp.ones(len(scores.T), bool) if kept is None else kept > 0,
        score_cutoff=limits.score_cutoff,
        orthogonal_cutoff=limits.orthogonal_cutoff,
        status=statuses[(statuses != 0).argmax()],
        **limits.judge(scores, deflation.distances)._asdict(),
    )
    # Every row's length is finite exactly when every entry is, and centring did not overflow.
    fault = input_status(given.weights)
    fault = where(fault == 0, input_status(None, subspace.centred.rows.split_lengths()[1]), fault)
    inference = None if given.level is None else _infer_first(subspace, kept, given.level)
    return Analysis(_mask(fit, fault), limits.spreads, statuses, inference)
