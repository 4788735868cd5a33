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

from jspca._arrays.machine import cpu_count
from jspca._arrays.xla.chunks import even
from jspca._simulation.design import Design, Results
from jspca._simulation.grid import Cell, Value, identity
from jspca._simulation.plan import Shape

Fixed = tuple[tuple[str, Value], ...]
Numbers = dict[str, np.ndarray]

_SAMPLER, _STATISTIC = 0, 1  # the two streams of keys
_BATCHED_LAPACK = re.compile(r'@lapack_(?!.*num_batch_dims = "0")')


def replicate_key(stream: int, seed: Any, index: Any) -> Array:
    """Return a replicate's key. Every cell uses it, so curves across the grid are smooth."""
    root = jnp.stack([jnp.uint32(stream), seed])  # as `jax.random.key(2**32 * stream + seed)`
    return jax.random.fold_in(jax.random.wrap_key_data(root, impl="threefry2x32"), index)


def _named(output: Any) -> dict[str, Array]:
    if hasattr(output, "_asdict"):
        output = output._asdict()
    if isinstance(output, tuple | list) or output is None:
        raise TypeError("the statistic must return an array, or a dict or named tuple of arrays")
    named = output if isinstance(output, Mapping) else {"value": output}
    return {str(name): jnp.asarray(value) for name, value in named.items() if value is not None}


def _over(count: int, function: Callable[[Any], Any], batch: Any) -> Any:
    """Apply `vmap`, unless the batch has one member: that would only cost tracing."""
    if count > 1:
        return jax.vmap(function, axis_size=count)(batch)
    return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], batch)))


