"""An independent check: optax's L-BFGS on the autodiff gradient of the objective."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jspca._arrays.control import iterate, select
from jspca._arrays.numerics import normalise, where
from jspca._paper import formulas
from jspca._solver import polar
from jspca._solver.accelerated import choose_start, or_origin
from jspca._solver.descent import verdict
from jspca._solver.eigenvector import exceeds_half, sign_eigenpair
from jspca._solver.outcome import Fit, Stopping
from jspca._solver.ray import length_along
from jspca._solver.rows import Rows

_PATIENCE = 10


class _State(NamedTuple):
    y: Array
    optimiser: Any
    best: Array
    residual: Array
    value: Array
    idle_steps: Array
    n_iter: Array


def lbfgs(rows: Rows, init: Array | None, stopping: Stopping, capacity: int | None) -> Fit:
    """Minimise f with optax, in units where the minimiser's length is about one."""
    import optax  # deferred, to keep `import jspca` light

    x, weights = rows.x, rows.weights
    pair = sign_eigenpair(rows, stopping.tol, stopping.max_iter)
    identified = exceeds_half(pair.value)
    length = where(identified, length_along(rows, pair.vector), 1)
    start = choose_start(rows, polar.join(length, pair.vector), init)
    unit = length * rows.unit

    def value(y: Array) -> Array:
        return formulas.objective_in(unit, y * unit, x, weights)

    def certify(y: Array) -> tuple[Array, Array]:
        return polar.certify(rows, y * unit, stopping.tol)

    def running(state: _State) -> Array:
        unfinished = (state.residual > stopping.tol) & (state.idle_steps < _PATIENCE)
        return identified & unfinished & (state.n_iter < stopping.max_iter)

    def step(state: _State) -> _State:
        level, gradient = jax.value_and_grad(value)(state.y)
        update, inner_state = optimiser.update(
            gradient, state.optimiser, state.y, value=level, grad=gradient, value_fn=value
        )
        y = state.y + update
        v, residual = certify(y)
        better = residual < state.residual
        return _State(
            y,
            inner_state,
            *select(better, (v, residual), (state.best, state.residual)),
            jnp.minimum(level, state.value),
            where(better | (level < state.value), 0, state.idle_steps + 1),
            state.n_iter + 1,
        )

    optimiser = optax.lbfgs()
    y = start[1:] * (start[0] / length)
    state = _State(y, optimiser.init(y), *certify(y), value(y), jnp.int32(0), jnp.int32(0))
    # optax's line search mixes dtypes, and its products take the default precision.
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        state, path = iterate(running, step, state, lambda s: (s.n_iter, s.y * unit), capacity)
    fit = Fit(
        v=state.best,
        direction=normalise(state.best),
        objective=formulas.objective(state.best, x, weights),
        residual=state.residual,
        n_iter=state.n_iter,
        status=verdict(state.residual, state.n_iter, stopping),
        path=path,
    )
    return or_origin(fit, pair, stopping)
