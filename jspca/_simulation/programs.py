"""Compile a design's sampler and statistic, once per shape."""

import contextlib
import functools
import re
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspca._arrays.threads import cpu_count
from jspca._core.batch import chunk_size
from jspca._simulation.design import Cell, Design, Results, Value

Fixed = tuple[tuple[str, Value], ...]

_BLOCK_CHUNKS = 32  # chunks of draws held at a time on a CPU
_BLOCK_BYTES = 2**25
_BATCHED_LAPACK = re.compile(r'@lapack_(?!.*num_batch_dims = "0")')


def replicate_key(seed: Any, index: Any) -> Array:
    """Return a replicate's key. Every cell uses it, so curves across the grid are smooth."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)


def _named(output: Any) -> dict[str, Array]:
    if hasattr(output, "_asdict"):
        output = output._asdict()
    if isinstance(output, tuple | list) or output is None:
        raise TypeError("the statistic must return an array, or a dict or named tuple of arrays")
    named = output if isinstance(output, Mapping) else {"value": output}
    return {str(name): jnp.asarray(value) for name, value in named.items()}


class Programs:
    """A design's compiled functions. Call it under the design's float type."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.groups = design.layout.groups()
        self._traced: dict[Any, bool] = {}
        self._shapes: dict[Fixed, Any] = {}
        self._needs_turns: dict[Any, bool] = {}
        self._turns = threading.Semaphore(max((cpu_count() - 1) // 2, 1))
        self.output_order: list[str] = []

        def draw(fixed: Fixed, indices: Array, seed: Array, numbers: dict[str, Array]) -> Any:
            def one(index: Array) -> Any:
                return design.sampler(replicate_key(seed, index), **dict(fixed), **numbers)

            return lax.map(jax.vmap(one), indices)

        def measure(fixed: Fixed, count: int, samples: Any, numbers: dict[str, Array]) -> Any:
            def one(sample: Any, cell: dict[str, Array]) -> dict[str, Array]:
                output = _named(design.statistic(sample, **dict(fixed), **cell))
                self.output_order = list(output)  # JAX sorts a dict's keys
                return output

            def chunk(sample: Any) -> Any:
                def scan(_: None, cell: dict[str, Array]) -> tuple[None, Any]:
                    return None, jax.vmap(one, (0, None))(sample, cell)

                return lax.scan(scan, None, numbers, length=count)[1]

            return lax.map(chunk, samples)

        self._draw = jax.jit(draw, static_argnums=0)
        self._measure = jax.jit(measure, static_argnums=(0, 1))

    def _split(
        self, function: Callable[..., Any], first: Any, cell: Cell
    ) -> tuple[Fixed, dict[str, np.ndarray]]:
        """Sort a cell's arguments into those fixed at compile time and those passed as numbers.

        A number is fixed only if the function cannot be traced with it, as when it is a shape.
        """
        arguments = self.design.arguments(function, cell)
        numeric = [name for name, value in arguments.items() if type(value) in (int, float)]
        context = tuple(item for item in arguments.items() if item[0] not in numeric)

        def traces(names: list[str]) -> bool:
            key = (function is self.design.sampler, context, tuple(names))
            if key not in self._traced:
                numbers = {name: np.asarray(arguments[name], self.design.dtype) for name in names}
                try:
                    jax.eval_shape(lambda a, b: function(a, **{**arguments, **b}), first, numbers)
                    self._traced[key] = True
                except (TypeError, ValueError, IndexError):
                    self._traced[key] = False
            return self._traced[key]

        free = [name for name in numeric if name not in self.design.static]
        if free and not traces(free):
            free = [name for name in free if traces([name])]
        fixed = tuple(item for item in arguments.items() if item[0] not in free)
        return fixed, {name: np.asarray(arguments[name], self.design.dtype) for name in free}

    def _sampler_arguments(self, cell: Cell) -> tuple[Fixed, dict[str, np.ndarray]]:
        return self._split(self.design.sampler, jax.eval_shape(replicate_key, 0, 0), cell)

    def sample_shape(self, group: int) -> Any:
        """Return the shapes of one replicate's draw."""
        fixed, numbers = self._sampler_arguments(self.groups[group][0])
        if fixed not in self._shapes:
            sampler = functools.partial(self.design.sampler, **dict(fixed))
            key = jax.eval_shape(replicate_key, 0, 0)
            self._shapes[fixed] = jax.eval_shape(sampler, key, **numbers)
        return self._shapes[fixed]

    def sample_bytes(self, group: int) -> int:
        """Return the size of one replicate's draw."""
        leaves = jax.tree.leaves(self.sample_shape(group))
        return max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in leaves))

    def block_shape(self, group: int, replicates: int, device: Any) -> tuple[int, int]:
        """Return how many chunks to draw at a time, and the replicates in each."""
        # With few groups, split each so that no device or core stays idle.
        workers = max(jax.device_count(), cpu_count() if jax.process_count() == 1 else 1)
        replicates = -(-replicates // -(-workers // len(self.groups)))
        largest = max(jax.tree.leaves(self.sample_shape(group)), key=lambda leaf: leaf.size)
        n = max(largest.shape[0], 1) if largest.ndim else 1
        size = min(chunk_size(device, n, largest.size // n, largest.dtype.itemsize), replicates)
        most = int(np.clip(_BLOCK_BYTES // (size * self.sample_bytes(group)), 1, _BLOCK_CHUNKS))
        chunks = -(-replicates // size)
        return -(-chunks // -(-chunks // most)), size

    def _call(self, program: Any, static: tuple[Any, ...], *arguments: Any) -> Any:
        """Run a program, taking turns if it could deadlock as `_arrays.xla.spectra` describes."""
        key = (program, static, str(jax.tree.map(np.shape, arguments)))
        if key not in self._needs_turns:
            text = program.lower(*static, *arguments).as_text()
            self._needs_turns[key] = bool(_BATCHED_LAPACK.search(text))
        with self._turns if self._needs_turns[key] else contextlib.nullcontext():
            return jax.block_until_ready(program(*static, *arguments))

    def draw(self, cell: Cell, indices: Any) -> Any:
        """Draw the replicates with the given (chunks, size) indices."""
        fixed, numbers = self._sampler_arguments(cell)
        return self._call(self._draw, (fixed,), indices, np.uint32(self.design.seed), numbers)

    def run(
        self, group: int, start: int, stop: int, shape: tuple[int, int], device: Any
    ) -> Results:
        """Draw a block of replicates once, and apply the statistic for each of a group's cells."""
        cells = self.groups[group]
        indices = start + np.arange(np.prod(shape), dtype=np.uint32).reshape(shape)
        samples = self.draw(cells[0], jax.device_put(indices, device))
        one = self.sample_shape(group)
        alike: dict[Fixed, dict[int, dict[str, np.ndarray]]] = {}
        for position, cell in enumerate(cells):
            fixed, numbers = self._split(self.design.statistic, one, cell)
            alike.setdefault(fixed, {})[position] = numbers
        rows: dict[int, Results] = {}
        for fixed, members in alike.items():
            numbers = jax.tree.map(lambda *values: np.stack(values), *members.values())
            output = jax.device_get(
                self._call(self._measure, (fixed, len(members)), samples, numbers)
            )
            for k, position in enumerate(members):
                rows[position] = {
                    name: array[:, k].reshape(indices.size, *array.shape[3:])[: stop - start]
                    for name, array in output.items()
                }
        if len({tuple((k, a.shape) for k, a in row.items()) for row in rows.values()}) > 1:
            raise ValueError("the statistic's outputs must not depend on axes that only it takes")
        names = [name for name in self.output_order if name in rows[0]]
        names += [name for name in rows[0] if name not in names]
        return {name: np.stack([rows[k][name] for k in range(len(cells))]) for name in names}
