"""Runs a recorded sequence of array operations, forwards and in reverse.

`compiler.tape` records them. All arrays lie in one `memory`, zero but for the `constants`, which
are pairs of a cell and its value. An instruction adds to cells that nothing has read yet, so the
adjoint is each instruction's own, in reverse order. The two kernels have the form that
`kernels.likelihood` asks for, with one result for each row and the memory as workspace.

`code` is a header, the instructions, and the tables to which they refer. An instruction is its
operation, the starts `out`, `a` and `b`, three sizes or flags, and the start of its table.
`functions` starts with the address of `roots.find_root`, so that a tape without a root is spared
compiling it.
"""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels.lapack import invert, largest, multiply
from pymc_nlfilter.kernels.roots import call_find_root
from pymc_nlfilter.kernels.saddle_path import SOLVED, saddle_path
from pymc_nlfilter.kernels.stein import solve_stein
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import kernel, routine

ADD, MULTIPLY, MATMUL, INVERT, STEIN, EVALUATE, REQUIRE_FINITE, ROOT, SADDLE_PATH = range(9)
WIDTH = 8
# The header holds the memory's length, the number of instructions and where the results start.
HEADER = 3
# Two cells have a fixed use: a zero, and the number from 1 of the instruction that failed.
ZERO_CELL, FAILURE_CELL = 0, 1


@routine
def _add(out: Floats, source: Floats, scale: float, to: Integers, of: Integers, rows: int) -> None:
    """`out[to] += scale * source[of]`. A table has offsets for `rows` rows, then for columns."""
    for i in range(rows):
        for j in range(rows, len(to)):
            out[np.uint64(to[i] + to[j])] += scale * source[np.uint64(of[i] + of[j])]


@routine
def _add_products(
    out: Floats, left: Floats, right: Floats, to: Integers, a: Integers, b: Integers, rows: int
) -> None:
    """`out[to] += left[a] * right[b]`, with tables as for `_add`."""
    for i in range(rows):
        for j in range(rows, len(to)):
            product = left[np.uint64(a[i] + a[j])] * right[np.uint64(b[i] + b[j])]
            out[np.uint64(to[i] + to[j])] += product


@routine
def _copy(source: Floats, out: Floats, count: int) -> None:
    for i in range(count):
        out[i] += source[i]


@routine
def _run(functions: Integers, code: Integers, theta: Floats, memory: Floats) -> None:
    for number in range(code[1]):
        op, out, a, b, p, q, r, start = code[
            HEADER + WIDTH * number : HEADER + WIDTH * (number + 1)
        ]
        table, succeeded = code[start:], True
        if op == ADD:
            _add(memory, memory, memory[b], table[:q], table[q : 2 * q], p)
        elif op == MULTIPLY:
            _add_products(memory, memory, memory, table[:q], table[q:], table[2 * q :], p)
        elif op == MATMUL:
            multiply(memory[a:], table[0], memory[b:], table[1], memory[out:], (p, q, r), 0.0)
        elif op == INVERT:
            succeeded = invert(memory[a:], memory[out:], p)
        elif op == STEIN:
            _copy(memory[a:], memory[out:], p)
            succeeded = solve_stein(memory, table[q:], table[:q], r, memory[out : out + p])
        elif op == EVALUATE:
            evaluate(functions[b, 0], theta, theta, memory[a:], memory[out:], 1)
        elif op == REQUIRE_FINITE:
            succeeded = largest(memory[a : a + p]) < math.inf
        elif op == ROOT:
            arguments = functions[b], theta, table[:q], memory[a : a + p], memory[out:]
            succeeded = call_find_root(functions[0, 0], arguments)
        else:
            status = saddle_path(memory[a:], p, r, memory[out + 1 + q :], memory[out + 1 :][:q])
            memory[out], succeeded = status, status == SOLVED
        if not succeeded:
            memory[FAILURE_CELL] = number + 1
            break


@kernel
def forward(
    functions: Integers, code: Integers, constants: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    """The results, which are all NaN after a failure, and the memory."""
    memory, results = np.zeros(code[0]), np.empty(len(rows))
    for i in range(0, len(constants), 2):
        memory[int(constants[i])] = constants[i + 1]
    _run(functions, code, theta, memory)
    for i in range(len(results)):
        results[i] = math.nan if memory[FAILURE_CELL] else memory[code[2] + i]
    return results, memory


@routine
def _run_back(
    functions: Integers,
    code: Integers,
    theta: Floats,
    memory: Floats,
    bar: Floats,
    theta_bar: Floats,
    spare: Floats,
) -> None:
    no, yes = np.int64(0), np.int64(1)
    for number in range(code[1] - 1, -1, -1):
        op, out, a, b, p, q, r, start = code[
            HEADER + WIDTH * number : HEADER + WIDTH * (number + 1)
        ]
        table = code[start:]
        if op == ADD:
            _add(bar, bar, memory[b], table[q : 2 * q], table[:q], p)
        elif op == MULTIPLY:
            _add_products(bar, bar, memory, table[q : 2 * q], table, table[2 * q :], p)
            _add_products(bar, bar, memory, table[2 * q : 3 * q], table, table[q:], p)
        elif op == MATMUL:
            left, right, product_bar = memory[a:], memory[b:], bar[out:]
            if table[0]:
                multiply(right, table[1], product_bar, yes, bar[a:], (q, r, p), 1.0)
            else:
                multiply(product_bar, no, right, 1 - table[1], bar[a:], (p, r, q), 1.0)
            if table[1]:
                multiply(product_bar, yes, left, table[0], bar[b:], (r, p, q), 1.0)
            else:
                multiply(left, 1 - table[0], product_bar, no, bar[b:], (q, p, r), 1.0)
        elif op == INVERT:
            multiply(memory[out:], yes, bar[out:], no, spare, (p, p, p), 0.0)
            for i in range(p * p):
                spare[i] = -spare[i]
            multiply(spare, no, memory[out:], yes, bar[a:], (p, p, p), 1.0)
        elif op == STEIN and b:
            solve_stein(memory, table[q:], table[:q], 1 - r, bar[out : out + p])
            _copy(bar[out:], bar[a:], p)
        elif op == EVALUATE:
            pull_back(functions[b, 1], theta, theta, memory[a:], bar[out:], spare, theta_bar, 1)
            _copy(spare, bar[a:], p)


@kernel
def adjoint(
    functions: Integers,
    code: Integers,
    constants: Floats,
    theta: Floats,
    rows: Floats,
    memory: Floats,
    results_bar: Floats,
    theta_bar: Floats,
) -> None:
    """Roots, saddle paths and the matrices of Stein equations count as constants here."""
    bar = np.zeros(len(memory))
    _copy(results_bar, bar[code[2] :], len(results_bar))
    # An instruction needs no more scratch than it has inputs, and those lie in the memory.
    _run_back(functions, code, theta, memory, bar, theta_bar, np.empty(len(memory)))
