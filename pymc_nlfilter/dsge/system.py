"""The pruned solution as a state-space system: expressions in the results of one tape.

The state holds the first, second and third part of each predetermined variable that matters to the
data, as far as it has them. After those comes the sum of the parts of each other observed variable,
so the observation is linear. The system for results ends instead with every variable and shock.
"""

import functools
import operator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_nlfilter.compiler.arrays import Array
from pymc_nlfilter.compiler.tape import Tape
from pymc_nlfilter.dsge.moments import AfterStart, Moments, Stationary
from pymc_nlfilter.dsge.perturbation import Policy, permutations
from pymc_nlfilter.dsge.solver import Solver, record_loadings
from pymc_nlfilter.dsge.structure import Structure
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.traced import Hidden
from pymc_nlfilter.tracing.expression import (
    PARAMETER,
    ZERO,
    Expr,
    Exprs,
    as_exprs,
    elementwise,
    symbols,
    total,
)
from pymc_nlfilter.tracing.matrices import matmul

# Beyond this many coefficients, compiling the transition and its adjoint takes many minutes.
_MOST_TERMS = 60_000
# Sums run in chains of this length, which become fused multiply-adds, and then in pairs.
_CHAIN = 8


class _Slot(NamedTuple):
    """An element of the state: the sum of some `parts` of one of the policy's rows."""

    row: int
    parts: tuple[int, ...]
    is_level: bool = False


@dataclass(frozen=True, eq=False)
class System:
    """Expressions in the state, the shocks, and `n_results` parameters: the results of `tape`."""

    tape: Tape
    n_results: int
    states: tuple[str, ...]
    transition: Exprs
    initial_mean: Exprs
    initial_cov: Exprs
    observed_mean: Exprs
    error_loadings: Exprs


class _Results:
    """Gives a parameter symbol to each of a tape's cells that the system reads."""

    def __init__(self) -> None:
        self.symbols: dict[int, Expr] = {}

    def _symbol(self, cell: int) -> Expr:
        if cell and cell not in self.symbols:
            self.symbols[cell] = symbols("parameter", 1, PARAMETER, len(self.symbols))[0]
        return self.symbols.get(cell, ZERO)

    def __call__(self, array: Array) -> Exprs:
        return elementwise(self._symbol, array.cells)


class _Transition:
    """Each slot's next value. All slots share their monomials."""

    def __init__(
        self, policy: Policy, structure: Structure, slots: list[_Slot], results: _Results
    ) -> None:
        self._policy, self._structure, self._results = policy, structure, results
        x = dict(zip(slots, symbols("x", len(slots))))
        self._shocks = matmul(results(policy.loadings), symbols("w", len(policy.loadings)))
        # Each part of z. Shocks have only a first.
        self._z = {
            part: [x.get(_Slot(state, (part,)), ZERO) for state in policy.states]
            + [shock if part == 1 else ZERO for shock in self._shocks]
            for part in (1, 2, 3)
        }

    def _product(self, term: tuple[int, ...]) -> Expr:
        return functools.reduce(operator.mul, (self._z[1][i] for i in term))

    def _quadratic(self, term: tuple[int, ...], parts: tuple[int, ...]) -> Expr:
        (i, j), first, second = term, self._z[1], self._z[2]
        mixed = first[i] * second[j] + first[j] * second[i] if 3 in parts else ZERO
        return mixed + (self._product(term) if 2 in parts else ZERO)

    def __call__(self, slot: _Slot) -> Expr:
        (row, parts, is_level), policy, structure = slot, self._policy, self._structure
        if row >= len(structure.support):
            return self._shocks[row - len(structure.support)]
        linear = structure.monomials(row, 1)
        terms = [(policy.first, t, total(self._z[k][t[0]] for k in parts)) for t in linear]
        constants = [policy.steady] if is_level else []
        if structure.is_curved[row] and max(parts) > 1:
            constants += [policy.risk] if 2 in parts else []
            pairs = structure.monomials(row, 2)
            terms += [(policy.second, t, self._quadratic(t, parts)) for t in pairs]
        if structure.is_curved[row] and 3 in parts:
            terms += [(policy.risk_slope, t, self._product(t)) for t in linear]
            terms += [(policy.third, t, self._product(t)) for t in structure.monomials(row, 3)]
        products = [total(self._results(constant[row]).item() for constant in constants)]
        for tensor, term, monomial in terms:
            if monomial is not ZERO:
                coefficient = self._results(tensor[row, *term]).item()
                products.append((permutations(term) * coefficient) * monomial)
        starts = range(0, len(products), _CHAIN)
        return total(sum(products[start : start + _CHAIN], ZERO) for start in starts)


