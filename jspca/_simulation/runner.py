"""Share a design's unfinished blocks among cores, devices and processes."""

import hashlib
import queue
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jspca._arrays.inputs import as_count
from jspca._arrays.threads import cpu_count
from jspca._simulation import processes
from jspca._simulation.design import Design, Results
from jspca._simulation.programs import Programs
from jspca._simulation.store import Block, Store, check_folder, write_manifest

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
    from tqdm.auto import tqdm

Shape = tuple[int, int]


def _plan(programs: Programs, store: Store, replicates: int) -> list[tuple[Block, Shape]]:
    """List the blocks to run. Each new shape comes early, so that cores compile side by side."""
    tasks, seen = [], dict[Any, int]()
    for group in range(len(programs.groups)):
        gaps = store.gaps(group, replicates)
        if not gaps:
            continue
        shape = programs.block_shape(group, replicates, jax.local_devices()[0])
        kind, size = str(programs.sample_shape(group)), shape[0] * shape[1]
        for first, last in gaps:
            for start in range(first, last, size):
                seen[kind] = seen.get(kind, 0) + 1
                tasks.append(
                    (seen[kind] > 1, start, Block(group, start, min(start + size, last)), shape)
                )
    return [(block, shape) for _, _, block, shape in sorted(tasks)]


def _agree(stored: Results, fresh: Results) -> bool:
    """Compare loosely enough for another machine's rounding, which can change a step count."""
    if set(stored) != set(fresh):
        return False
    for name, new in fresh.items():
        old = stored[name][:, : new.shape[1]]
        if old.shape != new.shape:
            return False
        close = np.isclose(old, new, rtol=1e-3, atol=1e-4, equal_nan=True)
        if name != "n_iter" and close.size and close.mean() < 0.9:
            return False
    return True


def _check_reproduces(programs: Programs, store: Store, replicates: int) -> None:
    """Rerun a stored block: names cannot reveal an edited function or a changed random stream."""
    block, device = min(store.blocks), jax.local_devices()[0]
    shape = programs.block_shape(block.group, replicates, device)
    stop = min(block.stop, block.start + shape[0] * shape[1])
    if not _agree(store.load(block), programs.run(block.group, block.start, stop, shape, device)):
        raise ValueError(
            f"the results in {store.folder} cannot be reproduced: the sampler, the statistic or "
            "JAX's random stream has changed (its manifest lists the versions). Use another folder"
        )


def _workers() -> list[Any]:
    """Return a device for each thread. One CPU device serves all of its cores."""
    devices = jax.local_devices()
    copies = max(cpu_count() // len(devices), 1) if devices[0].platform == "cpu" else 1
    return devices * copies


def _execute(
    programs: Programs, store: Store, tasks: list[tuple[Block, Shape]], progress: bool | None
) -> None:
    workers = _workers()
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in workers:
        idle.put(device)

    def work(block: Block, shape: Shape) -> None:
        device = idle.get()
        try:
            with jax.enable_x64(programs.design.dtype == "float64"):
                store.save(block, programs.run(*block, shape, device))
        finally:
            idle.put(device)

    effort = [len(cells) * programs.sample_bytes(g) for g, cells in enumerate(programs.groups)]
    costs = [effort[block.group] * (block.stop - block.start) for block, _ in tasks]
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    bar = tqdm(
        total=sum(costs),
        disable=not (watched if progress is None else progress),
        delay=0 if progress else 2,
        smoothing=0.02,
        bar_format="{percentage:3.0f}% {bar} {elapsed} gone, {remaining} left",
    )
    pool = ThreadPoolExecutor(len(workers))
    try:
        futures = {pool.submit(work, *task): cost for task, cost in zip(tasks, costs, strict=True)}
        for future in as_completed(futures):
            future.result()
            bar.update(futures[future])
    finally:
        pool.shutdown(cancel_futures=True)
        bar.close()


def run(design: Design, replicates: int, folder: Path | None, progress: bool | None) -> Store:
    """Bring a design up to `replicates`, reusing whatever the folder already holds."""
    replicates = as_count(replicates, "replicates")
    store, programs = Store(folder), Programs(design)
    groups = range(len(programs.groups))
    previous = None if folder is None else check_folder(folder, design.settings)
    store.refresh()
    if not any(store.gaps(group, replicates + 1) for group in groups):
        raise ValueError(
            f"{folder} already holds more than {replicates} replicates; ask for as many or more"
        )

    with jax.enable_x64(design.dtype == "float64"):
        tasks = _plan(programs, store, replicates)
        # A finished study of the paper's needs no drawing, so it opens under any random stream.
        if store.blocks and (tasks or "study" not in design.about):
            _check_reproduces(programs, store, replicates)
        plan = hashlib.sha256(repr((design.settings, tasks)).encode()).digest()
        if len(set(processes.exchange(plan))) > 1:
            raise ValueError("the processes disagree on the settings, or do not share the folder")
        if folder is not None and jax.process_index() == 0:
            write_manifest(folder, design.settings, replicates, previous)
        processes.exchange(b"")
        mine = tasks[jax.process_index() :: jax.process_count()]
        if mine:
            _execute(programs, store, mine, progress if jax.process_index() == 0 else False)
        store.memory = processes.pool_files(store.memory)
    store.refresh()
    if any(store.gaps(group, replicates) for group in groups):
        raise ValueError(f"results are missing from {folder}; every process must share that folder")
    return store
