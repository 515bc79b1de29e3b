"""A model as scalar expressions: all that a filter needs to know of it."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from pytensor.graph.basic import Variable

from pymc_nlfilter.statespace.data.rows import Row
from pymc_nlfilter.statespace.distributions.distribution import Distribution
from pymc_nlfilter.tracing.calculus import degree, jacobian
from pymc_nlfilter.tracing.expression import PARAMETER, ZERO, Exprs, depends_on, substitute, symbols

Product = TypeVar("Product")


class Hidden(str):
    """The name of a state that a model needs, but that results leave out."""


class Capability:
    """Structure that a class of models declares, and that filters ask for by its type."""


@dataclass(frozen=True, eq=False)
class Continuation(Capability):
    """After the data, the same states and parameters follow another model."""

    model: "TracedModel"


Declared = TypeVar("Declared", bound=Capability)


@dataclass(frozen=True, eq=False)
class TracedModel:
    """Expressions in the state `x`, the shocks `w`, the `row` of data and the `parameters`.

    It is the same for every filter, so one filter can take another's place in a PyMC model.
    """

    states: tuple[str, ...]
    shocks: tuple[str, ...]
    observed: tuple[str, ...]
    row: Row
    transition: Exprs
    observation: Distribution
    initial_mean: Exprs
    initial_cov: Exprs
    n_parameters: int
    # The PyTensor variables whose elements, in order, are the parameters.
    leaves: tuple[Variable, ...]
    # The distribution of `w`, if it is not standard normal.
    shock_dist: Distribution | None = None
    needs_complete_data: bool = False
    expects_returns: bool = False
    # What a class of models knows beyond the above, for the filters that can use it.
    capabilities: tuple[Capability, ...] = ()
    # A `Model` with the same likelihood and more states, if users want to see those.
    for_results: Any = None
    # In that model, the number of states of this one, for filters whose rules depend on it.
    n_essential: int | None = None

    @property
    def x(self) -> Exprs:
        return symbols("x", len(self.states))

    @property
    def w(self) -> Exprs:
        return symbols("w", len(self.shocks))

    @property
    def parameters(self) -> Exprs:
        return symbols("parameter", self.n_parameters, PARAMETER)

    @property
    def onward(self) -> "TracedModel":
        """The model by which forecasts go on."""
        return self.capability(Continuation).model if self.offers(Continuation) else self

    def offers(self, kind: type[Capability]) -> bool:
        return any(isinstance(capability, kind) for capability in self.capabilities)

    def capability(self, kind: type[Declared]) -> Declared:
        """The capability of this kind, which the model `offers`."""
        (found,) = (capability for capability in self.capabilities if isinstance(capability, kind))
        return found

    @functools.cached_property
    def gaussian_transition(self) -> tuple[Exprs, Exprs] | None:
        """`mean` and `loadings` if the next state is mean(x) + loadings(x) @ w; otherwise None."""
        if degree(self.transition, self.w) > 1:
            return None
        mean = substitute(self.transition, dict.fromkeys(self.w, ZERO))
        loadings = jacobian(self.transition, self.w)
        return mean, loadings.reshape(len(self.states), len(self.shocks))

    @functools.cached_property
    def why_not_linear_gaussian(self) -> str | None:
        """None if the model is linear and Gaussian, apart from `shock_dist`."""
        observation = self.observation
        if not observation.is_normal:
            return f"the observation is {observation.family}, not Normal or MvNormal"
        if degree(self.transition, [self.x, self.w]) > 1:
            return "the transition is not linear in the states and the shocks"
        if degree(observation.mean, self.x) > 1:
            return "the observation's mean is not linear in the states"
        if depends_on(observation.cov, self.x):
            return "the observation's variance depends on the state"
        return None

    @functools.cached_property
    def has_gaussian_future(self) -> bool:
        """Whether future states and series are jointly normal, given a normal state.

        That takes more than a linear Gaussian model, whose matrices may depend on `y_prev`.
        """
        if self.why_not_linear_gaussian or self.shock_dist is not None:
            return False
        moving = [self.x, self.w, self.row.y_prev]
        is_affine = degree([self.transition, self.observation.mean], moving) <= 1
        return is_affine and not depends_on(self.observation.cov, self.row.y_prev)

    @functools.cached_property
    def with_varying_rows(self) -> "TracedModel":
        return replace(self, row=replace(self.row, varies=True))

    @functools.cached_property
    def _built(self) -> dict[Hashable, Any]:
        return {}

    def once(self, key: Hashable, build: Callable[["TracedModel"], Product]) -> Product:
        """`build(self.detached)`, kept under `key` so that a second call finds it."""
        if key not in self._built:
            self._built[key] = build(self.detached)
        return self._built[key]

    @functools.cached_property
    def detached(self) -> "TracedModel":
        """The model without its ties to the PyMC graph, which an Op must not keep or pickle."""
        if not self.leaves:
            return self
        result = replace(self, leaves=(), for_results=None)
        result.__dict__["_built"] = self._built
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
