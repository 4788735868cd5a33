"""The leading eigenvector of a Gram matrix on the host."""

import numpy as np

from jspca._arrays.numerics import scramble

_DIRECT = 256  # up to this size, a full decomposition is quicker
_RESTARTS = 50


def top_eigenvector(
    gram: np.ndarray, factors: np.ndarray | None = None, removed: np.ndarray | None = None
) -> np.ndarray:
    """Decompose F(G − RR′)F, given G's upper triangle, F's diagonal and R.

    The answer is zero if the matrix is zero or not finite, or if the search fails.
    """
    size = len(gram)
    scale = np.ones(size) if factors is None else factors
    rest = np.empty((size, 0)) if removed is None else removed
    if not 0 < (np.diag(gram) * scale * scale).sum() < np.inf:
        return np.zeros(size)
    if size <= _DIRECT:
        return np.linalg.eigh((gram - rest @ rest.T) * scale * scale[:, None], "U")[1][:, -1]

    from scipy.linalg.blas import dsymv  # deferred, since SciPy is slow to load
    from scipy.sparse import linalg

    gram = np.asfortranarray(gram)

    def apply(vector: np.ndarray) -> np.ndarray:
        vector = scale * vector.ravel()
        return scale * (dsymv(1, gram, vector) - rest @ (vector @ rest))

    operator = linalg.LinearOperator(gram.shape, apply, dtype=float)
    options = {"which": "LA", "tol": 1e-11, "ncv": 40, "maxiter": _RESTARTS}
    try:
        return linalg.eigsh(operator, 1, v0=scramble(size, gram), **options)[1][:, 0]
    except linalg.ArpackError:
        return np.zeros(size)
