"""Machine code on disk, stored under a digest of everything that determined it.

A file is written atomically and carries a checksum, so concurrent processes, truncated files and
upgrades cost at most a recompilation. The folder can be deleted at any time.
"""

import contextlib
import hashlib
import os
import sys
import uuid
from pathlib import Path

import llvmlite
import numba
import platformdirs

_CHECKSUM_BYTES = 32


def digest(*parts: object) -> str:
    """A name for `parts`, whose `repr` must show all of their content."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


def _path(key: str) -> Path:
    folder = os.environ.get("PYMC_NLFILTER_CACHE") or platformdirs.user_cache_dir("pymc_nlfilter")
    options = numba.config.BOUNDSCHECK, int(numba.config.OPT)
    toolchain = sys.version, numba.__version__, llvmlite.__version__, options
    return Path(folder) / digest(key, toolchain)


def holds(key: str) -> bool:
    return os.path.exists(_path(key))


def load(key: str) -> bytes | None:
    """What was saved under `key`, or None if it is absent or damaged."""
    try:
        stored = _path(key).read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def save(key: str, content: bytes) -> None:
    """Store `content`. Without a writable folder the next process compiles again."""
    path = _path(key)
    temporary = path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
        temporary.replace(path)
