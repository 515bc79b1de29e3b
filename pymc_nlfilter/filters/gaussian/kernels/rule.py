"""How the Gaussian recursion calls a rule for moments, and the simplest rule.

For a function f of q Gaussian variables v, with m outputs, a rule approximates the regression

    f(v) = mean + slope (v - E v) + error,    Var(error) = residual,

so that Cov(f, v) = slope Var(v) and Var(f) = slope Var(v) slope' + residual. The function may have
further outputs, of which only the mean is wanted. A rule is two kernels:

    forward(functions, theta, row, buffer, record, table) -> None
    adjoint(functions, theta, row, buffer, record, table, bars, theta_bar) -> None

`functions` starts with the rule's own model functions. `forward` reads `GIVEN` in the memory
`(buffer, record, table)` of `native.slots`, and writes `RULE_MEAN`, `RULE_SLOPE` and
`RULE_RESIDUAL`, with NaN for a failure. `adjoint` finds their cotangents in the same slots of
`(bars, bars, table)`, overwrites that of `GIVEN`, which need not be symmetric, and adds to
`theta_bar`. It may read `GIVEN` and the rule's kept matrices, but write only to `bars`.
The rule's own slots are numbered from `OWN_SLOTS`.
"""

from numba import types

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native.calls import caller, evaluate, pull_back
from pymc_nlfilter.native.jit import callee
from pymc_nlfilter.native.slots import at, numbered

# GIVEN is (q + 1, q): the covariance, then the mean. The others are (1, all outputs), (m, q) and
# (m, m), and follow each other in memory.
GIVEN, RULE_MEAN, RULE_SLOPE, RULE_RESIDUAL = numbered(4)
OWN_SLOTS = 32

_vector = types.float64[::1]
_arguments = types.int64[:, ::1], _vector, _vector, _vector, _vector, types.int64[::1]
RULE_FORWARD = types.none(*_arguments)
RULE_ADJOINT = types.none(*_arguments, _vector, types.float64[:, ::1])
call_forward, call_adjoint = caller(RULE_FORWARD), caller(RULE_ADJOINT)


@callee
def forward(
    functions: Integers, theta: Floats, row: Floats, buffer: Floats, record: Floats, table: Integers
) -> None:
    """The rule that is one generated function, from `GIVEN` to the three results."""
    memory = buffer, record, table
    evaluate(functions[0, 0], theta, row, at(memory, GIVEN), at(memory, RULE_MEAN), 1)


@callee
def adjoint(
    functions: Integers,
    theta: Floats,
    row: Floats,
    buffer: Floats,
    record: Floats,
    table: Integers,
    bars: Floats,
    theta_bar: Floats,
) -> None:
    given, bar = at((buffer, record, table), GIVEN), (bars, bars, table)
    pull_back(functions[0, 1], theta, row, given, at(bar, RULE_MEAN), at(bar, GIVEN), theta_bar, 1)
