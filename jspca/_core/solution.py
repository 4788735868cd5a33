"""What a solver returns."""

import enum
from typing import NamedTuple

from jax import Array


class Status(enum.IntEnum):
    """How a computation ended. Results hold it as an integer array.

    Examples
    --------
    >>> fit = jspca.solve([[1.0, 2.0], [np.nan, 0.0]])
    >>> jspca.Status(int(fit.status)).message
    'the input holds NaN or infinity'
    """

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NONFINITE_INPUT = 3
    NEGATIVE_WEIGHT = 4
    ZERO_WEIGHTS = 5
    FALSE_ORIGIN = 6

    @property
    def message(self) -> str:
        """The status in plain words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "the step limit was reached; raise max_iter",
    Status.STALLED: "progress stopped short of the tolerance; loosen tol or use float64",
    Status.NONFINITE_INPUT: "the input holds NaN or infinity",
    Status.NEGATIVE_WEIGHT: "a weight is negative",
    Status.ZERO_WEIGHTS: "every weight is zero",
    Status.FALSE_ORIGIN: (
        "Algorithm 1 stopped at the origin, which is not the minimiser; use the default method"
    ),
}


class Solution(NamedTuple):
    """A fit. From `solve_batch` and `bootstrap`, every field has a leading axis.

    With invalid input the floating-point fields are NaN and `status` names the cause.

    Attributes
    ----------
    v : (p,)
        The minimiser, with its largest loading positive. Zero below the threshold.
    direction : (p,)
        v/‖v‖, or below the threshold the sign covariance's leading eigenvector.
    scale : ()
        ‖v‖, the estimate of the paper's ψ.
    identified : () bool
        Whether v is non-zero.
    objective : ()
        f(v). It is in squared units, so it overflows or underflows before v does.
    residual : ()
        The certificate δ (see `residual`). Below the threshold, where v = 0 is exact, it is
        the direction's relative eigenvector residual ‖Su − φu‖/φ.
    n_iter : () int
        The number of steps.
    status : () int
        A `Status`.
    converged : () bool
        Whether `status` is `Status.CONVERGED`.
    """

    v: Array
    direction: Array
    scale: Array
    identified: Array
    objective: Array
    residual: Array
    n_iter: Array
    status: Array
    converged: Array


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
