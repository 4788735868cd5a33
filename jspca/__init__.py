"""A robust estimator of the leading principal component, in JAX.

The estimator minimises mean(‖x − v‖‖x + v‖ − ‖x‖²). It is due to Virta, Radojičić and
Voutilainen, "New M-estimator of the leading principal component", arXiv:2510.02799.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jspca._arrays.status import Status
from jspca._core.batch import solve_batch
from jspca._core.functions import (
    hessian,
    objective,
    radius,
    residual,
    sign_covariance,
    weiszfeld_map,
)
from jspca._core.history import History, history
from jspca._core.inference import Inference, Regime, infer
from jspca._core.median import spatial_median
from jspca._core.resampling import Influence, bootstrap, influence
from jspca._core.solution import Solution
from jspca._core.solve import solve

if TYPE_CHECKING:
    from jspca import plots, samplers, studies, theory
    from jspca._estimator.spatial_pca import SpatialPCA
    from jspca._estimator.summary import Summary
    from jspca._simulation.simulate import load_results, replay, simulate, summarise
    from jspca._studies.verification import Verification, verify, verify_model

__version__ = "0.1.0"

__all__ = [
    "History",
    "Inference",
    "Influence",
    "Regime",
    "Solution",
    "SpatialPCA",
    "Status",
    "Summary",
    "Verification",
    "bootstrap",
    "hessian",
    "history",
    "infer",
    "influence",
    "load_results",
    "objective",
    "plots",
    "radius",
    "replay",
    "residual",
    "samplers",
    "sign_covariance",
    "simulate",
    "solve",
    "solve_batch",
    "spatial_median",
    "studies",
    "summarise",
    "theory",
    "verify",
    "verify_model",
    "weiszfeld_map",
]

# Everything heavier than JAX loads on first use.
_SUBMODULES = ("plots", "samplers", "studies", "theory")
_DEFERRED = {
    "SpatialPCA": "_estimator.spatial_pca",
    "Summary": "_estimator.summary",
    **dict.fromkeys(("load_results", "replay", "simulate", "summarise"), "_simulation.simulate"),
    **dict.fromkeys(("Verification", "verify", "verify_model"), "_studies.verification"),
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"jspca.{name}")
    if name in _DEFERRED:
        return getattr(importlib.import_module(f"jspca.{_DEFERRED[name]}"), name)
    raise AttributeError(f"module 'jspca' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
