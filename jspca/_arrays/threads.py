"""Work on blocks of a NumPy array with every core."""

import contextlib
import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jspca._arrays.machine import cpu_count

_LEAST_SHARE = 16  # items a thread, so that the threads' working copies stay small beside the data

_sharing = contextvars.ContextVar("sharing", default=False)
_borrowed = contextvars.ContextVar("borrowed", default=0)  # cores
_turn = threading.Lock()  # BLAS has one thread count for the whole process


def _renew_lock() -> None:
    global _turn
    _turn = threading.Lock()


if hasattr(os, "register_at_fork"):  # a child cannot wait for a thread that it did not inherit
    os.register_at_fork(after_in_child=_renew_lock)


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def borrow_cores() -> Iterator[int]:
    """Take over the cores that BLAS may use, so that a limit set by the user or joblib holds.

    BLAS's own threads spin for a while after each call, and would slow the next `sum_over`. So
    a caller that has little for BLAS to do between sums should borrow once, around them all.
    """
    if cores := _borrowed.get():
        yield cores
        return
    with _turn:
        cores = min([cpu_count(), *(library["num_threads"] for library in _blas().info())])
        token = _borrowed.set(cores)
        try:
            with _blas().limit(limits=1):
                yield cores
        finally:
            _borrowed.reset(token)


def _add(total: Any, term: Any) -> Any:
    if isinstance(term, tuple):
        return getattr(term, "_make", tuple)(map(_add, total, term))
    if term is not None:
        total += term
    return total


def in_a_share() -> bool:
    """Say whether this code runs within `sum_over`."""
    return _sharing.get()


def sum_over(
    function: Callable[[Any], Any], items: Sequence[Any], add: Callable[[Any, Any], Any] = _add
) -> Any:
    """Add up a function's new arrays, or tuples of them, always in the same order.

    No thread outlives the call, so a process can fork after it.
    """
    if in_a_share() or len(items) < 2:
        return functools.reduce(add, map(function, items)) if items else None
    stop = threading.Event()

    def work(share: Sequence[Any]) -> Any:
        _sharing.set(True)
        wanted = itertools.takewhile(lambda _: not stop.is_set(), share)
        return functools.reduce(add, map(function, wanted))

    with borrow_cores() as available, ThreadPoolExecutor(available) as pool:
        cores = min(available, max(len(items) // _LEAST_SHARE, 2))
        try:
            # A copy of the context carries NumPy's error state.
            first, *others = (items[k::cores] for k in range(cores))
            pending = [pool.submit(contextvars.copy_context().run, work, own) for own in others]
            total = contextvars.copy_context().run(work, first)
            return functools.reduce(add, (future.result() for future in pending), total)
        finally:
            stop.set()
