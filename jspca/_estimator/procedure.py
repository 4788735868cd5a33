"""The whole procedure, written once for NumPy and JAX: centre, scale, deflate, reweight, flag."""

from typing import NamedTuple

import numpy as np

from jspca._arrays import progress
from jspca._arrays.inputs import input_status
from jspca._arrays.numerics import ratio, where
from jspca._arrays.runtime import Array, namespace
from jspca._arrays.status import Status
from jspca._core.inference import Inference, Known, uncertainty
from jspca._core.solution import Solution
from jspca._estimator import outliers
from jspca._estimator.result import Fit
from jspca._estimator.reweighting import choose_rows
from jspca._estimator.standardise import mad
from jspca._estimator.subspace import Fitted, Given, Plan, Subspace, fit_subspace


class Analysis(NamedTuple):
    """A fit, with what `SpatialPCA` and the command line report beside it."""

    fit: Fit
    subspace: Subspace
    limits: outliers.Limits
    deviations: Array  # the root of the explained variance, which may overflow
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


def _infer_first(plan: Plan, fitted: Fitted, weights: Array | None, level: Array) -> Inference:
    progress.begin("standard errors")
    deflation = fitted.deflation
    first = Solution(*(field[0] for field in deflation.fits))
    cosines = ratio(deflation.scores[0], fitted.centred.rows.lengths())
    known = Known(deflation.sign_eigenvalues[0], deflation.sign_axes[0], cosines)
    return uncertainty(
        fitted.centred.rows, weights, first, level, known, plan.centre == "spatial-median"
    )


def _mask(fit: Fit, fault: Array) -> Fit:
    """Leave no plausible number in the fit of invalid input."""

    def masked(value: Array) -> Array:
        kind = value.dtype.kind
        return value if kind == "i" else where(fault == 0, value, np.nan if kind == "f" else False)

    return Fit(*map(masked, fit))._replace(status=where(fault == 0, fit.status, fault))


def run(plan: Plan, given: Given) -> Analysis:
    """Carry out a plan."""
    weights = given.weights
    if plan.reweight:
        kept, sample = choose_rows(plan, given)
        weights = kept.astype(given.table.dtype) * (1 if weights is None else weights)
    fitted = fit_subspace(plan, given._replace(weights=weights))
    subspace, deflation, statuses = fitted.subspace, fitted.deflation, fitted.statuses
    fits, scores, xp = deflation.fits, deflation.scores, namespace(statuses)

    progress.begin("flagging outliers")
    cutoff, remainder = outliers.measure_distances(fitted.held_out, weights)
    if plan.reweight:
        cutoff = outliers.concentrated_cutoff(fitted.held_out[sample])
    deviations = mad(scores, weights)
    limits, tied = outliers.set_limits(scores, deviations, weights, cutoff, given.table.shape[1])
    limits, flags, widened = outliers.spare_the_majority(
        limits, scores, deflation.distances, given.weights
    )
    fit = Fit(
        center=subspace.centre,
        column_scales=subspace.column_scales,
        zero_mad=fitted.zero_mad,
        components=subspace.components,
        scales=fits.scale,
        identified=fits.identified,
        sign_eigenvalues=deflation.sign_eigenvalues,
        explained_variance=deviations**2,
        explained_variance_ratio=outliers.variance_ratios(deviations, remainder),
        residuals=fits.residual,
        converged=fits.converged,
        n_iter=xp.maximum(fits.n_iter.max(), 1),
        support=xp.ones(len(scores.T), bool) if weights is None else weights > 0,
        score_cutoff=limits.score_cutoff,
        orthogonal_cutoff=limits.orthogonal_cutoff,
        tied=tied | widened,
        status=statuses[(statuses != 0).argmax()],
        **flags._asdict(),
    )
    # Every row's length is finite exactly when every entry is, and centring did not overflow.
    fault = input_status(given.weights)
    fault = where(fault == 0, input_status(None, fitted.centred.row_noise), fault)
    inference = None if given.level is None else _infer_first(plan, fitted, weights, given.level)
    return Analysis(_mask(fit, fault), subspace, limits, deviations, statuses, inference)
