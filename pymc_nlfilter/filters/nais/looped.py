"""Binds a large `ConditionallyLinear` to the Kalman filter of `filters.nais.kernels.kalman`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Integers
from pymc_nlfilter.compiler.program import Function
from pymc_nlfilter.compiler.sweeps import Routine, SweepProgram
from pymc_nlfilter.filters.conditioning import are_covariances
from pymc_nlfilter.filters.nais.kernels import importance, kalman
from pymc_nlfilter.filters.nais.targets import KalmanTarget, Target
from pymc_nlfilter.native.jit import address_of
from pymc_nlfilter.statespace.conditionally_linear import DrivenSystem
from pymc_nlfilter.tracing.calculus import jacobian
from pymc_nlfilter.tracing.expression import Exprs, elementwise, select, symbols, total
from pymc_nlfilter.tracing.matrices import among_seen, zeros

# Up to this many linear states and series, the filter is unrolled: faster, but slower to compile.
MOST_UNROLLED = 7


def is_large(target: Target) -> bool:
    return isinstance(target, KalmanTarget) and sum(target.system.design.shape) > MOST_UNROLLED


def kalman_sizes(target: Target, *tapes: Sequence[int]) -> list[int]:
    system = target.model.capability(DrivenSystem)
    varies = [any(e.depends for e in matrix.flat) for matrix in (system.transition, system.design)]
    return [*system.design.shape[::-1], len(system.h), *varies, *np.concatenate(tapes)]


def kalman_functions(target: Target) -> list[Function]:
    """The start, the dynamics and the measurement, each with its derivative along a direction."""
    system, row = target.model.capability(DrivenSystem), target.model.row
    direction = symbols("direction", len(system.h))

    def function(intercept: Exprs, matrix: Exprs, cov: Exprs, checked: Exprs) -> Function:
        intercept = intercept + select(are_covariances(checked), 0, math.nan)
        outputs = []
        for array in (intercept.ravel(), matrix.ravel(), cov.ravel()):
            outputs += [array, [total(slopes * direction) for slopes in jacobian(array, system.h)]]
        return Function([system.h, direction], outputs)

    no_transition = zeros(*system.transition.shape)
    return [
        function(system.initial_mean, no_transition, system.initial_cov, system.initial_cov),
        function(system.state_intercept, system.transition, system.state_cov, system.state_cov),
        function(
            elementwise(select, row.seen, system.obs_intercept - row.y, 0),
            elementwise(select, row.seen[:, None], system.design, 0),
            among_seen(system.obs_cov, row.seen),
            system.obs_cov,
        ),
    ]


class NaisProgram(SweepProgram):
    """The routines, then the Kalman kernel if there are `functions` for it to call, then those."""

    def __init__(
        self, parameters: Any, routines: Sequence[Routine], functions: Sequence[Function]
    ) -> None:
        super().__init__(parameters, [*routines, Routine([], {})], functions)
        self._is_looped = bool(functions)

    def _function_addresses(self, adjoints: bool) -> Integers:
        # The scores come from the functions' adjoints, so even the value needs those.
        return super()._function_addresses(adjoints or self._is_looped)

    def addresses(self, adjoints: bool = False) -> Integers:
        table = super().addresses(adjoints)
        if self._is_looped:
            table[importance.KALMAN, 0] = address_of(kalman.step, importance.KALMAN_STEP)
        return table
