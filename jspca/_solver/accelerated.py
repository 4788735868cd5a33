"""The default method: decide the zero case, then descend from the sign eigenvector."""

import numpy as np

from jspca._arrays.numerics import resolved, where
from jspca._arrays.runtime import Array, namespace
from jspca._solver import pilot, polar
from jspca._solver.descent import descend
from jspca._solver.eigenvector import Eigenpair, exceeds_half
from jspca._solver.ray import lengths_along
from jspca._solver.rows import Rows
from jspca._solver.stopping import Outcome, Stopping, verdict


def _guess_length(rows: Rows, sign_eigenvalue: Array) -> Array:
    """Guess ‖v‖ from ψ² ≈ 1.35(2φ − 1)·(geometric mean of ‖x‖²), a fit to normal and t models."""
    return rows.typical_length() * namespace(sign_eigenvalue).sqrt(1.35 * (2 * sign_eigenvalue - 1))


def _ask_pilot(rows: Rows, pair: Eigenpair, guess: Array) -> tuple[Array, Array | None]:
    """On a long table, return a sample's best length, and its correction to the curvature."""
    sample = pilot.draw(rows)
    if sample is None or not exceeds_half(pair.value):
        return guess, None
    best = lengths_along(sample, pair.vector, np.zeros(1, guess.dtype))[0]
    if not best > 0:
        return guess, None
    sines = sample.squared_sines(pair.vector, sample.cosines(pair.vector))
    geometry = polar.row_geometry(sample, best, sines)
    return best * (sample.unit / rows.unit), pilot.polar_correction(sample, pair.vector, *geometry)


def choose_start(rows: Rows, default: Array, init: Array | None) -> Array:
    """Use the caller's start if f falls along its ray; any other would drift to the origin."""
    if init is None:
        return default
    point = polar.to_point(rows, init)
    usable = exceeds_half(rows.mean(rows.cosines(point[1:]) ** 2))
    return where(usable, polar.move(point, namespace(point).zeros_like(point)), default)


def or_origin(fit: Outcome, pair: Eigenpair, stopping: Stopping) -> Outcome:
    """Replace a fit by the origin, with the eigenvector as its direction, if φ ≤ ½."""
    identified = exceeds_half(pair.value)
    residual = resolved(pair.residual)
    status = verdict(residual, pair.n_iter, stopping)
    return Outcome(
        v=where(identified, fit.v, 0),
        direction=where(identified, fit.direction, pair.vector),
        objective=where(identified, fit.objective, 0),
        residual=where(identified, fit.residual, residual),
        n_iter=where(identified, fit.n_iter, pair.n_iter),
        status=where(identified, fit.status, status),
        path=None if fit.path is None else where(identified, fit.path, np.nan),
    )


def accelerated(
    rows: Rows, pair: Eigenpair, init: Array | None, stopping: Stopping, capacity: int | None
) -> Outcome:
    """Minimise f by the safeguarded quasi-Newton iteration, given the sign eigenpair."""
    identified = exceeds_half(pair.value)
    length = where(identified, _guess_length(rows, pair.value), 1)
    length, correction = _ask_pilot(rows, pair, length)
    problem = polar.problem(rows, stopping.tol)._replace(correction=correction)
    start = choose_start(rows, polar.join(length, pair.vector), init)
    last, n_iter, status, path = descend(problem, start, stopping, identified, capacity)
    scale = last.point[0] * rows.unit
    fit = Outcome(
        v=polar.minimiser(rows, last),
        direction=last.point[1:],
        objective=last.value * scale * scale,
        residual=last.residual,
        n_iter=n_iter,
        status=status,
        path=None if path is None else polar.to_vector(rows, path),
    )
    return or_origin(fit, pair, stopping)
