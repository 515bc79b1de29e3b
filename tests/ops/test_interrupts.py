"""Ctrl-C in the middle of one long call of a kernel, on each back end."""

import functools

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numba import types

from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.compiler.program import Program
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import callee
from pymc_nlfilter.native.workspace import allocate_zeros
from pymc_nlfilter.ops.compiled import ValueOp
from pymc_nlfilter.tracing.expression import PARAMETER, symbols

press_ctrl_c = types.ExternalFunction("PyErr_SetInterrupt", types.void())


@callee
def forward(functions, sizes, settings, theta, rows):
    terms = allocate_zeros(len(rows))
    if theta[0]:
        press_ctrl_c()
    for turn in range(int(theta[0])):
        check_interrupt(turn, 30)
        terms[0] = np.cos(terms[0])
    return terms, terms


class BusyOp(ValueOp):
    @functools.cached_property
    def function(self):
        turns = symbols("parameter", 1, PARAMETER)
        return CompiledFunction(forward, None, Program(turns, turns, []), ())


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_short_and_endless_calls(mode):
    turns = pt.tensor(shape=(1,))
    terms = BusyOp("A loop")(turns, np.zeros((2, 1)))[0]
    function = pytensor.function([turns], [terms, terms.sum()], mode=mode)
    for count in (1.0, 1e10):
        assert function([0.0])[1] == 0
        with pytest.raises(Exception if mode == "JAX" else KeyboardInterrupt) as raised:
            np.asarray(function([count])[1])
        # JAX reports whatever ends a callback as an error of its own.
        assert "KeyboardInterrupt" in raised.exconly()
