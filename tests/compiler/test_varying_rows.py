"""The gradient in the data, through the smallest of filters: each term is a sum over four nodes."""

import functools

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

from pymc_nlfilter.compiler import program
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.compiler.program import Function, Program
from pymc_nlfilter.compiler.sweeps import Routine, Sweep, SweepProgram, SweepStage, SweepTape
from pymc_nlfilter.errors import UnsupportedModelError
from pymc_nlfilter.kernels.likelihood import add_to_row_bar
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import callee
from pymc_nlfilter.native.sweeps import run
from pymc_nlfilter.native.workspace import allocate, allocate_zeros
from pymc_nlfilter.ops.compiled import ValueOp
from pymc_nlfilter.tracing.expression import PARAMETER, ROW, apply, exp, symbols
from tests.support import PLAIN

NODES = np.array([-1.0, 0.2, 0.5, 1.5])
POINT, ROWS = np.array([0.4, -0.7]), np.random.default_rng(0).normal(size=(5, 3))
P, R, X = symbols("parameter", 2, PARAMETER), symbols("row", 3, ROW), symbols("x", 1)


def at_node(x):
    return exp(P[0] * x * R[0]) + apply("sin", R[1] * P[1]) * x


def right_terms(p, rows):
    """The kernels read the last column themselves."""
    y, u = rows[:, :1], rows[:, 1:2]
    return (pt.exp(p[0] * NODES * y) + pt.sin(u * p[1]) * NODES).sum(axis=1) + 3 * rows[:, 2]


@callee
def forward(functions, sizes, nodes, theta, rows):
    terms, values = allocate(len(rows)), allocate(4)
    for t in range(len(rows)):
        evaluate(functions[0, 0], theta, rows[t], nodes, values, 4)
        terms[t] = values[0] + values[1] + values[2] + values[3] + 3 * rows[t, 2]
    return terms, values


@callee
def adjoint(functions, sizes, nodes, theta, rows, workspace, terms_bar, theta_bar):
    values_bar, nodes_bar = allocate(4), allocate(4)
    for t in range(len(rows)):
        for i in range(4):
            values_bar[i] = terms_bar[t]
        pull_back(functions[0, 1], theta, rows[t], nodes, values_bar, nodes_bar, theta_bar, 4)
        add_to_row_bar(theta_bar, rows, t, 2, 3 * terms_bar[t])


@callee
def sweep(functions, sizes, nodes, theta, rows):
    terms, work = allocate(len(rows)), allocate_zeros((len(rows) + 1) * sizes[0])
    run(functions[0, 0], len(rows), (theta, rows, nodes, nodes, nodes, terms, work))
    return terms, work


@callee
def sweep_adjoint(functions, sizes, nodes, theta, rows, work, terms_bar, theta_bar):
    result_bar, work_bar = allocate(len(rows)), allocate_zeros(len(work))
    for t in range(len(rows)):
        result_bar[t] = terms_bar[t]
    arrays = theta, rows, nodes, nodes, nodes, result_bar, work
    run(functions[0, 1], len(rows), (*arrays, theta_bar, work_bar, result_bar, work_bar))


def swept():
    (x,), result, work = (
        SweepTape("constants", 4).with_lanes(1),
        SweepTape("result"),
        SweepTape("work", 4),
    )
    total = work.scalars(1)
    stages = [SweepStage(total, at_node(x), 4), SweepStage(result.scalars(1), total + 3 * R[2])]
    tapes = {"row": SweepTape("row", width=3), "result": result, "work": work}
    routines = SweepProgram(P, [Routine([Sweep(stages)], tapes)], rows_vary=True)
    return CompiledFunction(sweep, sweep_adjoint, routines, [work.width], NODES)


def called(rows_vary=True):
    functions = Program(P, [], [Function(X, at_node(X[0]))], rows_vary)
    return CompiledFunction(forward, adjoint, functions, (), NODES)


class SumOp(ValueOp):
    rows_vary = True

    def __init__(self, build):
        self._build = build
        super().__init__("The sum")

    @functools.cached_property
    def function(self):
        return self._build()


def results(terms_of, mode, order=2):
    p, rows = pt.tensor(shape=(2,)), pt.tensor(shape=ROWS.shape)
    value = terms_of(p, rows) @ np.arange(1.0, 6)
    first = pt.grad(value, [p, rows])
    second = pt.grad(first[0][0] + (first[1] * ROWS).sum(), [p, rows]) if order == 2 else []
    batch = vectorize_graph(first, {rows: pt.stack([rows, 2 * rows])})
    return pytensor.function([p, rows], [value, *first, *second, *batch], mode=mode)(POINT, ROWS)


def check(build, mode=PLAIN, order=2):
    got = results(lambda *inputs: SumOp(build)(*inputs)[0], mode, order)
    for ours, right in zip(got, results(right_terms, PLAIN, order), strict=True):
        np.testing.assert_allclose(ours, right, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("build", [called, swept])
def test_generated_adjoints(build):
    check(build)


def test_an_interpreted_adjoint(monkeypatch):
    monkeypatch.setattr(program, "_LONGEST_COMPILED", -1)
    check(called)


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_back_ends(mode):
    check(called, mode, order=1)


def test_a_filter_that_cannot_refuses():
    with pytest.raises(UnsupportedModelError, match="no gradient in y or the inputs"):
        check(lambda: called(rows_vary=False))
