"""What a particle is and how it moves, as expressions: `kernels.recursion` runs any such scheme."""

import abc
import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_nlfilter.compiler.program import Function
from pymc_nlfilter.filters.conditioning import Conditioned, are_covariances, draw_normal, joint
from pymc_nlfilter.filters.particle.guide import Guide
from pymc_nlfilter.filters.particle.transition_density import transition_log_density
from pymc_nlfilter.statespace.conditionally_linear import DrivenSystem
from pymc_nlfilter.statespace.distribution import elliptical
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import (
    Expr,
    Exprs,
    apply,
    as_exprs,
    exp,
    log,
    select,
    substitute,
    symbols,
    total,
)
from pymc_nlfilter.tracing.matrices import cholesky, matmul


@dataclass(frozen=True, eq=False)
class Move:
    """The next particle and its log weight, in terms of the last one and standard `normals`.

    A guide adds its `plan` and `search`.
    """

    normals: Exprs
    particle: Exprs
    log_weight: Expr
    plan: Exprs = field(default_factory=lambda: as_exprs([]))
    search: Exprs = field(default_factory=lambda: as_exprs([]))


class Scheme(abc.ABC):
    """A particle's first elements are the mean of the model's states given that particle.

    `following` stands for the next period's states.
    """

    # The symbols of a particle.
    particle: Exprs

    def __init__(self, model: TracedModel) -> None:
        self.model = model
        self.following = symbols("following", len(model.states))

    @property
    def observer(self) -> TracedModel:
        """The model with the particle as its state, of which only the observation is meant."""
        return self.model

    @abc.abstractmethod
    def first(self) -> Move: ...

    @abc.abstractmethod
    def later(self) -> Move:
        """It may use the shocks `model.w` too, if the model has a `shock_dist`."""

    @abc.abstractmethod
    def log_transition(self) -> Expr | None:
        """The log density of `following` given the particle, if that is known."""


class Sampled(Scheme):
    """A particle is a state. Its shocks come from their own distribution, or from a guide."""

    def __init__(self, model: TracedModel, is_guided: bool) -> None:
        super().__init__(model)
        self.particle, self.is_guided = model.x, is_guided

    def first(self) -> Move:
        model, normals = self.model, symbols("normal", len(self.model.states))
        factor = cholesky(model.initial_cov, singular=True)
        return self._move(model.initial_mean + matmul(factor, normals), normals, None)

    def later(self) -> Move:
        model = self.model
        log_prior = model.shock_dist.log_density if model.shock_dist else None
        return self._move(model.transition, model.w, log_prior)

    def _move(self, state: Exprs, shocks: Exprs, log_prior: Expr | None) -> Move:
        model, normals = self.model, shocks if log_prior is None else shocks[:0]
        fit = substitute(model.observation.log_density, dict(zip(model.x, state))).item()
        if not self.is_guided:
            return Move(normals, state, fit)
        guide = Guide(model, state, shocks, log_prior)
        steered, correction = guide.steer()
        *moved, fit = substitute([*state, fit], dict(zip(shocks, steered)))
        normals = np.concatenate([normals, guide.coin])
        return Move(normals, as_exprs(moved), fit + correction, guide.plan, guide.search)

    def log_transition(self) -> Expr | None:
        return transition_log_density(self.model, self.following)


