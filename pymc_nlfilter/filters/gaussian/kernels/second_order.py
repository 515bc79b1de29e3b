"""The rule of the second-order extended Kalman filter, for `rule`.

It takes the exact Gaussian moments of the second-order Taylor polynomial. With P the covariance
and H_i the Hessian of output i,

    mean_i = f_i + tr(H_i P) / 2,    residual_ij = tr(H_i P H_j P) / 2,

and the slope is the Jacobian. One model function writes the values, the Jacobian and the stacked
Hessians to three matrices that follow each other. The adjoint computes them again, because
keeping the Hessians would fill the memory.
"""

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.gaussian.kernels.rule import (
    GIVEN,
    OWN_SLOTS,
    RULE_MEAN,
    RULE_RESIDUAL,
    RULE_SLOPE,
)
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import callee, compact
from pymc_nlfilter.native.slots import Matrix, Memory, at, numbered

_VALUES, _JACOBIAN, _HESSIANS, _VALUES_BAR, _JACOBIAN_BAR, _HESSIANS_BAR = numbered(6, OWN_SLOTS)
# H_i P stacked; and flattened, as a row for each output and, transposed, as a column.
_PRODUCTS, _ROWS, _COLUMNS, _ROWS_BAR = numbered(4, OWN_SLOTS + 6)


def matrices(q: int, m: int, n_means: int) -> list[Matrix]:
    """The rule's slots."""
    derivatives = [(1, n_means), (m, q), (n_means * q, q)]
    products = [(n_means * q, q), (m, q * q), (q * q, m), (m, q * q)]
    return [Matrix(*shape) for shape in 2 * derivatives + products]


@compact
def _expand(address: int, theta: Floats, row: Floats, given: Floats, memory: Memory) -> None:
    q = len(given) - 1
    evaluate(address, theta, row, given[q:], at(memory, _VALUES), 1)
    products, rows = at(memory, _PRODUCTS), at(memory, _ROWS)
    dense.multiply(1.0, at(memory, _HESSIANS), given[:q], products)
    for i in range(len(rows)):
        for a in range(q):
            for b in range(q):
                rows[i, a * q + b] = products[i * q + a, b]


@compact
def _forward(address: int, theta: Floats, row: Floats, memory: Memory) -> None:
    given, mean = at(memory, GIVEN), at(memory, RULE_MEAN)
    products, rows, columns = at(memory, _PRODUCTS), at(memory, _ROWS), at(memory, _COLUMNS)
    q = len(given) - 1
    _expand(address, theta, row, given, memory)
    dense.copy(at(memory, _VALUES), mean)
    dense.copy(at(memory, _JACOBIAN), at(memory, RULE_SLOPE))
    for i in range(len(products) // q):
        for a in range(q):
            mean[0, i] += 0.5 * products[i * q + a, a]
            for b in range(q if i < len(rows) else 0):
                columns[b * q + a, i] = products[i * q + a, b]
    dense.multiply(0.5, rows, columns, at(memory, RULE_RESIDUAL))


@compact
def _adjoint(
    functions: Integers, theta: Floats, row: Floats, given: Floats, bar: Memory, theta_bar: Floats
) -> None:
    mean_bar, given_bar = at(bar, RULE_MEAN), at(bar, GIVEN)
    products_bar, rows_bar = at(bar, _PRODUCTS), at(bar, _ROWS_BAR)
    q = len(given) - 1
    _expand(functions[0, 0], theta, row, given, bar)
    dense.multiply(1.0, at(bar, RULE_RESIDUAL), at(bar, _ROWS), rows_bar)
    for i in range(len(products_bar) // q):
        for a in range(q):
            for b in range(q):
                products_bar[i * q + a, b] = rows_bar[i, b * q + a] if i < len(rows_bar) else 0.0
            products_bar[i * q + a, a] += 0.5 * mean_bar[0, i]
    dense.multiply_t(1.0, at(bar, _HESSIANS), products_bar, given_bar[:q])
    dense.copy(mean_bar, at(bar, _VALUES_BAR))
    dense.copy(at(bar, RULE_SLOPE), at(bar, _JACOBIAN_BAR))
    dense.multiply(1.0, products_bar, given[:q], at(bar, _HESSIANS_BAR))
    outputs_bar = at(bar, _VALUES_BAR)
    pull_back(functions[0, 1], theta, row, given[q:], outputs_bar, given_bar[q:], theta_bar, 1)


@callee
def forward(
    functions: Integers, theta: Floats, row: Floats, buffer: Floats, record: Floats, table: Integers
) -> None:
    _forward(functions[0, 0], theta, row, (buffer, record, table))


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
    given = at((buffer, record, table), GIVEN)
    _adjoint(functions, theta, row, given, (bars, bars, table), theta_bar)
