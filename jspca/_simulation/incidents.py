"""What goes wrong in NumPy code during a study, and in which replicates.

A compiled program cannot catch an exception. So each call of `on_host` is told which replicate it
serves, reports to the study's `Incidents`, and returns a placeholder that is blanked afterwards.
"""

import dataclasses
import itertools
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

T = TypeVar("T")
Caller = tuple[int, Hashable]  # the sampler or the statistic, and its fixed arguments
Failure = tuple[str, Exception]  # where, and what

# Unlike a plain variable, this keeps a `jit` inside a statistic from reusing an earlier trace.
_current = jax.make_user_context(None)
# That costs tracing, which is spared until there is some NumPy code to watch.
in_use = threading.Event()


class Site(NamedTuple):
    """One call of NumPy code: the function that makes it, and how many calls come before it."""

    caller: Caller
    number: int


class Incidents:
    """A study's record of its NumPy calls."""

    def __init__(self) -> None:
        self.failures: dict[tuple[int, int], dict[Site, Exception]] = {}  # by cell and replicate
        # The types of results that turned out wider than on the trial call.
        self.widened: dict[tuple[Site, int, np.dtype], np.dtype] = {}

    def watch(self, caller: Caller, tag: Callable[[int], Any], trace: Callable[[], T]) -> T:
        """Trace a function. `tag(number)` gives the cell and the replicate for one of its calls."""
        if not in_use.is_set():
            result = trace()
            if not in_use.is_set():
                return result
        watch = Watch(self, caller, tag)
        try:
            with _current(watch):
                return trace()
        finally:
            del watch.tag  # JAX's caches keep the watch, and must not keep its traced values


@dataclasses.dataclass(eq=False)
class Watch:
    """One trace of a sampler or a statistic."""

    incidents: Incidents
    caller: Caller
    tag: Callable[[int], Any]
    numbers: Iterator[int] = dataclasses.field(default_factory=itertools.count)


def current_watch() -> Watch | None:
    """Return the watch over the function that is being traced, if a study is tracing it."""
    return _current.value


class Tally:
    """Count a run's failed replicates. If its whole first block fails, the code is at fault."""

    def __init__(self, is_fresh: bool) -> None:
        self._first: Future[None] = Future()
        self._count, self._example, self._lock = 0, ((0, 0), ""), threading.Lock()
        if not is_fresh:
            self.settle()

    def settle(self, error: BaseException | None = None) -> None:
        """Say how the first block ended, unless that is known."""
        if not self._first.done():
            self._first.set_exception(error) if error else self._first.set_result(None)

    def add(
        self, rank: tuple[int, int], failures: list[Failure], size: int, more: Callable[[], bool]
    ) -> None:
        """Count a block's failures, each with its place. The first block has the rank (0, 0).

        `more()` says whether the next few replicates fail too, since a block may be very short.
        """
        if rank == (0, 0):
            if len(failures) == size and not self._first.done() and more():
                place, error = failures[0]
                error.add_note(f"This was at {place}. All of the first replicates failed.")
                raise error
            self.settle()
        if len(failures) == size:
            self._first.result()  # a folder must not keep what broken code gave
        with self._lock:
            if failures and (not self._count or rank < self._example[0]):
                place, error = failures[0]
                self._example = rank, f"{place}, was {type(error).__name__}: {error}"
            self._count += len(failures)

    @property
    def example(self) -> str:
        """The first failure in words, or nothing if there was none."""
        return self._example[1]

    def warn(self) -> None:
        """Give one warning for all the failures."""
        if self._count:
            warnings.warn(
                f"a function in on_host failed in {self._count} replicate(s), and the outputs "
                f"that depend on it are NaN there. The first error, at {self.example}",
                stacklevel=4,
            )