def _slots(solver: Solver, order: int, observed: list[int], for_results: bool) -> list[_Slot]:
    model, structure = solver.specification, solver.structure

    def parts_of(row: int) -> tuple[int, ...]:
        return tuple(range(1, order + 1 if structure.has_higher_parts[row] else 2))

    def by_part(rows: Any) -> list[_Slot]:
        return [_Slot(row, (k,)) for k in (1, 2, 3) for row in rows if k in parts_of(row)]

    needed = structure.states_behind(observed)
    if not for_results:
        return by_part(needed) + [
            _Slot(row, parts_of(row)) for row in observed if row not in needed
        ]
    # Further states come later, where they do not change a filter's Cholesky factor of the others.
    further = [row for row in structure.states if row not in needed]
    variables = [_Slot(row, parts_of(row), True) for row in range(model.declared)]
    shocks = [_Slot(len(model.variables) + i, (1,), True) for i in range(len(model.shocks))]
    return by_part(needed) + by_part(further) + variables + shocks


def _require_room(structure: Structure, slots: list[_Slot], order: int) -> None:
    rows = [slot.row for slot in slots if slot.row < len(structure.support) and order in slot.parts]
    count = sum(len(structure.monomials(row, order)) for row in rows)
    if order > 1 and count > _MOST_TERMS:
        raise ModelError(
            f"At order {order} the transition has {count:,} terms, and the limit is "
            f"{_MOST_TERMS:,}. Use order={order - 1}."
        )


def build_system(solver: Solver, order: int, has_start: bool, for_results: bool) -> System:
    """With `has_start`, the tape's inputs end with the lagged states' mean and covariance."""
    model, structure = solver.specification, solver.structure
    order, n_states = 1 if structure.is_linear else order, len(structure.states)
    observed = [model.variables.index(name) for name in model.observed]
    slots = _slots(solver, order, observed, for_results)
    _require_room(structure, slots, order)
    start = symbols("dsge_initial", n_states * (n_states + 1) * has_start, PARAMETER)
    tape, policy = solver.record(order, start)
    errors = model.measurement_sd, model.measurement_correlation
    error_loadings = record_loadings(tape, *errors, "measurement errors")
    moments: Moments
    if has_start:
        blocks = start[:n_states], start[n_states:].reshape(n_states, n_states)
        level, spread = tape.evaluate(blocks, "initial= is undefined at these parameters.")
        moments = AfterStart(policy, level - policy.steady[policy.states], spread)
    else:
        moments = Stationary(policy)
    rows, parts, is_level = zip(*slots)
    mean, weights = moments.of(rows, parts)
    mean += policy.steady[list(rows)].where(is_level)
    lower = np.maximum.outer(*[range(len(slots))] * 2), np.minimum.outer(*[range(len(slots))] * 2)

    results = _Results()
    transition = as_exprs(list(map(_Transition(policy, structure, slots, results), slots)))
    x = list(zip(slots, symbols("x", len(slots))))
    observed_mean = [
        total(value for slot, value in x if slot.row == row and slot.is_level == for_results)
        + (ZERO if for_results else results(policy.steady[row]).item())
        for row in observed
    ]
    expressions = (
        results(mean),
        results(moments.covariance(weights)[lower]),
        as_exprs(observed_mean),
    )
    error_exprs = results(error_loadings)
    tape.finish(Array(tape, np.array(list(results.symbols))))
    names = [(*model.variables, *model.shocks)[row] for row in rows]
    states = tuple(
        name if slot.is_level else Hidden(f"{name}[{'+'.join(map(str, slot.parts))}]")
        for name, slot in zip(names, slots)
    )
    return System(tape, len(results.symbols), states, transition, *expressions, error_exprs)