class Programs:
    """A design's compiled functions, for use from several threads under its float type."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.compiler_options: dict[str, Any] | None = None
        self._seed = np.uint32(design.seed)
        self._known: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}
        self._turns = threading.Semaphore(max((cpu_count() - 1) // 2, 1))
        self._output_order: dict[str, None] = {}

    def _once(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Remember a result. A second thread that needs it waits for the first."""
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._known:
                self._known[key] = compute()
        return self._known[key]

    def _sample(self, fixed: Fixed, seed: Array, index: Array, numbers: Any) -> Any:
        return self.design.sampler(replicate_key(_SAMPLER, seed, index), **dict(fixed), **numbers)

    def _statistic(self, fixed: Fixed, seed: Array, index: Array, numbers: Any, sample: Any) -> Any:
        key = {"key": replicate_key(_STATISTIC, seed, index)} if self.design.needs_key else {}
        output = _named(self.design.statistic(sample, **dict(fixed), **numbers, **key))
        self._output_order.update(dict.fromkeys(output))  # JAX sorts a dict's keys
        return output

    def _draw(self, fixed: Fixed, seed: Array, indices: Array, numbers: Any) -> Any:
        """Draw the replicates with the given (chunks, size) indices."""
        return lax.map(jax.vmap(lambda index: self._sample(fixed, seed, index, numbers)), indices)

    def _measure(
        self, fixed: Fixed, seed: Array, indices: Array, numbers: Any, samples: Any
    ) -> Any:
        """Apply the statistic to (chunks, size) draws in (launches, width) cells."""
        launches, width = next(iter(numbers.values())).shape[:2] if numbers else (1, 1)

        def launch(chunk: tuple[Array, Any], cells: Any) -> Any:
            def replicate(draw: tuple[Array, Any]) -> Any:
                index, sample = draw
                return _over(width, lambda c: self._statistic(fixed, seed, index, c, sample), cells)

            return _over(indices.shape[1], replicate, chunk)

        def all_cells(chunk: tuple[Array, Any]) -> Any:
            return lax.scan(lambda _, c: (None, launch(chunk, c)), None, numbers, launches)[1]

        return lax.map(all_cells, (indices, samples))

    def _split(self, cell: Cell, *sample: Any) -> tuple[Fixed, Numbers]:
        """Sort the sampler's arguments, or with a sample the statistic's, into fixed and traced.

        A number is fixed at compile time only if the function cannot be traced with it, as when
        it is a shape.
        """
        design, function = self.design, self._statistic if sample else self._sample
        arguments = design.arguments(design.statistic if sample else design.sampler, cell)
        numbers = {
            name: np.asarray(value, design.dtype)
            for name, value in arguments.items()
            if type(value) in (int, float, tuple)
        }
        shapes = {name: array.shape for name, array in numbers.items()}
        context = tuple((arguments | shapes).items())

        def parts(names: list[str]) -> tuple[Fixed, Numbers]:
            fixed = tuple(item for item in arguments.items() if item[0] not in names)
            return fixed, {name: numbers[name] for name in names}

        def traces(names: list[str]) -> bool:
            (fixed, free), seed = parts(names), self._seed
            try:
                jax.eval_shape(functools.partial(function, fixed), seed, seed, free, *sample)
            except (TypeError, ValueError, IndexError):
                return False
            return True

        def traceable() -> list[str]:
            names = [name for name in numbers if name not in design.static]
            return names if not names or traces(names) else [n for n in names if traces([n])]

        return parts(self._once(("traceable", bool(sample), context), traceable))

    def sample_shape(self, cell: Cell) -> Any:
        """Return the shapes of one replicate's draw."""
        fixed, numbers = self._split(cell)
        sampler = functools.partial(self._sample, fixed)
        key = ("shape", fixed, str(jax.tree.map(np.shape, numbers)))
        return self._once(key, lambda: jax.eval_shape(sampler, self._seed, self._seed, numbers))

    def _alike(self, cells: list[Cell]) -> list[tuple[Fixed, dict[int, Numbers]]]:
        """Sort a group's cells, by their positions, into those that share a program."""

        def sort() -> list[tuple[Fixed, dict[int, Numbers]]]:
            sample, kinds = self.sample_shape(cells[0]), dict[Any, dict[int, Numbers]]()
            for position, cell in enumerate(cells):
                fixed, numbers = self._split(cell, sample)
                kind = fixed, tuple(array.shape for array in numbers.values())
                kinds.setdefault(kind, {})[position] = numbers
            return [(fixed, members) for (fixed, _), members in kinds.items()]

        return self._once(("alike", *map(identity, cells)), sort)

    def _lower(self, function: Callable[..., Any], fixed: Fixed, *arguments: Any) -> Any:
        return jax.jit(functools.partial(function, fixed)).lower(self._seed, *arguments)

    def source(self, cells: list[Cell]) -> list[str]:
        """Return all that is computed for a replicate of a group, constants included, as text."""

        def text(function: Callable[..., Any], fixed: Fixed, *arguments: Any) -> str:
            key = ("text", function, fixed, str(jax.tree.map(np.shape, arguments)))
            lower = functools.partial(self._lower, function, fixed, self._seed, *arguments)
            return self._once(key, lambda: lower().as_text())

        sample = self.sample_shape(cells[0])
        return [text(self._sample, *self._split(cells[0]))] + [
            text(self._statistic, fixed, next(iter(members.values())), sample)
            for fixed, members in self._alike(cells)
        ]

    def _call(self, function: Callable[..., Any], fixed: Fixed, indices: Array, *rest: Any) -> Any:
        """Run a program, taking turns if it could deadlock as `_arrays.xla.spectra` describes."""

        def build() -> tuple[Any, bool]:
            lowered = self._lower(function, fixed, indices, *rest)
            risky = not self.design.is_the_papers and _BATCHED_LAPACK.search(lowered.as_text())
            return lowered.compile(self.compiler_options), bool(risky)

        types = str(jax.tree.map(lambda a: (a.shape, a.dtype), (indices, rest)))
        program, needs_turns = self._once((function, fixed, types, indices.device), build)
        with self._turns if needs_turns else contextlib.nullcontext():
            return jax.block_until_ready(program(self._seed, indices, *rest))

    def draw(self, cell: Cell, indices: Array) -> Any:
        """Draw the replicates with the given (chunks, size) indices, on their device."""
        fixed, numbers = self._split(cell)
        return self._call(self._draw, fixed, indices, numbers)

    def run(self, cells: list[Cell], start: int, stop: int, shape: Shape, device: Any) -> Results:
        """Draw a block of replicates once, and apply the statistic in each of a group's cells."""
        offsets = np.arange(shape.replicates, dtype=np.uint32).reshape(shape.chunks, shape.size)
        # The padding repeats the last replicate, so that a statistic sees no other data.
        indices = jax.device_put(np.minimum(start + offsets, stop - 1), device)
        samples = self.draw(cells[0], indices)
        rows: dict[int, Results] = {}
        for fixed, members in self._alike(cells):
            width, each = even(len(members), shape.cells), list(members.values())
            each += each[-1:] * (-len(each) % width)
            stacked = jax.tree.map(lambda *values: np.stack(values), *each)
            numbers = {name: a.reshape(-1, width, *a.shape[1:]) for name, a in stacked.items()}
            output = jax.device_get(self._call(self._measure, fixed, indices, numbers, samples))
            for k, position in enumerate(members):
                own = {name: array[:, k // width, :, k % width] for name, array in output.items()}
                rows[position] = {
                    name: array.reshape(shape.replicates, *array.shape[2:])[: stop - start]
                    for name, array in own.items()
                }
        if len({tuple((k, a.shape) for k, a in row.items()) for row in rows.values()}) > 1:
            raise ValueError("the statistic's outputs must not depend on axes that only it takes")
        names = [name for name in list(self._output_order) if name in rows[0]]
        return {name: np.stack([rows[k][name] for k in range(len(cells))]) for name in names}
