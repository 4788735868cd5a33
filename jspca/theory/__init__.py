"""Population quantities of the model X = σ·O·diag(λ, 1, …, 1)·Z, by quadrature.

Z is standard normal (`df=None`) or standard multivariate t. λ is a ratio of standard
deviations. Functions broadcast over arrays and return float64 NumPy values, whatever JAX's
settings.
"""

from jspca.theory._population import Population, covariance, population, radial_objective
from jspca.theory._signs import tau, tau_closed_form, tau_tail, threshold, threshold_constant

__all__ = [
    "Population",
    "covariance",
    "population",
    "radial_objective",
    "tau",
    "tau_closed_form",
    "tau_tail",
    "threshold",
    "threshold_constant",
]
