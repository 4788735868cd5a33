"""Check `SpatialPCA`'s data in scikit-learn's way, without copying it."""

from typing import Any

import numpy as np
from sklearn.utils.validation import assert_all_finite, check_array, validate_data

from jspca._arrays.inputs import Input
from jspca._arrays.runtime import namespace, quietly


def _name_bad_column(X: Input) -> None:
    """Raise an error for a frame's first column that holds something other than numbers."""
    for position, name in enumerate(X.columns):
        column = X.iloc[:, position] if hasattr(X, "iloc") else X[name]
        try:
            check_array(np.asarray(column)[:, None], dtype=float, ensure_all_finite=False)
        except (TypeError, ValueError) as error:
            reason = str(error).splitlines()[0]
            raise ValueError(
                f"column {name!r} is not numeric ({reason}); drop or encode it"
            ) from None


def check_rows(model: Any, X: Input, reset: bool, finite: bool) -> Any:
    """Return X as an array or a sparse matrix. `finite` also looks for NaN, which takes a pass."""
    if np.ma.is_masked(X):
        raise ValueError("X has masked entries; drop their rows or fill them in")
    if namespace(X) is not np and X.ndim == 2:
        if finite and not namespace(X).isfinite(X).all():
            assert_all_finite(np.asarray(X), input_name="X")
        return validate_data(model, X, reset=reset, skip_check_array=True)
    real = isinstance(X, np.ndarray) and X.dtype.kind in "biuf" and X.itemsize <= 8
    options = {"dtype": X.dtype if real else [np.float64, np.float32], "accept_sparse": "csr"}
    try:
        with quietly():
            return validate_data(model, X, reset=reset, ensure_all_finite=finite, **options)
    except (TypeError, ValueError):
        if hasattr(X, "columns") and len(X):
            _name_bad_column(X)
        raise


def check_weights(sample_weight: Input | None, n: int) -> np.ndarray | None:
    """Return n row weights, or None."""
    if sample_weight is None:
        return None
    if np.ma.is_masked(sample_weight):
        raise ValueError("sample_weight has masked entries; give those rows a weight of zero")
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    weights = check_array(
        sample_weight,
        ensure_2d=False,
        dtype=np.float64,
        ensure_non_negative=True,
        input_name="sample_weight",
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight must have shape ({n},), not {weights.shape}")
    if not weights.any():
        raise ValueError("every sample weight is zero; at least one must be positive")
    return weights
