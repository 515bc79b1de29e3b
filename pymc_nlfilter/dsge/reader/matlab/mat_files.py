"""MATLAB's .mat files, read by SciPy once they are known to be sound.

SciPy trusts the types and sizes in a file, and a damaged one can crash the process.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from pymc_nlfilter.dsge.locations import Location
from pymc_nlfilter.dsge.reader import limits
from pymc_nlfilter.dsge.reader.matlab.values import Cell, MatlabError, Opaque

_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_PRIMITIVES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18))
_CELL, _STRUCTURE, _OBJECT, _TEXT, _SPARSE, _HANDLE, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_IS_COMPLEX = 0x800
_DAMAGED = "it is damaged, or not a .mat file."
_RESAVE = "Save it again with `save -v7`."


class _Checker:
    """Walks the tagged elements of a file of version 5 to 7."""

    def __init__(self, order: str) -> None:
        self._order, self._room, self._items = order, limits.MAT_BYTES, 0

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        while len(data) >= 8:
            kind, size = struct.unpack_from(f"{self._order}II", data)
            if kind >> 16:  # A short element, with its size beside its type.
                yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
                data = data[8:]
                continue
            if size > len(data) - 8:
                raise MatlabError(_DAMAGED)
            yield kind, data[8 : 8 + size]
            data = data[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]

    def check_file(self, data: memoryview) -> None:
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                inflated = zlib.decompressobj().decompress(body, self._room + 1)
                self._room -= len(inflated)
                if self._room < 0:
                    raise MatlabError(f"it passes the limit of {limits.MAT_BYTES:,} bytes.")
                ((kind, body),) = self._elements(memoryview(inflated))
            if kind != _MATRIX:
                raise MatlabError(_DAMAGED)
            self._check_matrix(body, 0)

    def _check_matrix(self, data: memoryview, depth: int) -> None:
        if not data:
            return
        parts = list(self._elements(data))
        (flags, _), kinds = struct.unpack(f"{self._order}II", parts[0][1]), [k for k, _ in parts]
        category = flags & 0xFF
        count = 1
        if category != _OPAQUE:
            count = math.prod(map(abs, np.frombuffer(parts[1][1], f"{self._order}i4").tolist()))
        if category in (_CELL, _STRUCTURE, _OBJECT, _HANDLE, _OPAQUE):
            self._items += count + len(parts)
            is_sound = _PRIMITIVES.issuperset(set(kinds) - {_MATRIX})
        else:
            needed = (6 if category == _SPARSE else 4) + bool(flags & _IS_COMPLEX)
            is_sound = len(parts) == needed and _PRIMITIVES.issuperset(kinds)
            is_sound &= category == _SPARSE or count <= len(data)
        if not is_sound:
            raise MatlabError(_DAMAGED)
        if depth > limits.MATLAB_DEPTH or self._items > limits.MATLAB_STEPS:
            raise MatlabError("its cells and structures pass the reader's limits.")
        for kind, body in parts:
            if kind == _MATRIX:
                self._check_matrix(body, depth + 1)


def _value(name: str, array: Any) -> Any:
    if isinstance(array, np.ndarray):
        if array.dtype.kind == "U":
            rows = [str(row) for row in array.flat] or [""]
            return rows[0] if len(rows) == 1 else Cell.column([row.rstrip() for row in rows])
        if array.dtype.names and array.size == 1:
            return {key: _value(key, array[key].item()) for key in array.dtype.names}
        if array.ndim == 2 and array.dtype.kind in "biuf":
            return array.astype(float)
        if array.ndim == 2 and array.dtype.kind == "O":
            items = Cell.column([_value(name, item) for item in array.flat]).items
            return Cell(items.reshape(array.shape))
    return Opaque(f"`{name}` in the .mat file is not a real matrix, a string or a structure.")


def _variables(data: bytes) -> dict[str, Any]:
    if len(data) > limits.MAT_BYTES:
        raise MatlabError(f"it passes the limit of {limits.MAT_BYTES:,} bytes.")
    if data.startswith(b"#"):
        raise MatlabError(f"it is in Octave's text format. {_RESAVE}")
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise MatlabError(f"it is in the HDF5 format of version 7.3. {_RESAVE}")
    try:
        if 0 not in data[:4]:  # Version 4 starts with a small number, and is read in Python.
            order = {b"IM": "<", b"MI": ">"}[data[_HEADER - 2 : _HEADER]]
            _Checker(order).check_file(memoryview(data)[_HEADER:])
        with warnings.catch_warnings(action="ignore"):
            arrays = scipy.io.loadmat(io.BytesIO(data))
    except MatlabError:
        raise
    except Exception as error:  # SciPy raises errors of a dozen types.
        raise MatlabError(_DAMAGED) from error
    return {name: _value(name, array) for name, array in arrays.items() if name[:2] != "__"}


def read_mat(path: Path) -> dict[str, Any]:
    """The variables in a .mat file, as the reader's `values`."""
    try:
        with path.open("rb") as file:
            return _variables(file.read(min(path.stat().st_size, limits.MAT_BYTES) + 1))
    except (MatlabError, OSError) as error:
        raise Location(str(path)).error(f"{path.name} cannot be read: {error}") from None
