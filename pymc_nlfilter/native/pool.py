"""Memory that is kept from one call of a kernel to the next.

The C library hands large blocks back to the system, and touching their pages anew then takes
several times as long as a filter does. Here a block waits for the next buffer of its size class.

Waiting blocks are listed in a table, the latest first. An entry is a block's address, which is a
multiple of 64, plus its class. Whoever swaps an entry out of the table owns that block, so there is
no lock for threads to wait on, or for a fork to leave held. The oldest blocks are freed when the
table is full or they exceed `MOST_BYTES` together.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from pymc_nlfilter.native.machine import INTEGER, call, share, shared_function, shared_word

MOST_BYTES = 2**28
_ENTRIES, _ALIGNMENT, _POINTER = 256, 64, cgutils.voidptr_t
# The bytes in each class, four to an octave. Class 0 is for smaller and larger blocks, which are
# not kept.
_CLASSES = [2**12, *(quarters << shift for shift in range(10, 25) for quarters in (5, 6, 7, 8))]
_TABLE, _CAPACITIES, _WAITING = "nlf_pool", "nlf_pool_capacities", "nlf_pool_waiting"
share(_TABLE, [0] * _ENTRIES)
share(_CAPACITIES, _CLASSES)
_waiting = share(_WAITING, [0])


def waiting_bytes() -> int:
    return int(_waiting[0])


def _class_of(builder: Any, entry: Any) -> Any:
    return builder.and_(entry, INTEGER(_ALIGNMENT - 1))


def _block_of(builder: Any, entry: Any) -> Any:
    return builder.inttoptr(builder.and_(entry, INTEGER(-_ALIGNMENT)), _POINTER)


def _origin(builder: Any, entry: Any) -> Any:
    """Where a block notes the address that the C library gave for it: just before its start."""
    block = builder.bitcast(_block_of(builder, entry), _POINTER.as_pointer())
    return builder.gep(block, [INTEGER(-1)])


def _capacity(builder: Any, size_class: Any) -> Any:
    return builder.load(shared_word(builder, _CAPACITIES, size_class))


def _count(builder: Any, operation: str, entry: Any) -> None:
    size = _capacity(builder, _class_of(builder, entry))
    builder.atomic_rmw(operation, shared_word(builder, _WAITING), size, "monotonic")


def _swap(builder: Any, index: Any, entry: Any) -> Any:
    return builder.atomic_rmw("xchg", shared_word(builder, _TABLE, index), entry, "acq_rel")


def _free(builder: Any, entry: Any) -> None:
    call(builder, "NRT_Free", ir.VoidType(), builder.load(_origin(builder, entry)))


def _evict(builder: Any, entry: Any) -> None:
    with builder.if_then(cgutils.is_true(builder, entry)):
        _count(builder, "sub", entry)
        _free(builder, entry)


@shared_function(INTEGER, INTEGER)
def _class_for(builder: Any, size: Any) -> None:
    with cgutils.for_range(builder, INTEGER(len(_CLASSES))) as loop:
        fits = builder.icmp_unsigned("<=", size, _capacity(builder, loop.index))
        with builder.if_then(fits):
            builder.ret(loop.index)
    builder.ret(INTEGER(0))


@shared_function(INTEGER, INTEGER)
def _borrow(builder: Any, size: Any) -> None:
    """The entry of a block of at least `size` bytes, or 0 if memory has run out."""
    size_class = builder.call(_class_for(builder.module), [size])
    is_kept = cgutils.is_true(builder, size_class)
    with builder.if_then(is_kept), cgutils.for_range(builder, INTEGER(_ENTRIES)) as loop:
        place = shared_word(builder, _TABLE, loop.index)
        entry = builder.load_atomic(place, "monotonic", align=8)
        with builder.if_then(builder.icmp_unsigned("==", _class_of(builder, entry), size_class)):
            outcome = builder.cmpxchg(place, entry, INTEGER(0), "acquire", "monotonic")
            with builder.if_then(builder.extract_value(outcome, 1)):
                _count(builder, "sub", entry)
                builder.ret(entry)
    size = builder.select(is_kept, _capacity(builder, size_class), size)
    origin = call(builder, "NRT_Allocate", _POINTER, builder.add(size, INTEGER(_ALIGNMENT)))
    with builder.if_then(cgutils.is_null(builder, origin)):
        builder.ret(INTEGER(0))
    before_start = builder.or_(builder.ptrtoint(origin, INTEGER), INTEGER(_ALIGNMENT - 1))
    entry = builder.add(builder.add(before_start, INTEGER(1)), size_class)
    builder.store(origin, _origin(builder, entry))
    builder.ret(entry)


@shared_function(ir.VoidType(), INTEGER)
def _put_first(builder: Any, entry: Any) -> None:
    """The others move back, as far as the first gap."""
    carried = cgutils.alloca_once_value(builder, entry)
    with cgutils.for_range(builder, INTEGER(_ENTRIES)) as loop:
        builder.store(_swap(builder, loop.index, builder.load(carried)), carried)
        with builder.if_then(cgutils.is_null(builder, builder.load(carried))):
            builder.ret_void()
    _evict(builder, builder.load(carried))
    builder.ret_void()


@shared_function(ir.VoidType(), INTEGER.as_pointer(), INTEGER, _POINTER)
def _give_back(builder: Any, payload: Any, *_: Any) -> None:
    """What Numba calls when the last array on a block has gone."""
    entry = builder.load(payload)
    with builder.if_then(cgutils.is_null(builder, _class_of(builder, entry))):
        _free(builder, entry)
        builder.ret_void()
    _count(builder, "add", entry)
    builder.call(_put_first(builder.module), [entry])
    with cgutils.for_range(builder, INTEGER(_ENTRIES)) as loop:
        waiting = builder.load_atomic(shared_word(builder, _WAITING), "monotonic", align=8)
        with builder.if_then(builder.icmp_signed("<=", waiting, INTEGER(MOST_BYTES))):
            builder.ret_void()
        oldest = builder.sub(INTEGER(_ENTRIES - 1), loop.index)
        _evict(builder, _swap(builder, oldest, INTEGER(0)))
    builder.ret_void()


def emit_block(context: Any, builder: Any, size: Any) -> tuple[Any, Any]:
    """A pointer to `size` bytes, at the start of a cache line, and Numba's owner of them."""
    entry = builder.call(_borrow(builder.module), [size])
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, entry)):
        message = "There is not enough memory for a filter's arrays."
        context.call_conv.return_user_exc(builder, MemoryError, (message,))
    owner = context.nrt.meminfo_alloc_dtor(builder, INTEGER(8), _give_back(builder.module))
    payload = context.nrt.meminfo_data(builder, owner)
    builder.store(entry, builder.bitcast(payload, INTEGER.as_pointer()))
    return _block_of(builder, entry), owner
