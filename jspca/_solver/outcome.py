"""When a method stops, and what it returns."""

from typing import NamedTuple

from jax import Array


class Fit(NamedTuple):
    """A method's raw answer, before signs are fixed and invalid input is masked."""

    v: Array
    direction: Array
    objective: Array
    residual: Array
    n_iter: Array
    status: Array
    path: Array | None


class Stopping(NamedTuple):
    """When a method stops.

    It aims for `tol`. If rounding halts it first, a residual within `acceptable` still counts
    as converged. `automatic` says that the caller left the tolerance to the library.
    """

    tol: Array
    acceptable: Array
    max_iter: Array
    automatic: Array
