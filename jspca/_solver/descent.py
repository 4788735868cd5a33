"""A safeguarded quasi-Newton acceleration of Weiszfeld's iteration.

It serves both the estimator and the spatial median. Each is smooth apart from a cone at every
data point, each has a Weiszfeld step that cannot go uphill, and in each a zero residual proves
a global minimum. One step costs one pass over the data and is one of:

- a limited-memory BFGS step inside a trust radius, scaled by the problem's own curvatures;
- the Weiszfeld step, after that has failed repeatedly, or once on a data point;
- a visit to the nearest data point, which is how a minimiser on one is reached exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jspca._arrays.control import iterate, select, when
from jspca._arrays.numerics import clip, epsilon, inner, ratio, where
from jspca._arrays.status import Status
from jspca._solver.outcome import Stopping

_MEMORY = 3
_SLOW_STEPS = 3  # steps that fail to halve the residual, before data points are considered
_PATIENCE = 12  # steps in a row without progress, before a stall is declared
_LARGEST_RADIUS = 16.0


class Probe(NamedTuple):
    """What one pass learns at a point. Steps and distances are relative, so O(1) is large."""

    point: Array
    value: Array
    gradient: Array  # the smallest subgradient
    residual: Array
    curvature: Array  # a diagonal model of the Hessian
    weiszfeld_step: Array
    on_row: Array
    nearest: Array  # the closest row's index
    nearest_distance: Array  # infinite if it was not looked for


class Problem(NamedTuple):
    """A function to minimise.

    `probe(point, find_nearest, wide)` makes a pass; `wide` counts the rows within
    `wide_radius` as lying on the point. `rise(old, new)` is the change in value.
    """

    probe: Callable[[Array, Array, Array], Probe]
    move: Callable[[Array, Array], Array]
    nearest_point: Callable[[Probe], Array]
    rise: Callable[[Probe, Probe], Array]


class Descent(NamedTuple):
    """Where a descent ended."""

    last: Probe
    n_iter: Array
    status: Array
    path: Array | None


class _Secant(NamedTuple):
    step: Array
    change: Array  # in the gradient
    weight: Array  # 1/(step·change), or zero for an empty slot


class _State(NamedTuple):
    current: Probe
    memory: tuple[_Secant, ...]  # newest first
    radius: Array
    fresh: Array  # whether the current point is still to be probed
    wide: Array
    visited: Array
    failures: Array
    slow_steps: Array
    idle_steps: Array
    best_residual: Array
    n_iter: Array


def _length(vector: Array) -> Array:
    return jnp.sqrt(inner(vector, vector))


def _quasi_newton_step(state: _State) -> Array:
    """Apply the two-loop recursion, then cut the step to the trust radius."""
    current = state.current
    step = -current.gradient
    shares = []
    for secant in state.memory:
        shares.append(secant.weight * inner(secant.step, step))
        step = step - shares[-1] * secant.change
    least = _length(current.gradient) / state.radius
    step = ratio(step, jnp.maximum(current.curvature, least))
    for secant, share in zip(state.memory[::-1], shares[::-1], strict=True):
        step = step + (share - secant.weight * inner(secant.change, step)) * secant.step
    return step * jnp.minimum(1, ratio(state.radius, _length(step)))


def _secant(step: Array, old: Probe, new: Probe) -> _Secant:
    """Record the curvature along a step, damped so that flat stretches lengthen the next one."""
    change = new.gradient - old.gradient
    slope = -inner(step, old.gradient)
    shortfall = jnp.maximum(0.2 - ratio(inner(step, change), slope), 0)
    change = change - shortfall * old.gradient
    return _Secant(step, change, ratio(1, jnp.maximum(inner(step, change), 0)))


def _step(problem: Problem, stopping: Stopping, running: Array, state: _State) -> _State:
    current = state.current
    cautious = (state.failures >= 3) | (current.on_row & (state.failures > 0))
    step = where(cautious, current.weiszfeld_step, _quasi_newton_step(state))
    length = _length(step)
    within_reach = current.nearest_distance <= where(state.idle_steps > 0, 1, 2 * length)
    visit = within_reach & (current.nearest != state.visited) & ~current.on_row & ~state.fresh
    point = where(state.fresh, current.point, problem.move(current.point, step))
    # Under vmap, finished replicates still run this body, and must not ask for costly work.
    point = when(running & visit, lambda: problem.nearest_point(current), point)
    trial = problem.probe(point, running & (state.slow_steps >= _SLOW_STEPS), state.wide)

    # Close to the minimum, values differ by less than their rounding, so slopes decide.
    rise = problem.rise(current, trial)
    noise = 64 * epsilon(rise)
    downhill = where(
        visit,
        trial.residual < current.residual,
        inner(step, current.gradient + trial.gradient) < 0,
    )
    accept = (rise < -noise) | ((rise <= noise) & downhill)
    accept = accept | state.fresh | (trial.residual <= stopping.tol)

    ordinary = ~visit & ~state.fresh
    memory = (_secant(step, current, trial), *state.memory[:-1])
    memory = select(ordinary, memory, state.memory)
    forget = state.fresh | (state.failures >= 3)
    memory = tuple(s._replace(weight=where(forget, 0, s.weight)) for s in memory)
    radius = where(accept, jnp.maximum(state.radius, 3 * length), length / 2)
    progress = accept & ((rise < -noise) | (trial.residual < 0.9 * state.best_residual))
    idle_steps = where(progress | state.fresh, 0, state.idle_steps + 1)
    quick = state.fresh | (accept & (trial.residual <= current.residual / 2))
    current = select(accept, trial, current)
    # A stall far from the tolerance means that rows too close to resolve surround the point.
    blurred = current.residual > rounding_floor(rise.dtype)
    widen = (idle_steps >= _PATIENCE) & blurred & ~state.wide
    radius = clip(where(ordinary, radius, state.radius), epsilon(rise), _LARGEST_RADIUS)
    return _State(
        current=current,
        memory=memory,
        radius=radius,
        fresh=widen,
        wide=state.wide | widen,
        visited=where(visit, state.current.nearest, state.visited),
        failures=where(accept, 0, state.failures + ordinary.astype(jnp.int32)),
        slow_steps=state.slow_steps + (~quick).astype(jnp.int32),
        idle_steps=where(widen, 0, idle_steps),
        best_residual=jnp.minimum(state.best_residual, current.residual),
        n_iter=state.n_iter + 1,
    )


def rounding_floor(dtype: jnp.dtype) -> float:
    """Return the residual that can always be reached, even right beside a data point."""
    return 4 * float(jnp.finfo(dtype).eps) ** 0.5


def descend(
    problem: Problem, start: Array, stopping: Stopping, wanted: Array, capacity: int | None = None
) -> Descent:
    """Minimise from `start`, unless `wanted` is false. `capacity` asks for the path."""

    def running(state: _State) -> Array:
        target = where(state.wide, stopping.acceptable, stopping.tol)
        unfinished = (state.current.residual > target) & (state.idle_steps < _PATIENCE)
        return wanted & (state.n_iter < stopping.max_iter) & (state.fresh | unfinished)

    vector, number = jnp.zeros_like(start), jnp.zeros((), start.dtype)
    no, count = jnp.array(False), jnp.int32(0)
    state = _State(
        current=Probe(start, number, vector, number + 1, vector, vector, no, count, number),
        memory=(_Secant(vector, vector, number),) * _MEMORY,
        radius=number + 1,
        fresh=~no,
        wide=no,
        visited=count - 1,
        failures=count,
        slow_steps=count,
        idle_steps=count,
        best_residual=number + 1,
        n_iter=count - 1,  # probing the start is not a step
    )
    state, path = iterate(
        running,
        lambda state: _step(problem, stopping, running(state), state),
        state,
        lambda state: (state.n_iter, state.current.point),
        capacity,
    )
    n_iter = jnp.maximum(state.n_iter, 0)
    return Descent(state.current, n_iter, verdict(state.current.residual, n_iter, stopping), path)


def verdict(residual: Array, n_iter: Array, stopping: Stopping) -> Array:
    """Return the `Status` of a loop that has ended."""
    exhausted = n_iter >= stopping.max_iter
    converged = residual <= where(exhausted, stopping.tol, stopping.acceptable)
    failure = where(exhausted, jnp.int32(Status.MAX_ITER), jnp.int32(Status.STALLED))
    return where(converged, jnp.int32(Status.CONVERGED), failure)
