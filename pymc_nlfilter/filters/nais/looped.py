"""Binds a large `ConditionallyLinear` to the Kalman filter of `kernels.kalman`."""

import math
from collections.abc import Sequence

from pymc_nlfilter.compiler.program import Function, Kernels
from pymc_nlfilter.compiler.sweeps import Routine, SweepProgram
from pymc_nlfilter.filters.conditioning import are_covariances
from pymc_nlfilter.filters.nais.kernels import kalman, tasks
from pymc_nlfilter.filters.nais.kernels.contract import NaisFunctions
from pymc_nlfilter.filters.nais.targets import Target
from pymc_nlfilter.statespace.drivers.system import DrivenSystem
from pymc_nlfilter.tracing.calculus import jacobian
from pymc_nlfilter.tracing.expression import Exprs, elementwise, select, symbols, total
from pymc_nlfilter.tracing.matrices import among_seen, zeros

# Up to this many linear states and series, the filter is unrolled: faster, but slower to compile.
MOST_UNROLLED = 7


def is_large(target: Target) -> bool:
    return target.n_linear > 0 and target.n_linear + len(target.model.observed) > MOST_UNROLLED


def varying_matrices(target: Target) -> dict[str, bool]:
    """For `NaisSizes`: the kernel skips the slopes of a matrix of numbers."""
    system = target.model.capability(DrivenSystem)
    matrices = {"transition_varies": system.transition, "design_varies": system.design}
    return {name: any(e.depends for e in matrix.flat) for name, matrix in matrices.items()}


def _kalman_functions(target: Target) -> list[Function]:
    """The start, the dynamics and the measurement, each with its derivative along a direction."""
    system, row = target.model.capability(DrivenSystem), target.model.row
    direction = symbols("direction", len(system.h))

    def function(intercept: Exprs, matrix: Exprs, cov: Exprs, checked: Exprs) -> Function:
        intercept = intercept + select(are_covariances(checked), 0, math.nan)
        outputs = []
        for array in (intercept.ravel(), matrix.ravel(), cov.ravel()):
            outputs += [array, [total(slopes * direction) for slopes in jacobian(array, system.h)]]
        # The scores come from the adjoints, so even the value needs those.
        return Function([system.h, direction], outputs, needs_adjoint=True)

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


def nais_program(
    target: Target, routines: Sequence[Routine], others: Sequence[Function]
) -> SweepProgram:
    """`NaisFunctions`, of which a small model has only the routines, and then any `others`."""
    looped: list[Function | Kernels] = []
    if is_large(target):
        looped = [Kernels((kalman.perform, tasks.SIGNATURE)), *_kalman_functions(target)]
    absent = [Routine([], {})] * (len(NaisFunctions._fields) - len(routines) - len(looped))
    model = target.model
    return SweepProgram(
        model.parameters, [*routines, *absent], [*looped, *others], model.row.varies
    )
