"""The default method: decide the zero case, then descend from the sign eigenvector."""

import jax.numpy as jnp
from jax import Array

from jspca._arrays.numerics import binary_exponent, resolved, where
from jspca._solver import polar
from jspca._solver.descent import descend, verdict
from jspca._solver.eigenvector import Eigenpair, exceeds_half, sign_eigenpair
from jspca._solver.outcome import Fit, Stopping
from jspca._solver.rows import Rows


def _guess_length(rows: Rows, sign_eigenvalue: Array) -> Array:
    """Guess ‖v‖ from ψ² ≈ 1.35(2φ − 1)·(geometric mean of ‖x‖²), a fit to normal and t models."""
    present = (rows.lengths > 0).astype(rows.lengths.dtype)
    # Exponents stand in for logarithms; on average they fall short by a half.
    exponents = binary_exponent(rows.lengths).astype(present.dtype) + 0.5
    typical = jnp.exp2(rows.mean(present * exponents) / rows.mean(present))
    return typical * jnp.sqrt(1.35 * (2 * sign_eigenvalue - 1))


def choose_start(rows: Rows, default: Array, init: Array | None) -> Array:
    """Use the caller's start if f falls along its ray; any other would drift to the origin."""
    if init is None:
        return default
    point = polar.to_point(rows, init)
    usable = exceeds_half(rows.mean(rows.cosines(point[1:]) ** 2))
    return where(usable, polar.move(point, jnp.zeros_like(point)), default)


def or_origin(fit: Fit, pair: Eigenpair, stopping: Stopping) -> Fit:
    """Replace a fit by the origin, with the eigenvector as its direction, if φ ≤ ½."""
    identified = exceeds_half(pair.value)
    residual = resolved(pair.residual)
    status = verdict(residual, pair.n_iter, stopping)
    return Fit(
        v=where(identified, fit.v, 0),
        direction=where(identified, fit.direction, pair.vector),
        objective=where(identified, fit.objective, 0),
        residual=where(identified, fit.residual, residual),
        n_iter=where(identified, fit.n_iter, pair.n_iter),
        status=where(identified, fit.status, status),
        path=None if fit.path is None else where(identified, fit.path, jnp.nan),
    )


def accelerated(rows: Rows, init: Array | None, stopping: Stopping, capacity: int | None) -> Fit:
    """Minimise f by the safeguarded quasi-Newton iteration."""
    pair = sign_eigenpair(rows, stopping.tol, stopping.max_iter)
    identified = exceeds_half(pair.value)
    length = where(identified, _guess_length(rows, pair.value), 1)
    start = choose_start(rows, polar.join(length, pair.vector), init)
    last, n_iter, status, path = descend(
        polar.problem(rows, stopping.tol), start, stopping, identified, capacity
    )
    scale = last.point[0] * rows.unit
    fit = Fit(
        v=polar.minimiser(rows, last),
        direction=last.point[1:],
        objective=last.value * scale * scale,
        residual=last.residual,
        n_iter=n_iter,
        status=status,
        path=None if path is None else polar.to_vector(rows, path),
    )
    return or_origin(fit, pair, stopping)
