"""Waits that say what they are for, and that Ctrl-C can end."""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

_QUIET_SECONDS = 3.0
_POLL_SECONDS = 0.1


def say(message: str) -> None:
    """Write to standard error, without a lock that the interrupted code might hold."""
    with contextlib.suppress(OSError):
        os.write(2, os.fsencode(f"jspca: {message}\n"))


class Notice:
    """The message of one wait, which is given once, and only if the wait is long."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _QUIET_SECONDS

    def waiting_for(self, what: str) -> None:
        """Say what is awaited, if it is time to."""
        if time.monotonic() >= self._due:
            self._due = float("inf")
            say(f"waiting for {what} (Ctrl-C stops waiting)")


def wait_for(what: str, call: Callable[[], object]) -> None:
    """Make a blocking call on another thread, since Python sees no signal inside compiled code."""
    outcome: Future[object] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    thread, notice = threading.Thread(target=run, daemon=True), Notice()
    thread.start()
    while not outcome.done():
        thread.join(_POLL_SECONDS)
        if not outcome.done():
            notice.waiting_for(what)
    outcome.result()
