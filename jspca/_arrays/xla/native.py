"""Compile a loop over small fits as one native function.

A vmapped chunk waits for its slowest fit, and XLA dispatches each of its kernels by itself. In one
function each fit stops when it is done, and nothing is dispatched. That is only a hint to XLA, and
some programs do not compile with it. So it is used only where jspca compiles, and can fall back.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, get_abstract_mesh

from jspca._arrays.xla import unstable
from jspca._arrays.xla.compiler import one_core_options
from jspca._arrays.xla.threads import in_a_trace

_COLUMNS, _CELLS = 20, 2**14  # beyond these, XLA's own matrix products are faster
_HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}
_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # such a function cannot call that library
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def suits(device: Any, n: int, p: int) -> bool:
    """Say whether fits of (n, p) data are faster one by one."""
    return device.platform == "cpu" and p <= _COLUMNS and n * p <= _CELLS


def _lower(function: Callable[..., Any], shapes: tuple[Any, ...]) -> Any:
    def hinted(*arguments: Any) -> Any:
        (first, *others), structure = jax.tree.flatten(jax.jit(function)(*arguments))
        return jax.tree.unflatten(structure, [unstable.with_attributes(first, _HINT), *others])

    return jax.jit(hinted).lower(*shapes)


def compiled(function: Callable[..., Any], *shapes: Any, level: int = 3) -> Any:
    """Return a function's program, or warn and return None if XLA does not take the hint."""
    options = one_core_options(_OPTIONS | {"xla_backend_optimization_level": level})
    try:
        program = _lower(function, shapes).compile(options)
        if 'inlineable="false"' in program.as_text():
            return program
    except jax.errors.JaxRuntimeError:
        pass
    what = "does not compile small fits as one function"
    warnings.warn(unstable.lost(what, "they are slower on a CPU"), stacklevel=1)
    return None


@functools.lru_cache(256)
def _remembered(function: Any, level: int, structure: Any, kinds: Any, place: Any, *_: Any) -> Any:
    shapes = (jax.ShapeDtypeStruct(*kind, sharding=place) for kind in kinds)
    return compiled(function, *structure.unflatten(shapes), level=level)


def program_for(function: Callable[..., Any], arrays: tuple[Any, ...], level: int = 3) -> Any:
    """Return a program for arrays that are at hand on one CPU, or None. The first is the data."""
    data, (leaves, structure) = arrays[0], jax.tree.flatten(arrays)
    if in_a_trace(arrays) or jax.config.jax_disable_jit:
        return None
    on_a_mesh = isinstance(data.sharding, NamedSharding) or not get_abstract_mesh().empty
    if on_a_mesh or not suits(data.device, *data.shape[-2:]):
        return None
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _remembered(function, level, structure, kinds, data.sharding, jax.enable_x64.value)
