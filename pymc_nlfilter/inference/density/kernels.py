"""Runs a circuit: likelihoods in the sense of `kernels.likelihood`, joined through one memory."""

from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels.likelihood import GRADIENT_SLOT, VALUE_SLOT, call_gradient, call_value
from pymc_nlfilter.native.jit import allocating, callee, kernel
from pymc_nlfilter.native.workspace import allocate, allocate_zeros, named, part, take, within


class Link(NamedTuple):
    """Where one function's parts start: its table and the places of its parameters among the
    integers, its rows among the numbers, and its terms in memory."""

    table: int
    places: int
    n_parameters: int
    rows: int
    n_rows: int
    n_columns: int
    terms: int


class Wiring(NamedTuple):
    """Each row of `links` is a `Link`. The terms of the first `n_feeding` are parameters of later
    ones. `memory` holds the constants, and the log density is `weights` times the memory."""

    links: Integers
    n_feeding: int
    integers: Integers
    numbers: Floats
    memory: Floats
    weights: Floats


@kernel
def value_and_gradient(
    links: Integers,
    n_feeding: int,
    integers: Integers,
    numbers: Floats,
    constants: Floats,
    weights: Floats,
    position: Floats,
) -> tuple[float, Floats]:
    """Takes a `Wiring`, spread out because Numba is slow to recognise a tuple at each call."""
    memory, bar, gradient = _copied(constants), _copied(weights), allocate_zeros(len(position))
    for i in range(len(position)):
        memory[i] = position[i]
    workspaces = []
    for k in range(len(links)):
        workspace = _forward(named(Link, links[k]), integers, numbers, memory)
        if len(workspace) == 0:
            return -np.inf, gradient
        if k < n_feeding:
            workspaces.append(workspace)
        else:
            # At once, so that many filters take turns with one warm workspace.
            _backward(named(Link, links[k]), integers, numbers, memory, workspace, bar)
    for k in range(n_feeding - 1, -1, -1):
        _backward(named(Link, links[k]), integers, numbers, memory, workspaces[k], bar)
    value, is_finite = 0.0, True
    for i in range(len(memory)):
        value += weights[i] * memory[i] if weights[i] != 0 else 0.0
    for i in range(len(position)):
        gradient[i] = bar[i]
        is_finite &= abs(bar[i]) < np.inf
    return (value if is_finite and abs(value) < np.inf else -np.inf), gradient


@allocating
def _copied(numbers: Floats) -> Floats:
    copy = allocate(len(numbers))
    for i in range(len(numbers)):
        copy[i] = numbers[i]
    return copy


@allocating
def _problem(
    link: Link, integers: Integers, numbers: Floats, memory: Floats
) -> tuple[Integers, Floats, Floats]:
    parameters = allocate(link.n_parameters)
    for i in range(link.n_parameters):
        parameters[i] = memory[integers[link.places + i]]
    rows = take(
        within(part(numbers, link.rows, link.n_rows * link.n_columns)),
        (link.n_rows, link.n_columns),
    )
    return part(integers, link.table, link.places - link.table), parameters, rows


@allocating
def _forward(link: Link, integers: Integers, numbers: Floats, memory: Floats) -> Floats:
    problem = _problem(link, integers, numbers, memory)
    terms, workspace = call_value(problem[0][VALUE_SLOT], problem)
    for t in range(link.n_rows):
        memory[link.terms + t] = terms[t]
    return workspace


@allocating
def _backward(
    link: Link, integers: Integers, numbers: Floats, memory: Floats, workspace: Floats, bar: Floats
) -> None:
    table, parameters, rows = _problem(link, integers, numbers, memory)
    arguments = table, parameters, rows, workspace, part(bar, link.terms, link.n_rows)
    parameters_bar = call_gradient(table[GRADIENT_SLOT], arguments)
    for i in range(link.n_parameters):
        bar[integers[link.places + i]] += parameters_bar[i]


@callee
def head(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    """The forward kernel of plain expressions, which the prologue has computed already."""
    return _copied(theta), allocate(1)


@callee
def head_adjoint(
    functions: Integers,
    sizes: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    workspace: Floats,
    terms_bar: Floats,
    theta_bar: Floats,
) -> None:
    for i in range(len(terms_bar)):
        theta_bar[i, 0] += terms_bar[i]
