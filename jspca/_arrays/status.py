"""How a computation ended."""

import enum

from jspca._pickles import public


@public()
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
