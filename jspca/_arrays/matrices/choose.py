"""Choose how to hold a caller's data on the host."""

import sys

import numpy as np

from jspca._arrays.inputs import Input, as_host, require_axes, require_real
from jspca._arrays.matrices.array_source import ArraySource, Selection
from jspca._arrays.matrices.dense import Dense
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.matrices.streamed import Streamed

_COPIED = 2**17  # entries; up to here, copies cost less than bookkeeping
_MOST_LOSS = 1024.0


def is_sparse(x: Input) -> bool:
    """Recognise SciPy's sparse types without importing them."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(x)


def stored_epsilon(x: Input) -> float:
    """Return float32's ε for data stored in that type, and otherwise zero."""
    dtype = getattr(x.array if isinstance(x, Selection) else x, "dtype", None)
    single = isinstance(dtype, np.dtype) and (dtype.kind, dtype.itemsize) == ("f", 4)
    return float(np.finfo(np.float32).eps) if single else 0.0


def host_matrix(x: Input, tol: float = 1e-10, name: str = "x") -> Matrix:
    """Wrap a table in float64. Rounding in its products stays far below `tol`."""
    loss = float(np.clip(tol / (400 * np.finfo(float).eps), 1, _MOST_LOSS))
    if is_sparse(x):
        from jspca._arrays.matrices.sparse_source import SparseSource

        require_real(x, name)
        require_axes(x.shape, name)
        return Streamed.of(SparseSource.of(x), loss)
    if not isinstance(x, Selection):
        x = as_host(x, name)
        require_axes(x.shape, name)
        x = Selection(x)
    n, p = x.shape
    if n * p <= _COPIED:
        return Dense(x.read())
    return Streamed.of(ArraySource(x, np.zeros(p), np.ones(p)), loss)
