"""What a solution can depend on, whatever the parameters: its zeros follow from the equations.

The solution is a function of z: the lagged states, then the shocks.
"""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pymc_nlfilter.array_types import Integers
from pymc_nlfilter.dsge.specification import Specification
from pymc_nlfilter.tracing.calculus import degree
from pymc_nlfilter.tracing.expression import symbols_in

Flags = NDArray[np.bool_]


def _inverse_pattern(pattern: Flags) -> Flags:
    """Where the inverse of a matrix with this pattern can differ from zero."""
    rows = csgraph.maximum_bipartite_matching(sparse.csr_array(pattern), perm_type="row")
    inverse = np.ones_like(pattern)
    if (rows >= 0).all():
        distances = csgraph.shortest_path(sparse.csr_array(pattern[rows]), unweighted=True)
        inverse[:, rows] = np.isfinite(distances)
    return inverse


class Structure:
    """The timing of a model's variables, and the pattern of its solution.

    Attributes:
        states: The variables that appear with a lag.
        forward: Those that appear with a lead.
        support: (variables, z): what each variable's policy depends on.
        is_curved: Whether that policy can be nonlinear.
        has_higher_parts: Whether the variable's pruned path differs from its first-order one.
    """

    def __init__(self, specification: Specification) -> None:
        names, equations = specification.symbols, specification.equations
        vectors = names.lagged, names.current, names.leading, names.shocks
        present = [symbols_in(equation) for equation in equations]
        lagged, current, leading, shocks = (
            np.array([[symbol in found for symbol in vector] for found in present], dtype=bool)
            for vector in vectors
        )
        self.states, self.forward = (np.flatnonzero(x.any(axis=0)) for x in (lagged, leading))
        is_nonlinear = np.array([degree(equation, vectors) > 1 for equation in equations])
        self.is_linear = not is_nonlinear.any()
        direct, n_states = np.hstack([lagged[:, self.states], shocks]), len(self.states)

        # Expectations tie an equation to the current states. Whatever is known of the policy
        # narrows those ties, and so what is known of the policy.
        self.support, self.is_curved = np.ones_like(direct), np.ones(len(direct), dtype=bool)
        while True:
            pattern = current.copy()
            pattern[:, self.states] |= leading @ self.support[:, :n_states]
            inverse = _inverse_pattern(pattern)
            self._curving = inverse & (is_nonlinear | leading @ self.is_curved)
            support = self.support & (inverse @ direct)
            is_curved = self.is_curved & self._curving.any(axis=1) & (not self.is_linear)
            if (support == self.support).all() and (is_curved == self.is_curved).all():
                break
            self.support, self.is_curved = support, is_curved
        self._equation_support = direct | pattern @ self.support
        self.has_higher_parts = self.is_curved
        for _ in self.states:
            inherited = self.support[:, :n_states] @ self.has_higher_parts[self.states]
            self.has_higher_parts = self.is_curved | inherited

    def monomials(self, variable: int, power: int) -> list[tuple[int, ...]]:
        """The monomials of z, as sorted indices, that a variable's policy can have."""
        supports = self.support[[variable]]
        if power > 1:
            supports = self._equation_support[self._curving[variable] & self.is_curved[variable]]
        groups = (np.flatnonzero(row).tolist() for row in np.unique(supports, axis=0))
        found = (itertools.combinations_with_replacement(group, power) for group in groups)
        return sorted(set().union(*found))

    def states_behind(self, variables: list[int]) -> Integers:
        """The states on whose past these variables depend."""
        on_states = self.support[:, : len(self.states)]
        needed = on_states[variables].any(axis=0)
        for _ in self.states:
            needed |= on_states[self.states[needed]].any(axis=0)
        return self.states[needed]
