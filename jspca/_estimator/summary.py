"""A fitted estimator in words and numbers."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jspca._core.inference import Inference, Regime
from jspca._pickles import public


def _paragraph(text: str) -> str:
    return "\n" + textwrap.fill(text, 88)


@public()
@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """What `SpatialPCA.summary` returns. Printing it gives the report.

    Attributes
    ----------
    loadings : DataFrame
        A row a variable: each component's loading, and the first's standard error.
    components : DataFrame
        A row a component: scale, sign eigenvalue, robust variance and residual.
    inference : Inference or None
        For the first component.
    level : float
    n_dropped : int
        Rows that reweighting left out.
    """

    loadings: pd.DataFrame
    components: pd.DataFrame
    inference: Inference | None
    level: float
    n_dropped: int

    def __repr__(self) -> str:
        parts = [
            "Loadings",
            self.loadings.to_string(float_format="{:.4f}".format),
            "",
            self.components.to_string(float_format="{:.4g}".format),
            *self._uncertainty(),
        ]
        missed = self.components.index[~self.components["identified"]]
        if len(missed):
            parts.append(_paragraph(_not_identified(list(missed))))
        if self.n_dropped:
            parts.append(
                _paragraph(
                    f"Reweighting left out {self.n_dropped} rows. Standard errors treat the "
                    "others as the whole sample, and ignore that selection."
                )
            )
        return "\n".join(parts)

    def _uncertainty(self) -> list[str]:
        result = self.inference
        if result is None:
            return ["\nNo standard errors were computed (see the `inference` option)."]
        low, high = result.scale_interval
        lines = [
            f"\nPC1 at {self.level * 100:g}% confidence",
            f"  scale          {low:.4g} to {high:.4g}",
            f"  direction      within {np.degrees(result.cone_angle):.3g} degrees",
            f"  identified?    p = {result.p_value:.2g} against a sign eigenvalue of 1/2 or less",
        ]
        if result.regime == Regime.KINKED:
            lines.append("  The fit lies on a kink of the objective; its interval inverts a test.")
        return lines


def report(
    results: Any, names: Sequence[Any], inference: Inference | None, level: float, n_dropped: int
) -> Summary:
    """Build the summary of a `Fit`, or of anything with its fields."""
    labels = [f"PC{k + 1}" for k in range(len(results.components))]
    loadings = pd.DataFrame(results.components.T, index=names, columns=labels)
    if inference is not None:
        variances = np.diag(inference.direction_covariance)
        loadings.insert(1, "PC1 s.e.", np.sqrt(np.maximum(variances, 0)))
    components = {
        "scale": results.scales,
        "identified": results.identified,
        "sign eigenvalue": results.sign_eigenvalues,
        "robust variance": results.explained_variance,
        "residual": results.residuals,
    }
    return Summary(loadings, pd.DataFrame(components, index=labels), inference, level, n_dropped)


def _not_identified(names: list[str]) -> str:
    return (
        f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} not identified: no direction "
        "dominates the rows enough (the sign eigenvalue is at most 1/2), so the estimator's scale "
        "is 0. This is common in real data, and is not a failure. The loadings are still a robust "
        "principal direction: the leading eigenvector of the sign covariance matrix, which gives "
        "every row the same weight whatever its length. Where the sign eigenvalue is 0, no "
        "variation is left and the direction is arbitrary."
    )
