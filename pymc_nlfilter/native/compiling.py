"""What surrounds any compilation: a word to the user if it proves slow, and no garbage collection.

The word goes to the logger `pymc_nlfilter.compiling`, and so by default to stderr.
"""

import contextlib
import gc
import logging
import threading
import time
from collections.abc import Iterator

_PATIENCE_SECONDS = 2.0
_log = logging.getLogger("pymc_nlfilter.compiling")


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Work that builds millions of objects would spend a fifth of its time searching them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Notices:
    """Names each subject once, from the moment that compiling has taken long in all."""

    def __init__(self) -> None:
        self._spent, self._named = 0.0, set[str]()

    def _name(self, subject: str) -> None:
        if subject not in self._named:
            _log.warning("Compiling %s%s", subject, "" if self._named else " (on first use only)")
            self._named.add(subject)

    @contextlib.contextmanager
    def compiling(self, subject: str) -> Iterator[None]:
        started = time.monotonic()
        timer = threading.Timer(max(_PATIENCE_SECONDS - self._spent, 0.1), self._name, [subject])
        timer.start()
        try:
            with collector_paused():
                yield
        finally:
            timer.cancel()
            timer.join()
            self._spent += time.monotonic() - started


compiling = _Notices().compiling
