"""The sign covariance matrix of the model, and the threshold. Neither depends on Z's radius."""

import functools

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from jspca.theory._arguments import Real, broadcast, dimension, number

_STEP = 0.2
_SMALLEST = 1e-12


def _integral(lam: float, power: int, lead: float, tail: float) -> float:
    """Return ∫ x^power (1 + λ²x)^−lead (1 + x)^−tail dx over x > 0.

    In log x the integrand is analytic and decays exponentially, so the trapezoid rule is exact
    to rounding, whatever the scales of λ and p.
    """
    knee = -2 * np.log(lam)
    first, last = min(knee, -np.log1p(tail)) - 42, max(knee, 0) + 84
    s = first + _STEP * np.arange((last - first) // _STEP)
    logs = (power + 1) * s - lead * np.logaddexp(0, s - knee) - tail * np.logaddexp(0, s)
    return float(_STEP * np.exp(logs).sum())


def lead_eigenvalue(lam: float, p: float) -> float:
    """Return τ for one model."""
    return min(lam**2 / 2 * _integral(lam, 0, 1.5, (p - 1) / 2), 1.0)


def tail_eigenvalue(lam: float, p: float) -> float:
    """Return τ₀ from its own integral, since 1 − τ cancels at large λ."""
    return _integral(lam, 0, 0.5, (p + 1) / 2) / 2


def eigenvector_variance(lam: float, p: float) -> float:
    """Return E(u₁²u₂²)/(τ − τ₀)² for u = X/‖X‖."""
    if lam == 1:
        return np.inf
    gap = (lam - 1) * (lam + 1) / 2 * _integral(lam, 0, 1.5, (p + 1) / 2)
    return lam**2 / 4 * _integral(lam, 1, 1.5, (p + 1) / 2) / gap**2


def tau(lam: ArrayLike, p: ArrayLike) -> Real:
    """Return τ(λ, p), the sign covariance's eigenvalue along the first axis (Lemma 1).

    Examples
    --------
    >>> print(round(jspca.theory.tau(3, 2), 12))
    0.75
    """
    return broadcast(lead_eigenvalue, number(lam, "lam", _SMALLEST), dimension(p, 1))


def tau_tail(lam: ArrayLike, p: ArrayLike) -> Real:
    """Return τ₀ = (1 − τ)/(p − 1), the sign covariance's other eigenvalue.

    Examples
    --------
    >>> print(round(jspca.theory.tau_tail(3, 2), 12))
    0.25
    """
    return broadcast(tail_eigenvalue, number(lam, "lam", _SMALLEST), dimension(p, 2))


def _closed_form(lam: float, p: float) -> float:
    if p != 3:
        return (lam / (lam + 1)) ** (p / 2)
    excess = (lam - 1) * (lam + 1)
    if excess < 0.1:  # the formula below cancels, so sum its series
        return lam**2 * sum((-excess) ** k / (2 * k + 3) for k in range(18))
    return lam**2 / excess * (1 - np.arccos(1 / lam) / np.sqrt(excess))


def tau_closed_form(lam: ArrayLike, p: ArrayLike) -> Real:
    """Return τ by the appendix's closed forms, for p = 2, 3 or 4 and λ ≥ 1.

    Examples
    --------
    >>> print(jspca.theory.tau_closed_form(3, 4))
    0.5625
    """
    return broadcast(_closed_form, number(lam, "lam", 1), dimension(number(p, "p", 2, 4), 2))


def _threshold(p: float) -> float:
    if p == 2:  # τ = λ/(λ + 1)
        return 1.0
    return optimize.brentq(lambda lam: lead_eigenvalue(lam, p) - 0.5, 1, 2 * p**0.5, xtol=1e-15)


def threshold(p: ArrayLike) -> Real:
    """Return λ*ₚ, the root of τ(λ, p) = ½. The component is identified above it.

    Examples
    --------
    >>> print(round(jspca.theory.threshold(3), 3))
    1.815
    """
    return broadcast(_threshold, dimension(p, 2))


@functools.cache
def threshold_constant() -> float:
    """Return C, the limit of λ*ₚ/√p, by solving the equation in the proof of Theorem 5.

    Examples
    --------
    >>> round(jspca.theory.threshold_constant(), 9)
    1.633978435
    """

    def excess(c: float) -> float:
        return 0.5 - np.sqrt(np.pi / 2) * special.erfcx(1 / (np.sqrt(2) * c)) / c

    return float(optimize.brentq(excess, 1, 2, xtol=1e-15))
