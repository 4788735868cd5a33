"""Data models for `jspca.simulate`."""

from jspca._simulation.samplers import contaminate, elliptical, independent, skewed

__all__ = ["contaminate", "elliptical", "independent", "skewed"]