class Marginalised(Scheme):
    """Rao-Blackwellised: a particle is a draw of the drivers, with its own Kalman filter.

    It holds the linear states' mean, the drivers, and the lower triangle of the covariance.
    """

    def __init__(self, model: TracedModel) -> None:
        super().__init__(model)
        system = model.capability(DrivenSystem)
        self._system, n = system, len(system.x)
        self._lower = np.tril_indices(n)
        self.particle = symbols("x", self.width(model))
        self._cov = self.unpack_cov(self.particle)
        # Given the particle: the joint moments of (y, x) and of (next x, x).
        self._observed = joint(
            system.x, self._cov, system.obs_intercept, system.design, system.obs_cov
        )
        self._moved = joint(
            system.x, self._cov, system.state_intercept, system.transition, system.state_cov
        )
        self._next_drivers = system.driver_intercept + matmul(system.driver_transition, system.h)

    @staticmethod
    def width(model: TracedModel) -> int:
        n = len(model.capability(DrivenSystem).x)
        return len(model.states) + n * (n + 1) // 2

    def unpack_cov(self, particle: np.ndarray) -> np.ndarray:
        """The linear states' covariance, from a particle's symbols or numbers."""
        n = len(self._system.x)
        cov = np.empty((n, n), dtype=particle.dtype)
        cov[self._lower] = cov[self._lower[::-1]] = particle[len(self.model.states) :]
        return cov

    @functools.cached_property
    def observer(self) -> TracedModel:
        (mean, cov), row = self._observed, self.model.row
        k = row.n_observed
        observation = elliptical(mean[:k], cov[:k, :k], row.y, row.seen)
        names = tuple(map(str, range(len(self.particle))))
        return replace(self.model, states=names, observation=observation)

    def first(self) -> Move:
        system, normals = self._system, symbols("normal", len(self._system.h))
        drivers = draw_normal(system.driver_initial_mean, system.driver_initial_cov, normals)
        mean = substitute(system.initial_mean, dict(zip(system.h, drivers)))
        is_valid = are_covariances(system.driver_initial_cov, system.initial_cov)
        return self._update(normals, mean, drivers, system.initial_cov, is_valid)

    def later(self) -> Move:
        system, normals = self._system, symbols("normal", len(self._system.h))
        (mean, cov), n = self._moved, len(system.x)
        drivers = draw_normal(self._next_drivers, system.driver_cov, normals)
        is_valid = are_covariances(system.driver_cov, system.state_cov)
        return self._update(normals, mean[:n], drivers, cov[:n, :n], is_valid)

    def _update(self, normals: Exprs, mean: Exprs, drivers: Exprs, cov: Exprs, valid: Expr) -> Move:
        system, row = self._system, self.model.row
        at_drivers = dict(zip(system.h, drivers))
        intercept, design, noise = (
            substitute(array, at_drivers)
            for array in (system.obs_intercept, system.design, system.obs_cov)
        )
        given = Conditioned(*joint(mean, cov, intercept, design, noise), len(row.y), row.seen)
        mean, cov = given.rest(row.y)
        log_weight = select(valid & are_covariances(noise), given.log_density(row.y), math.nan)
        return Move(normals, np.concatenate([mean, drivers, cov[self._lower]]), log_weight)

    def log_transition(self) -> Expr:
        n, (mean, cov) = len(self._system.x), self._moved
        linear = Conditioned(mean[:n], cov[:n, :n], n)
        drivers = Conditioned(self._next_drivers, self._system.driver_cov, len(self._system.h))
        parts = zip((linear, drivers), np.split(self.following, [n]))
        return total(part.log_density(values, point_masses=True) for part, values in parts)

    def linear_draw(self, given_following: bool) -> Function:
        """(particle, normals, following) -> a draw of the linear states."""
        n = len(self._system.x)
        normals = symbols("normal", n)
        if not given_following:
            drawn = draw_normal(self._system.x, self._cov, normals)
            return Function([self.particle, normals], drawn, differentiable=False)
        drawn = Conditioned(*self._moved, 2 * n).draw(self.following[:n], normals)
        return Function([self.particle, normals, self.following], drawn, differentiable=False)


def kernel_functions(scheme: Scheme) -> tuple[list[Function], list[int]]:
    """The functions of `filters.particle.kernels.recursion`, and its sizes from `PLAN` on."""
    first, later = scheme.first(), scheme.later()
    shocks = scheme.model.w if scheme.model.shock_dist else scheme.model.w[:0]
    places, heights = symbols("place", len(shocks)), symbols("height", len(shocks))
    outputs = as_exprs([*later.particle, later.log_weight])
    densities: list[Expr] = []
    if len(shocks):
        outputs, densities = _tabulated(scheme.model, outputs, places, heights)
    functions = [
        ([scheme.particle, first.plan], first.search),
        ([scheme.particle, later.plan], later.search),
        ([scheme.particle, first.plan, first.normals], [first.particle, first.log_weight]),
        ([scheme.particle, later.plan, later.normals, places, heights], outputs),
        (symbols("place", 1), densities),
    ]
    counts = [*map(len, (first.plan, later.plan, first.normals, later.normals)), 0, len(shocks)]
    return [Function(*function, differentiable=False) for function in functions], counts


def _tabulated(
    model: TracedModel, outputs: Exprs, places: Exprs, heights: Exprs
) -> tuple[Exprs, list[Expr]]:
    """A move's outputs with its shocks drawn from histograms, and the densities to tabulate."""
    distribution = model.shock_dist
    assert distribution is not None and distribution.log_densities is not None

    def shock(place: Expr) -> Expr:
        value = 2 * place / (1 - place * place)
        return apply("round", value) if distribution.support.is_discrete else value

    def slope(place: Expr) -> Expr:
        return 2 * (1 + place * place) / (1 - place * place) ** 2

    outputs = outputs.copy()
    outputs[-1] += distribution.log_density + total(
        log(slope(p) / h) for p, h in zip(places, heights)
    )
    densities = []
    for own, log_density in zip(model.w, distribution.log_densities):
        # Where shocks depend on each other, any histogram will do: the weight corrects it.
        log_density = log_density if distribution.allows_partial_rows else distribution.log_density
        on_axis = dict.fromkeys(model.w, 0) | {own: shock(places[0])}
        densities.append(exp(substitute(log_density, on_axis).item()) * slope(places[0]))
    return substitute(outputs, dict(zip(model.w, map(shock, places)))), densities
