"""The whole procedure, written once for NumPy and JAX: centre, scale, deflate, reweight, flag."""

from typing import NamedTuple

import numpy as np

from jspca._arrays import progress
from jspca._arrays.inputs import input_status
from jspca._arrays.numerics import where
from jspca._arrays.runtime import Array, namespace
from jspca._arrays.status import Status, failure, first_failure
from jspca._core.solution import Solution
from jspca._estimator import outliers
from jspca._estimator.result import Fit
from jspca._estimator.reweighting import choose_rows
from jspca._estimator.standardise import mad
from jspca._estimator.subspace import Fitted, Given, Plan, Subspace, fit_subspace
from jspca._inference.moments import Known
from jspca._inference.result import Inference
from jspca._inference.uncertainty import uncertainty


class Analysis(NamedTuple):
    """A fit, with what `SpatialPCA` and the command line report beside it."""

    fit: Fit
    subspace: Subspace
    limits: outliers.Limits
    deviations: Array  # the root of the explained variance, which may overflow
    statuses: Array  # of reweighting's search, of the centre, then of each component
    inference: Inference | None

    def failures(self) -> list[str]:
        """Say in words which steps did not converge."""
        components = (f"component {k + 1}" for k in range(len(self.deviations)))
        steps = ["a fit that chose the rows to keep", "the spatial median", *components]
        pairs = zip(steps, self.statuses, strict=True)
        return [failure(step, status) for step, status in pairs if status != 0]


def _infer_first(plan: Plan, fitted: Fitted, weights: Array | None, level: Array) -> Inference:
    progress.begin("standard errors")
    (fits, values, axes), estimated_centre = fitted.found, plan.centre == "spatial-median"
    first = Solution(*(field[0] for field in fits))
    known = Known(values[0], axes[0], fitted.position.lengths)
    return uncertainty(fitted.rows, weights, first, level, known, estimated_centre)


def _mask(fit: Fit, fault: Array) -> Fit:
    """Leave no plausible number in the fit of invalid input."""

    def masked(value: Array) -> Array:
        kind = value.dtype.kind
        return value if kind == "i" else where(fault == 0, value, np.nan if kind == "f" else False)

    return Fit(*map(masked, fit))._replace(status=where(fault == 0, fit.status, fault))


def run(plan: Plan, given: Given) -> Analysis:
    """Carry out a plan."""
    weights, choosing = given.weights, np.int32(Status.CONVERGED)
    if plan.reweight:
        kept, counts, choosing = choose_rows(plan, given)
        weights = kept.astype(given.table.dtype) * (1 if weights is None else weights)
    fitted = fit_subspace(plan, given._replace(weights=weights))
    lengths, scores, distances = fitted.position
    subspace, fits, xp = fitted.subspace, fitted.found.fit, namespace(lengths)
    statuses = xp.concatenate([choosing[None], fitted.statuses])

    progress.begin("flagging outliers")
    cutoff, remainder = outliers.plain_cutoff(held_out := fitted.held_out(), weights)
    cutoff = outliers.concentrated_cutoff(held_out, counts) if plan.reweight else cutoff
    deviations = mad(scores, weights)
    limits, tied = outliers.set_limits(scores, deviations, weights, cutoff, given.table.shape[1])
    limits, flags, widened = outliers.spare_the_majority(limits, scores, distances, given.weights)
    fit = Fit(
        center=subspace.standard.centre,
        column_scales=subspace.standard.scales,
        zero_mad=fitted.zero_mad,
        components=subspace.components,
        scales=fits.scale,
        identified=fits.identified,
        sign_eigenvalues=fitted.found.sign_eigenvalue,
        explained_variance=deviations**2,
        explained_variance_ratio=outliers.variance_ratios(deviations, remainder),
        residuals=fits.residual,
        converged=fits.converged,
        n_iter=xp.maximum(fits.n_iter.max(), 1),
        support=xp.ones(len(lengths), bool) if weights is None else weights > 0,
        score_cutoff=limits.score_cutoff,
        orthogonal_cutoff=limits.orthogonal_cutoff,
        tied=tied | widened,
        status=first_failure(statuses),
        **flags._asdict(),
    )
    # Every row's length is finite exactly when every entry is, and centring did not overflow.
    fault = input_status(given.weights)
    fault = where(fault == 0, input_status(None, lengths), fault)
    inference = None if given.level is None else _infer_first(plan, fitted, weights, given.level)
    return Analysis(_mask(fit, fault), subspace, limits, deviations, statuses, inference)
