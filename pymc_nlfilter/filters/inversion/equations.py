"""The series as functions of the last state and the shocks."""

import functools
import math

import numpy as np

from pymc_nlfilter.compiler.program import Function, Program
from pymc_nlfilter.filters.inversion.kernels.recursion import InversionSizes
from pymc_nlfilter.statespace.presample import Presample
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.calculus import jacobian, lean_pullback
from pymc_nlfilter.tracing.expression import ZERO, Expr, Exprs, substitute, symbols_in, total


class ShockEquations:
    """`shocks` are those of the model that move a state. The others are set to zero."""

    def __init__(self, model: TracedModel) -> None:
        self._model, used = model, symbols_in(model.transition)
        self._presample = model.capability(Presample) if model.offers(Presample) else None
        self.is_active = np.array([shock in used for shock in model.w], dtype=bool)
        if self._presample:
            self.is_active &= np.array(self._presample.is_active, dtype=bool)
        self.shocks, idle = model.w[self.is_active], model.w[~self.is_active]
        self.transition = substitute(model.transition, dict.fromkeys(idle, ZERO))
        self.sizes = InversionSizes(len(model.states), len(self.shocks), bool(self._presample))

    @functools.cached_property
    def observed(self) -> Exprs:
        return substitute(self._model.observation.mean, dict(zip(self._model.x, self.transition)))

    def _log_density(self) -> Expr:
        if self._model.shock_dist is None:
            return -0.5 * total(self.shocks * self.shocks + math.log(2 * math.pi))
        assert self._model.shock_dist.log_densities is not None
        return total(self._model.shock_dist.log_densities[self.is_active])

    def program(self) -> Program:
        """For `kernels.recursion`, which fails wherever an output is not finite."""
        model = self._model
        outputs = [
            [self.observed - model.row.y, jacobian(self.observed, self.shocks)],
            [self.transition, self._log_density()],
        ]
        functions = [
            Function([model.x, self.shocks], each, vectorized=False, pullback=lean_pullback)
            for each in outputs
        ]
        start = self._presample.mean if self._presample else model.initial_mean
        return Program(model.parameters, start, functions, model.row.varies)


def equations_of(model: TracedModel) -> ShockEquations:
    return model.once(ShockEquations, ShockEquations)
