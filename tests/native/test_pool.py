import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pymc_nlfilter.native import pool
from pymc_nlfilter.native.jit import kernel
from pymc_nlfilter.native.workspace import allocate, allocate_zeros


@kernel
def garbage(count):
    return allocate(count)


@kernel
def zeros(rows, columns):
    return allocate_zeros((rows, columns), np.int32)


@kernel
def mixes_up(mark, turns):
    """Whether a buffer changes under the thread that holds it."""
    for turn in range(turns):
        first, second = allocate(600 + turn % 3 * 100), allocate(600)
        for i in range(600):
            first[i], second[i] = mark, -mark
        allocate(700)[0] = 0
        for i in range(600):
            if first[i] != mark or second[i] != -mark:
                return True
    return False


def test_a_block_is_used_again_only_when_its_last_view_has_gone():
    first = garbage(50_000)
    address, view = first.ctypes.data, first[10:]
    assert address % 64 == 0
    del first
    assert garbage(50_000).ctypes.data != address
    del view
    assert garbage(49_999).ctypes.data == address


@pytest.mark.parametrize("count", [0, 1, 512, 513, 640, 641, 99_999])
def test_buffers_do_not_overlap(count):
    buffers = [garbage(count) for _ in range(5)]
    for mark, buffer in enumerate(buffers):
        buffer[:] = mark
    assert [buffer.sum() for buffer in buffers] == [mark * count for mark in range(5)]


def test_zeros_in_a_block_that_was_used():
    zeros(70, 300)[:] = 1
    np.testing.assert_array_equal(zeros(70, 300), np.zeros((70, 300), np.int32), strict=True)


def test_what_waits_is_bounded_and_the_oldest_goes():
    held = [garbage(2**20) for _ in range(40)]
    del held
    assert pool.waiting_bytes() == pool.MOST_BYTES
    held = [garbage(1024) for _ in range(600)]
    del held
    assert pool.waiting_bytes() == 256 * 8 * 1024
    garbage(2**25)
    assert pool.waiting_bytes() == 256 * 8 * 1024


@pytest.mark.parametrize("shape", [(2**30, 2**30), (2**40, 2**40), (-1, 5)])
def test_an_absurd_size_is_an_error(shape):
    with pytest.raises(MemoryError):
        zeros(*shape)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_and_a_fork_among_them():
    assert not mixes_up(1.0, 1)
    with ThreadPoolExecutor(4) as threads:
        runs = [threads.submit(mixes_up, float(mark), 50_000) for mark in range(1, 5)]
        if "fork" in multiprocessing.get_all_start_methods():
            fork = multiprocessing.get_context("fork")
            child = fork.Process(target=lambda: np.testing.assert_equal(mixes_up(9.0, 999), False))
            child.start()
            child.join()
            assert child.exitcode == 0
        assert not any(run.result() for run in runs)
