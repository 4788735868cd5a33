"""The scikit-learn transformer."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jspca._arrays.inputs import Input, as_count
from jspca._arrays.status import Status
from jspca._estimator import outliers, padded
from jspca._estimator.deflation import Deflation, Subspace, deflate
from jspca._estimator.standardise import mad
from jspca._estimator.summary import Summary
from jspca._pickles import public

INFERENCE_COLUMNS = 1000  # inference costs p³ operations and several p × p matrices


@public()
class SpatialPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Robust principal components, fitted one after another in float64.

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
        x = validate_data(self, X, dtype=np.float64)
        weights = _check_weights(sample_weight, len(x))
        self._check_options(x.shape[1])
        support = weights > 0
        rows, row_weights = (x, weights) if support.all() else (x[support], weights[support])

        kept, kept_weights, self._n_dropped = rows, row_weights, 0
        result = self._deflate(rows, row_weights)
        if self.reweight:
            distances = outliers.orthogonal_distances(result.subspace, rows)
            keep = distances <= outliers.orthogonal_cutoff(distances, row_weights)
            support[support] = keep
            kept, kept_weights, self._n_dropped = rows[keep], row_weights[keep], int(sum(~keep))
            result = self._deflate(kept, kept_weights)

        subspace, fits = result.subspace, result.fits
        self.center_, self.column_scales_, self.components_ = subspace
        self.zero_mad_, self.sign_eigenvalues_ = result.zero_mad, result.sign_eigenvalues
        self.support_ = support
        self.scales_ = np.array([fit.scale for fit in fits])
        self.identified_ = np.array([fit.identified for fit in fits])
        self.residuals_ = np.array([fit.residual for fit in fits])
        self.converged_ = np.array([fit.converged for fit in fits])
        self.n_iter_ = max(1, *(int(fit.n_iter) for fit in fits))
        self._n_features_out = len(fits)
        self._spreads = mad(outliers.clean_scores(subspace, rows), row_weights)
        with np.errstate(over="ignore"):
            self.explained_variance_ = self._spreads**2
        self.score_cutoff_ = outliers.score_cutoff(len(fits))
        distances = outliers.orthogonal_distances(subspace, rows)
        self.orthogonal_cutoff_ = outliers.orthogonal_cutoff(distances, row_weights)
        self.inference_ = None
        if x.shape[1] <= INFERENCE_COLUMNS if self.inference == "auto" else self.inference:
            centred = subspace._replace(components=subspace.components[:0]).remainder(kept)
            self.inference_ = padded.uncertainty(centred, kept_weights, fits[0], self.level)
        return self

    def transform(self, X: Input) -> np.ndarray:
        """Return the scores (n, k) of X (n, p)."""
        x = self._check_rows(X)
        return self._subspace().standardise(x) @ self.components_.T

    def inverse_transform(self, X: Input) -> np.ndarray:
        """Return the points (n, p) of the fitted subspace that have the scores X (n, k)."""
        check_is_fitted(self)
        scores = check_array(X, dtype=np.float64)
        if scores.shape[1] != len(self.components_):
            raise ValueError(
                f"X has {scores.shape[1]} columns, but there are {len(self.components_)} components"
            )
        return scores @ self.components_ * self.column_scales_ + self.center_

    def outliers(self, X: Input) -> pd.DataFrame:
        """Return `score_distance`, `orthogonal_distance` and `is_outlier` for each row of X.

        The cut-offs were fixed by `fit`, so X (n, p) may hold new rows.
        """
        x = self._check_rows(X)
        within = outliers.score_distances(self._subspace(), self._spreads, x)
        across = outliers.orthogonal_distances(self._subspace(), x)
        flagged = (within > self.score_cutoff_) | (across > self.orthogonal_cutoff_)
        return pd.DataFrame(
            {"score_distance": within, "orthogonal_distance": across, "is_outlier": flagged},
            index=X.index if isinstance(X, pd.DataFrame) else None,
        )

    def summary(self) -> Summary:
        """Return a printable report: loadings with standard errors, intervals and the test."""
        check_is_fitted(self)
        names = [f"PC{k + 1}" for k in range(len(self.components_))]
        default = [f"x{j}" for j in range(self.n_features_in_)]
        loadings = pd.DataFrame(
            self.components_.T, index=getattr(self, "feature_names_in_", default), columns=names
        )
        if self.inference_ is not None:
            variances = np.diag(self.inference_.direction_covariance)
            loadings.insert(1, "PC1 s.e.", np.sqrt(np.maximum(variances, 0)))
        components = {
            "scale": self.scales_,
            "identified": self.identified_,
            "sign eigenvalue": self.sign_eigenvalues_,
            "robust variance": self.explained_variance_,
            "residual": self.residuals_,
        }
        table = pd.DataFrame(components, index=names)
        return Summary(loadings, table, self.inference_, self.level, self._n_dropped)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "inference_")

    def _subspace(self) -> Subspace:
        return Subspace(self.center_, self.column_scales_, self.components_)

    def _check_rows(self, X: Input) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def _check_options(self, p: int) -> None:
        if as_count(self.n_components, "n_components") > p:
            raise ValueError(f"n_components={self.n_components} is more than n_features={p}")
        for name, allowed in (
            ("scale", (None, "none", "mad")),
            ("reweight", (False, True)),
            ("inference", (False, True, "auto")),
        ):
            value = getattr(self, name)
            if np.ndim(value) or value not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, not {value!r}")

    def _deflate(self, x: np.ndarray, weights: np.ndarray) -> Deflation:
        options = {"method": self.method, "tol": self.tol, "max_iter": self.max_iter}
        result = deflate(x, weights, self.n_components, self.center, self.scale == "mad", **options)
        statuses = {f"component {k + 1}": Status(int(f.status)) for k, f in enumerate(result.fits)}
        for what, status in {"the spatial median": result.centre_status, **statuses}.items():
            if status == Status.NONFINITE_INPUT:
                raise ValueError("X overflows float64 once it is centred and scaled; rescale it")
            if status != Status.CONVERGED:
                message = f"{what} did not converge: {status.message}"
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result


def _check_weights(sample_weight: Input | None, n: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(n, 1.0 if sample_weight is None else sample_weight)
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
