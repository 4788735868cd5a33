"""Run blocks of replicates on this process's cores or devices."""

import contextlib
import queue
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import jax

from jspca._arrays.machine import cpu_count
from jspca._arrays.memory import Budget, exhausted
from jspca._arrays.xla.compiler import one_core_options
from jspca._simulation import plan
from jspca._simulation.design import Design, Results
from jspca._simulation.grid import Groups, describe
from jspca._simulation.plan import Shape
from jspca._simulation.processes import Team
from jspca._simulation.programs import Programs
from jspca._simulation.store import Block

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
    from tqdm.auto import tqdm

_POLL_SECONDS = 0.25


class Workers:
    """A thread for each GPU, or for each core that there is memory for."""

    def __init__(
        self, design: Design, groups: Groups, replicates: int, team: Team, budget: Budget
    ) -> None:
        self.groups, self._team = groups, team
        self.devices: list[Any] = list(jax.local_devices())
        on_cpu = self.devices[0].platform == "cpu"
        self.programs = Programs(design)
        self._samples = {group: self.programs.sample_shape(c[0]) for group, c in groups.items()}
        if on_cpu:
            room = budget.limit // max(map(plan.working_memory, self._samples.values()))
            self.devices *= max(int(min(cpu_count(), room)) // len(self.devices), 1)
            if len(self.devices) > 1:
                self.programs.compiler_options = one_core_options()
        # With few groups, split each so that no worker stays idle.
        parts = team.count * -(-len(self.devices) // len(groups))
        share = -(-replicates // parts)
        self.shapes = {group: self._shape(group, share) for group in self._samples}
        self._smaller: dict[tuple[str, Shape], Shape] = {}  # for shapes that ran out of memory

    def _shape(self, group: int, replicates: int) -> Shape:
        sample, shared = self._samples[group], self.programs.design.shares_rows
        cells = len(self.groups[group])
        return plan.block_shape(self.devices[0], sample, cells, replicates, shared)

    @contextlib.contextmanager
    def briefly(self, ranges: list[Block]) -> Iterator[None]:
        """Use blocks no longer than these short ranges, where a whole block would be costly."""
        usual = dict(self.shapes)
        for group, start, stop in ranges:
            size = min(usual[group].size, stop - start)
            chunks = min(usual[group].chunks, -(-(stop - start) // size))
            self.shapes[group] = usual[group]._replace(chunks=chunks, size=size)
        try:
            yield
        finally:
            self.shapes = usual

    def blocks(self, ranges: list[Block]) -> list[Block]:
        """Cut ranges into blocks. New shapes come first, so that cores compile side by side."""
        ranked, seen = [], set()
        for group, first, last in ranges:
            kind, step = str(self._samples[group]), self.shapes[group].replicates
            for start in range(first, last, step):
                ranked.append((kind in seen, start, Block(group, start, min(start + step, last))))
                seen.add(kind)
        return [block for _, _, block in sorted(ranked)]

    def _work(self, block: Block, device: Any, finish: Callable[[Block, Results], None]) -> None:
        """Run a block, in smaller parts if memory runs out."""
        group, start, stop = block
        kind, shape, cells = str(self._samples[group]), self.shapes[group], self.groups[group]
        while start < stop:
            while (kind, shape) in self._smaller:
                shape = self._smaller[kind, shape]
            part = Block(group, start, min(start + shape.replicates, stop))
            try:
                results = self.programs.run(cells, part.start, part.stop, shape, device)
            except Exception as error:
                if not exhausted(error):
                    raise
                if (smaller := shape.halved()) is None:
                    raise MemoryError(
                        f"one replicate with {describe(cells[0])} does not fit in the "
                        f"{device.platform.upper()}'s memory; make it smaller, use float32, or "
                        "free the device of other jobs"
                    ) from error
                self._smaller[kind, shape] = smaller
                continue
            finish(part, results)
            start = part.stop

    def run(
        self, ranges: list[Block], finish: Callable[[Block, Results], None], progress: bool | None
    ) -> None:
        """Compute ranges of replicates, and call `finish` on each block from its thread.

        This thread only waits, so it is free to see a signal or another process's failure.
        """
        idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in self.devices:
            idle.put(device)

        def work(block: Block) -> int:
            device = idle.get()
            try:
                with jax.enable_x64(self.programs.design.dtype == "float64"):
                    self._work(block, device, finish)
            finally:
                idle.put(device)
            return self._cost(block)

        blocks = self.blocks(ranges)
        wanted = progress if blocks and self._team.index == 0 else False
        bar = _bar(sum(map(self._cost, blocks)), wanted)
        pool, ahead = ThreadPoolExecutor(len(self.devices)), 2 * len(self.devices)
        try:
            blocks.reverse()
            pending: set[Any] = set()
            while blocks or pending:
                while blocks and len(pending) < ahead:
                    pending.add(pool.submit(work, blocks.pop()))
                done, pending = wait(pending, _POLL_SECONDS, FIRST_COMPLETED)
                bar.update(sum(future.result() for future in done))
                self._team.check()
        finally:
            pool.shutdown(wait=self._team.count == 1, cancel_futures=True)
            bar.close()

    def _cost(self, block: Block) -> int:
        effort = len(self.groups[block.group]) * plan.bytes_of(self._samples[block.group])
        return effort * (block.stop - block.start)


def _bar(total: int, progress: bool | None) -> Any:
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        total=total,
        disable=not (watched if progress is None else progress),
        delay=0 if progress else 2,
        smoothing=0.02,
        bar_format="{percentage:3.0f}% {bar} {elapsed} gone, {remaining} left",
    )
