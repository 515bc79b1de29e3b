"""Work that cannot fit in memory is refused before it starts."""

import contextlib
import sys
from pathlib import Path

import psutil

# Less than this is not worth asking the system about.
_SMALL_BYTES = 50_000_000
# A container's limit, and its use, under either version of Linux's control groups.
_CONTAINER_FILES = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def available_bytes() -> int:
    """What this process can still get: from the machine, its container and its own limits."""
    rooms = [psutil.virtual_memory().available + psutil.swap_memory().free]
    if sys.platform == "linux":
        process = psutil.Process()
        usage = process.memory_info()
        for resource, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
            limit = process.rlimit(resource)[0]
            rooms += [] if limit == psutil.RLIM_INFINITY else [limit - used]
        rooms += _in_container()
    return max(min(rooms), 0)


def _in_container() -> list[int]:
    rooms, folder = [], Path("/sys/fs/cgroup")
    for limit, statistics, used in _CONTAINER_FILES:
        # The files are absent, or say "max", where there is no limit.
        with contextlib.suppress(OSError, ValueError, KeyError):
            figures = dict(map(str.split, (folder / statistics).read_text().splitlines()))
            rooms.append(int((folder / limit).read_text()) - int(figures[used]))
    return rooms


def shortage(needed: int) -> str | None:
    """If so many bytes do not fit, words that say so."""
    if needed < _SMALL_BYTES or needed <= (available := available_bytes()):
        return None
    return f"{needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB are free"
