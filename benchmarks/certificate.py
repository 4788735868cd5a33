"""Recompute float32 certificates in float64. Usage: python benchmarks/certificate.py"""

import numpy as np
from baseline import describe_machine

import jspca

TOL = 1e-5  # the default in float32


def fit_residual(x: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Return the true residual of `solve`: of its minimiser, or else of its eigenvector."""
    fit, x = jspca.solve(x, weights=weights), x.astype(float)
    assert fit.converged
    shares = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum(dtype=float)
    squares, v = np.einsum("ij,ij->i", x, x), np.asarray(fit.v, float)
    if not fit.identified:
        axis = np.asarray(fit.direction, float)
        image = (shares * (x @ axis) / squares) @ x
        return np.linalg.norm(image / (image @ axis) - axis)
    shares = shares / np.sqrt((squares + v @ v) ** 2 - 4 * (x @ v) ** 2)
    gradient = shares @ (squares + v @ v) * v - 2 * (shares * (x @ v)) @ x
    return np.linalg.norm(gradient) / np.linalg.norm(v)


def median_residual(x: np.ndarray) -> float:
    """Return the length of the mean unit vector from the spatial median to the rows."""
    offsets = x - np.asarray(jspca.spatial_median(x), float)
    return np.linalg.norm(1 / np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) @ offsets) / len(x)


if __name__ == "__main__":
    describe_machine()
    for n in (16_384, 1_000_000, 5_000_000, 20_000_000):
        rng = np.random.default_rng(0)
        z = rng.standard_normal((n, 3), np.float32)
        x, weights = z * np.float32([4, 1, 1]), rng.random(n, np.float32)
        residuals = {
            "solve": fit_residual(x),
            "weighted": fit_residual(x, weights),
            "tied": fit_residual(np.repeat(x[:64], n // 64, axis=0)),
            "eigenvector": fit_residual(z * np.float32([1.5, 1, 1])),
            "median": median_residual(np.abs(x)),
        }
        shown = ", ".join(f"{name} {value / TOL:.2f}" for name, value in residuals.items())
        print(f"n = {n:>8}, true residual over the tolerance: {shown}", flush=True)
