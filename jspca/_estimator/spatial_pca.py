"""The scikit-learn transformer."""

import types
import warnings
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import assert_all_finite, check_array, check_is_fitted, validate_data

from jspca._arrays.inputs import Input
from jspca._arrays.matrices.choose import host_matrix
from jspca._arrays.matrices.dense import Dense
from jspca._arrays.runtime import namespace, quietly
from jspca._core.inference import Inference
from jspca._estimator.apply import Subspace, flag, project
from jspca._estimator.fit import INFERENCE_COLUMNS, NotFinite, analyse, check_choice
from jspca._estimator.outliers import Flags, Limits
from jspca._estimator.procedure import Analysis
from jspca._estimator.result import Fit
from jspca._estimator.summary import Summary, report
from jspca._pickles import public

T = TypeVar("T")

_ATTRIBUTES = [name for name in Fit._fields if name not in (*Flags._fields, "status")]
_OPTIONS = ("center", "scale", "reweight", "method", "tol", "max_iter")


@public()
class SpatialPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Robust principal components, fitted one after another in float64.

    This is `jspca.fit` as a scikit-learn transformer. X may be an array, a data frame, a memory
    map or a sparse matrix. A JAX array is worked on where it lies. Results are always NumPy.

    Parameters
    ----------
    n_components : int
        At most the number of columns. Past the data's rank, components complete the basis.
    center : {"spatial-median", "median", "mean", "none"}, None or (p,)
    scale : {None, "none", "mad"}
        "mad" divides each column by its MAD. Where that is zero it uses the mean absolute
        deviation from the median times √(π/2), and it leaves a constant column alone.
    reweight : bool
        Drop the rows past the orthogonal cut-off and fit again, centre and scale included.
        Use it when outliers may form a cluster. The limit theory covers the plain fit only.
    method, tol, max_iter
        As in `jspca.solve`.
    inference : bool or "auto"
        Whether to compute `inference_`. "auto" does so for up to 1000 columns.
    level : float
        The confidence level of `inference_`.

    Attributes
    ----------
    components_ : (k, p)
        Orthonormal rows, each with its largest loading positive.
    center_, column_scales_ : (p,)
        Rows are standardised as (x − center_)/column_scales_.
    zero_mad_ : (p,) bool
        The columns whose MAD had to be replaced.
    scales_ : (k,)
        The paper's ψ, zero for a component that is not identified.
    identified_, sign_eigenvalues_ : (k,)
        Whether the sign eigenvalue φ exceeds ½, and φ itself.
    explained_variance_ : (k,)
        The scores' squared MAD, which is meaningful below the threshold too.
    residuals_, converged_ : (k,)
    n_iter_ : int
        The most steps that any component took, and at least one.
    support_ : (n,) bool
        The rows used in the final fit.
    score_cutoff_, orthogonal_cutoff_ : float
        The second is infinite when the components span all the training rows.
    inference_ : Inference or None
        For the first component.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(200, 3)) * [5, 1, 1]
    >>> x[0] = [0, 500, 0]
    >>> model = jspca.SpatialPCA().fit(x)
    >>> bool(model.components_[0, 0] > 0.99), bool(model.outliers(x).is_outlier[0])
    (True, True)
    """

    components_: np.ndarray
    center_: np.ndarray
    column_scales_: np.ndarray
    score_cutoff_: float
    orthogonal_cutoff_: float

    def __init__(
        self,
        n_components: int = 1,
        center: Any = "spatial-median",
        scale: str | None = None,
        reweight: bool = False,
        *,
        method: str = "accelerated",
        tol: float | None = None,
        max_iter: int | None = None,
        inference: bool | str = "auto",
        level: float = 0.95,
    ) -> None:
        self.n_components = n_components
        self.center = center
        self.scale = scale
        self.reweight = reweight
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.inference = inference
        self.level = level

    def fit(self, X: Input, y: Any = None, sample_weight: Input | None = None) -> Self:
        """Fit X (n, p). A whole-number `sample_weight` (n,) acts as that many copies of a row."""
        x = self._check(X, reset=True)
        weights = _check_weights(sample_weight, x.shape[0])
        check_choice("inference", self.inference, (False, True, "auto"))
        wanted = x.shape[1] <= INFERENCE_COLUMNS if self.inference == "auto" else self.inference
        options = {name: getattr(self, name) for name in _OPTIONS}
        options |= {"weights": weights, "level": self.level if wanted else None}
        try:
            analysis = _where_it_lies(lambda x: analyse(x, self.n_components, **options), x)
        except NotFinite:
            self._check(X, reset=True, finite=True)
            raise ValueError(
                "X overflows float64 once it is centred and scaled; rescale it"
            ) from None
        for message in analysis.failures():
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self._keep(analysis, weights)
        return self

    def _keep(self, analysis: Analysis, weights: np.ndarray | None) -> None:
        fit = analysis.fit
        for name in _ATTRIBUTES:
            value = np.array(getattr(fit, name))
            setattr(self, f"{name}_", value if value.ndim else value.item())
        offered = len(fit.support) if weights is None else np.count_nonzero(weights)
        self._n_dropped = int(offered - fit.support.sum())
        self._n_features_out, self._spreads = len(fit.components), analysis.spreads
        inference = analysis.inference
        self.inference_ = inference and Inference._make(map(np.asarray, inference))

    def transform(self, X: Input) -> np.ndarray:
        """Return the scores (n, k) of X (n, p)."""
        return np.array(self._apply(lambda table: project(table, self._subspace()), X), order="C")

    def inverse_transform(self, X: Input) -> np.ndarray:
        """Return the points (n, p) of the fitted subspace that have the scores X (n, k)."""
        check_is_fitted(self)
        scores = check_array(X, dtype=np.float64)
        if scores.shape[1] != len(self.components_):
            raise ValueError(
                f"X has {scores.shape[1]} columns, but there are {len(self.components_)} components"
            )
        with quietly():
            return scores @ self.components_ * self.column_scales_ + self.center_

    def outliers(self, X: Input) -> pd.DataFrame:
        """Return `score_distance`, `orthogonal_distance` and `is_outlier` for each row of X.

        The cut-offs were fixed by `fit`, so X (n, p) may hold new rows.
        """
        check_is_fitted(self)
        limits = Limits(self._spreads, self.score_cutoff_, self.orthogonal_cutoff_)
        flags = self._apply(lambda table: flag(table, self._subspace(), limits), X)
        return pd.DataFrame(flags._asdict(), index=X.index if isinstance(X, pd.DataFrame) else None)

    def summary(self) -> Summary:
        """Return a printable report: loadings with standard errors, intervals and the test."""
        check_is_fitted(self)
        results = types.SimpleNamespace(**{name: getattr(self, f"{name}_") for name in _ATTRIBUTES})
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        return report(results, names, self.inference_, self.level, self._n_dropped)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.method == "accelerated"
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "inference_")

    def _subspace(self) -> Subspace:
        return Subspace(self.center_, self.column_scales_, self.components_)

    def _check(self, X: Input, reset: bool, finite: bool = False) -> Any:
        """Validate X without copying it. A fit finds NaN by itself, which saves a pass."""
        if namespace(X) is not np and X.ndim == 2:
            if finite and not namespace(X).isfinite(X).all():
                assert_all_finite(np.asarray(X), input_name="X")
            return validate_data(self, X, reset=reset, skip_check_array=True)
        real = isinstance(X, np.ndarray) and X.dtype.kind in "biuf" and X.itemsize <= 8
        dtype = X.dtype if real else [np.float64, np.float32]
        with quietly():
            return validate_data(
                self, X, reset=reset, dtype=dtype, accept_sparse="csr", ensure_all_finite=finite
            )

    def _apply(self, function: Callable[[Any], T], X: Input) -> T:
        check_is_fitted(self)
        x = self._check(X, reset=False, finite=True)
        wrap: Any = host_matrix if namespace(x) is np else Dense
        return _where_it_lies(lambda x: function(wrap(x)), x)


def _where_it_lies(function: Callable[[Any], T], x: Any) -> T:
    if namespace(x) is np:
        return function(x)
    from jspca._arrays.xla.host import on_its_device

    return on_its_device(function, x)


def _check_weights(sample_weight: Input | None, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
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
