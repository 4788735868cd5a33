"""Run a benchmark's independent cases in one process a core."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any


def each(function: Callable[..., Any], *arguments: Iterable[Any]) -> Iterator[Any]:
    """Do what `map` does."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        yield from pool.map(function, *arguments)
