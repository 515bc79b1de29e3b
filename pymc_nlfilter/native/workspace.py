"""The contract between Python and a kernel: numbers by name, and arrays carved from one buffer.

A kernel's sizes, settings and model functions cross as plain arrays. Python makes those from named
tuples, and the kernel gets the tuples back with `named`. One function lays out a buffer, be it the
workspace, scratch or the head of `theta`, and serves both to measure it and to read it:

    @inline
    def lay_out(room: Room, sizes: Sizes, periods: int) -> Records:
        return Records(mean=take(room, (periods, sizes.states)), weights=take(room, (periods,)))

    room = measuring()
    lay_out(room, sizes, periods)
    workspace = allocate(used(room))
    records = lay_out(within(workspace), sizes, periods)

In Python the same lines work on `lay_out.py_func`. In a kernel, a room lasts as long as the
function that made it, and the arrays own nothing, so passing them on counts no references. A buffer
that is neither an argument nor returned must therefore be given to `release` after their last use.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import populate_array

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native.jit import allocating

_INTEGER = ir.IntType(64)
_ITEM_BYTES = 8
# Compiled, a room is three integers on the stack.
_ROOM = types.CPointer(types.int64)
_ADDRESS, _USED, _CAPACITY = range(3)


@dataclass
class Room:
    """A buffer, or none while measuring, and how many of its elements are taken."""

    buffer: Floats | None
    used: int = 0


def measuring() -> Room:
    """A room that only counts. Its arrays must not be touched."""
    return Room(None)


def within(buffer: Floats) -> Room:
    return Room(buffer)


def used(room: Room) -> int:
    return room.used


def take(room: Room, shape: tuple[int, ...]) -> Floats:
    """The next elements, as a C array. They hold whatever the buffer held."""
    start = room.used
    room.used += math.prod(shape)
    if room.buffer is None:
        return np.broadcast_to(np.nan, shape)
    return room.buffer[start : room.used].reshape(shape)


def take_integers(room: Room, shape: tuple[int, ...]) -> Integers:
    return take(room, shape).view(np.int64)


@allocating
def allocate(count: int) -> Floats:
    """A buffer that holds garbage."""
    return np.empty(count)


def release(buffer: Floats) -> None:
    """Numba frees an array after the last line that names it, so this line keeps it until here."""


def named(kind: Any, numbers: Any) -> Any:
    """The named tuple `kind` of a vector's first elements, or of a matrix's first rows."""
    return kind(*numbers[: len(kind._fields)])


def unowned_view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """Emit a C array that owns nothing, and so has no references to count."""
    view, item = context.make_array(kind)(context, builder), _INTEGER(_ITEM_BYTES)
    strides = [item]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(length, strides[0]))
    populate_array(view, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None)
    return view._getvalue()


def _field(builder: Any, room: Any, index: int) -> Any:
    return builder.gep(room, [_INTEGER(index)])


def _new_room(builder: Any, address: Any, capacity: Any) -> Any:
    room = cgutils.alloca_once(builder, _INTEGER, size=3)
    for index, value in ((_ADDRESS, address), (_USED, _INTEGER(0)), (_CAPACITY, capacity)):
        builder.store(value, _field(builder, room, index))
    return room


type_callable(measuring)(lambda context: lambda: _ROOM)
type_callable(within)(lambda context: lambda buffer: _ROOM if buffer.layout == "C" else None)
type_callable(used)(lambda context: lambda room: types.int64)
type_callable(release)(lambda context: lambda buffer: types.none)
type_callable(take)(lambda context: lambda room, shape: types.Array(types.float64, len(shape), "C"))
type_callable(take_integers)(
    lambda context: lambda room, shape: types.Array(types.int64, len(shape), "C")
)


@lower_builtin(measuring)
def _measuring(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _new_room(builder, _INTEGER(0), _INTEGER(2**62))


@lower_builtin(within, types.Array)
def _within(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    buffer = context.make_array(signature.args[0])(context, builder, arguments[0])
    return _new_room(builder, builder.ptrtoint(buffer.data, _INTEGER), buffer.nitems)


@lower_builtin(used, _ROOM)
def _used(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_field(builder, arguments[0], _USED))


@lower_builtin(release, types.Array)
def _release(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_dummy_value()


@lower_builtin(take, _ROOM, types.BaseTuple)
@lower_builtin(take_integers, _ROOM, types.BaseTuple)
def _take(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    room, kind = arguments[0], signature.return_type
    lengths = zip(cgutils.unpack_tuple(builder, arguments[1]), signature.args[1])
    shape = [context.cast(builder, length, given, types.int64) for length, given in lengths]
    address, start, capacity = (builder.load(_field(builder, room, i)) for i in range(3))
    count = _INTEGER(1)
    for length in shape:
        count = builder.mul(count, length)
    end = builder.add(start, count)
    builder.store(end, _field(builder, room, _USED))
    if config.BOUNDSCHECK:
        cgutils.do_boundscheck(context, builder, end, builder.add(capacity, _INTEGER(1)))
    first = builder.inttoptr(address, context.get_data_type(kind.dtype).as_pointer())
    return unowned_view(context, builder, kind, builder.gep(first, [start]), shape)


@type_callable(named)
def _type_named(context: Any) -> Any:
    def typer(kind: Any, numbers: Any) -> Any:
        item = numbers.dtype if numbers.ndim == 1 else types.Array(numbers.dtype, 1, "C")
        count = len(kind.instance_class._fields)
        is_plain = numbers.layout == "C" and numbers.ndim <= 2
        return types.NamedUniTuple(item, count, kind.instance_class) if is_plain else None

    return typer


@lower_builtin(named, types.NamedTupleClass, types.Array)
def _named(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    result, given = signature.return_type, signature.args[1]
    numbers = context.make_array(given)(context, builder, arguments[1])
    length, *row = cgutils.unpack_tuple(builder, numbers.shape)
    if config.BOUNDSCHECK:
        cgutils.do_boundscheck(context, builder, _INTEGER(result.count - 1), length)

    def item(index: Any) -> Any:
        if not row:
            return builder.load(builder.gep(numbers.data, [index]))
        data = builder.gep(numbers.data, [builder.mul(index, row[0])])
        return unowned_view(context, builder, result.dtype, data, row)

    return context.make_tuple(builder, result, [item(_INTEGER(i)) for i in range(result.count)])
