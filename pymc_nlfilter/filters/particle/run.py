"""A particle scheme compiled, and run one period at a time."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.compiler.program import Function, Program
from pymc_nlfilter.filters.densities import describing_function
from pymc_nlfilter.filters.engine import FilterFailure
from pymc_nlfilter.filters.particle.kernels import recursion
from pymc_nlfilter.filters.particle.schemes import Marginalised, Scheme, kernel_functions
from pymc_nlfilter.kernels.clouds import describe_clouds
from pymc_nlfilter.kernels.likelihood import LOWEST_TERM
from pymc_nlfilter.native.calls import evaluate_columns


class BoundProgram:
    """Model functions at one vector of parameters."""

    def __init__(self, program: Program, parameters: Floats) -> None:
        self.addresses, self.theta = program.addresses()[:, 0], program.theta(parameters)

    def __call__(self, index: int, row: Floats, points: Floats, n_outputs: int) -> Floats:
        return evaluate_columns(self.addresses[index], self.theta, row, points, n_outputs)

    def describe(self, row: Floats, cloud: Floats, k: int) -> list[Floats]:
        """The observation's predicted mean, covariance and tails, from a `describing_function`."""
        ends = np.array([0, cloud.shape[1]])
        problem = self.addresses[0], self.theta, row[None], k, ends, cloud[:-2], cloud[-1]
        return [array[0] for array in describe_clouds(*problem)]


class Programs:
    """A scheme's programs, each built when first needed. All seeds and sizes share them."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        functions, self.counts = kernel_functions(scheme)
        self.moves = self._program(*functions)

    def _program(self, *functions: Function) -> Program:
        return Program(self.scheme.model.parameters, [], functions)

    @functools.cached_property
    def description(self) -> Program:
        return self._program(describing_function(self.scheme.observer))

    @functools.cached_property
    def tails(self) -> Program:
        """A function for each series."""
        model = self.scheme.model
        assert model.observation.tails is not None
        pairs = model.observation.tails.T
        return self._program(*(Function(model.x, pair, differentiable=False) for pair in pairs))

    @functools.cached_property
    def transition(self) -> Program | None:
        scheme = self.scheme
        if (log_density := scheme.log_transition()) is None:
            return None
        inputs = [scheme.particle, scheme.following]
        return self._program(Function(inputs, log_density, differentiable=False))

    @functools.cached_property
    def last_draw(self) -> Program:
        assert isinstance(self.scheme, Marginalised)
        return self._program(self.scheme.linear_draw(given_following=False))

    @functools.cached_property
    def earlier_draw(self) -> Program:
        assert isinstance(self.scheme, Marginalised)
        return self._program(self.scheme.linear_draw(given_following=True))


@dataclass(frozen=True, eq=False)
class Period:
    """The filter after period t. `ancestors` is None if it was reached without resampling."""

    t: int
    cloud: Floats
    ancestors: Integers | None
    term: float
    ess: float


class Run:
    """The filter at one vector of parameters, a period at a time, with the likelihood's draws."""

    def __init__(self, likelihood: CompiledFunction, parameters: Floats, rows: Floats) -> None:
        functions, self._sizes, settings, theta, self.rows = likelihood.problem(parameters, rows)
        histograms = recursion.tabulate(functions, self._sizes, settings, theta)
        self._problem = functions, self._sizes, theta, histograms
        count = float(self._sizes[recursion.PARTICLES])
        self.start = Period(-1, recursion.new_cloud(self._sizes), None, 0.0, count)
        self.least_ess = self.start.ess

    def step(self, last: Period, seen: int | None = None) -> Period:
        """The period after `last`, given its first `seen` series or, by default, all."""
        t, k = last.t + 1, self._sizes[recursion.SERIES]
        row, ancestors = self.rows[t].copy(), recursion.new_ancestors(self._sizes)
        if seen is not None:
            row[seen:k] = row[k + seen : 2 * k] = 0
        is_resampled = recursion.resample(self._sizes, t, last.cloud, last.ess, ancestors)
        cloud = np.empty_like(last.cloud)
        results = recursion.advance(
            *self._problem, t, row, last.cloud, ancestors, is_resampled, cloud
        )
        return Period(t, cloud, ancestors if is_resampled else None, *results)

    def after(self, period: Period) -> Iterator[Period]:
        """The later periods, up to a `FilterFailure`."""
        while period.t + 1 < len(self.rows):
            period = self.step(period)
            if not LOWEST_TERM < period.term < math.inf:
                raise FilterFailure(period.t)
            self.least_ess = min(self.least_ess, period.ess)
            yield period

    def backwards(self, stride: int) -> Iterator[Period]:
        """All periods from the last, keeping one in `stride` and running the others again."""
        kept = [self.start]
        if stride < len(self.rows):
            kept += (p for p in self.after(self.start) if (p.t + 1) % stride == 0)
        while kept:
            yield from reversed(list(itertools.islice(self.after(kept.pop()), stride)))
