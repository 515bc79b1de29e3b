"""On a first run, other processes compile some of the kernels, if cores are idle.

Numba compiles under one lock, so threads would not help. The others start from the end of the
kernels that are expected, this process from their beginning, and each finds the others' work in the
cache. None waits, so nothing is lost if another fails.
"""

import atexit
import collections
import contextlib
import multiprocessing
import os
import pickle
import subprocess
import sys
from typing import Any

from pymc_nlfilter.native.jit import is_compiled

_PROGRAM = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
for kernel, signature in pickle.load(sys.stdin.buffer):
    kernel.compile(signature.args)
"""
_MOST_PROCESSES = 3
# Kernels, each with its signature, in the order in which they are needed.
Needs = list[tuple[Any, Any]]
_expected: collections.deque[Needs] = collections.deque(maxlen=16)


def expect(needs: Needs) -> None:
    _expected.append(needs)


def _spare_cores() -> int:
    # A worker's fellows take the cores, and a frozen program's executable is no Python.
    if multiprocessing.parent_process() or getattr(sys, "frozen", False):
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    busy = int(os.getloadavg()[0]) if hasattr(os, "getloadavg") else 1
    return (cores or 1) - max(busy, 1)


def _stop(process: subprocess.Popen) -> None:
    process.kill()
    process.wait()


def _compile_elsewhere(needs: Needs) -> subprocess.Popen:
    silent: Any = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    command = [sys.executable, "-P", "-c", _PROGRAM]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, **silent)
    atexit.register(_stop, process)
    assert process.stdin is not None
    with process.stdin as pipe:
        pipe.write(pickle.dumps(sys.path) + pickle.dumps(needs))
    return process


def share(needs: Needs) -> list[subprocess.Popen]:
    """Hand over what is missing of `needs` and of those expected since, but for the first."""
    waiting = list(_expected)
    _expected.clear()
    since = waiting[waiting.index(needs) :] if needs in waiting else []
    pairs = dict.fromkeys(pair for each in since for pair in each)
    others = [pair for pair in pairs if not is_compiled(*pair)][:0:-1]
    count = min(len(others), _spare_cores(), _MOST_PROCESSES)
    with contextlib.suppress(OSError):
        return [_compile_elsewhere(others[i::count]) for i in range(count)]
    return []
