from typing import NamedTuple

import numpy as np

from pymc_nlfilter.native.jit import inline, kernel
from pymc_nlfilter.native.workspace import (
    allocate,
    measuring,
    named,
    release,
    take,
    take_integers,
    used,
    within,
)


class Sizes(NamedTuple):
    states: int
    series: int


class Records(NamedTuple):
    gains: np.ndarray
    counts: np.ndarray
    last: np.ndarray


@inline
def lay_out(room, sizes, periods):
    gains = take(room, (periods, sizes.states, sizes.series))
    return Records(gains, counts=take_integers(room, (periods,)), last=take(room, (1,)))


@kernel
def fill(numbers, table, periods):
    sizes, room = named(Sizes, numbers), measuring()
    lay_out(room, sizes, periods)
    workspace, scratch = allocate(used(room)), allocate(1)
    records, spare = lay_out(within(workspace), sizes, periods), take(within(scratch), (1,))
    spare[0] = named(Sizes, table).series[2]
    for t in range(periods):
        records.counts[t] = -t
        for i in range(sizes.states):
            for j in range(sizes.series):
                records.gains[t, i, j] = 100 * t + 10 * i + j
    records.last[0] = spare[0]
    release(scratch)
    return workspace


def test_python_reads_by_name_what_a_kernel_wrote():
    sizes = Sizes(states=3, series=2)
    workspace = fill(np.array([*sizes, 99]), np.array([[1, 2, 3], [4, 5, 6]]), 4)
    records = lay_out.py_func(within(workspace), sizes, 4)
    t, i, j = np.indices((4, 3, 2))
    np.testing.assert_array_equal(records.gains, 100 * t + 10 * i + j)
    assert records.counts.tolist() == [0, -1, -2, -3]
    assert records.last.tolist() == [6]
    room = measuring()
    lay_out.py_func(room, sizes, 4)
    assert used(room) == len(workspace) == 24 + 4 + 1
    assert named(Sizes, np.array([3, 2, 99])) == sizes
