"""Settings for XLA's CPU compiler, and a way round one of its slow paths."""

import os
from typing import Any

import jax
import jaxlib.version
from jax import Array

# JAX 0.10 still has an older code generator, which takes three fifths of the time.
_OLD_GENERATOR = jaxlib.version.__version__.startswith("0.10.")

_ONE_CORE = {
    # XLA would hand parts of small loops to its own threads, which takes longer than they do.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    # The solver's loops run as fast at this level, which compiles in a fifth less time.
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
    **({"xla_cpu_use_fusion_emitters": False} if _OLD_GENERATOR else {}),
}


def one_core_options() -> dict[str, Any]:
    """Return compiler options for programs that run side by side on a CPU. `XLA_FLAGS` wins."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _ONE_CORE.items() if name not in flags}


def outlived_by(number: Array, *vectors: Array) -> Array:
    """Return a number, and keep the loop behind it from writing over these finite vectors.

    The older generator does not vectorise a loop whose output takes the place of an input.
    """
    if not _OLD_GENERATOR or jax.default_backend() != "cpu":
        return number
    return number + 0 * sum(vector[0] for vector in vectors)
