"""`AssumedDensity`: a Gaussian state that the exact density of each series updates."""

import math
from dataclasses import dataclass

from pymc_nlfilter.errors import ApproximationWarning, require_count, warn
from pymc_nlfilter.filters.assumed_density.engine import AssumedDensityEngine
from pymc_nlfilter.filters.assumed_density.signals import is_fixed
from pymc_nlfilter.filters.assumed_density.sites import FEWEST_NODES, densities_of, nodes_for
from pymc_nlfilter.filters.base import Filter
from pymc_nlfilter.filters.densities import density_refusal
from pymc_nlfilter.filters.engine import Engine
from pymc_nlfilter.statespace.drivers.system import DrivenSystem
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import Exprs, ancestry, constant, depends_on

_MOST_ALONG_A_SIGNAL = 200
_MOST_NODES = 100_000
_SWITCHES = ("lt", "le", "sign", "floor", "ceil", "trunc", "round")


@dataclass(frozen=True)
class AssumedDensity(Filter):
    """A filter for many states and any observation density, such as counts with trend and season.

    It takes the state to be Gaussian before each series, integrates that series' exact density
    over it, and keeps the resulting mean and covariance. A series must read the state through a
    few linear combinations, its *signals*: one for a log rate, two for a mean and a volatility.
    A nonlinear transition is carried as `CDKF` carries it.

    Args:
        nodes: The number of Gauss-Hermite nodes along each signal, from 3 to 200, placed at the
            mode. By default one signal, or a normal series' mean and volatility, gets a rule that
            is refined until it has converged. Otherwise two get 24 each, three 10, and more fewer.

    Examples:
        >>> ssm = nlf.StateSpace(
        ...     lambda x, w: pt.stack([x[0] + x[1], x[1]]) + 0.05 * w,
        ...     lambda x: pm.Poisson.dist(pt.exp(x[0])),
        ...     pm.Normal.dist([1.0, 0.0], [1.0, 0.1]),
        ...     states=["level", "slope"],
        ... )
        >>> nlf.AssumedDensity().filter(ssm, [2, 0, 5])["state_mean"].shape
        (3, 2)
    """

    nodes: int | None = None

    def __post_init__(self) -> None:
        if self.nodes is not None:
            require_count("nodes", self.nodes, FEWEST_NODES)
            if self.nodes > _MOST_ALONG_A_SIGNAL:
                raise ValueError(f"nodes must be at most {_MOST_ALONG_A_SIGNAL}, not {self.nodes}.")

    def _refusal(self, model: TracedModel) -> str | None:
        if reason := density_refusal(model, needs_gaussian_shocks=False):
            return reason
        if _has_moving_bound(model):
            return "a bound of the observation moves with the state, so its density jumps"
        for name, density in zip(model.observed, densities_of(model)):
            depth, along = len(density.signals), nodes_for(density, self.nodes)
            if along**depth > _MOST_NODES:
                return (
                    f"the density of {name} reads {depth} combinations of the states, and {along} "
                    f"nodes along each are more than the limit of {_MOST_NODES:,} in all"
                    + (", so it needs fewer nodes=" if FEWEST_NODES**depth <= _MOST_NODES else "")
                )
        return None

    def _build(self, model: TracedModel) -> Engine:
        return AssumedDensityEngine(model, self.nodes and int(self.nodes))

    def _is_exact(self, model: TracedModel) -> bool:
        return model.shock_dist is None and model.why_not_linear_gaussian is None

    def _update_reads(self, model: TracedModel) -> Exprs | None:
        return model.observation.log_densities

    def _advise(self, model: TracedModel) -> None:
        super()._advise(model)
        if _switches(model):
            warn(
                f"The observation switches with the state. If it jumps there, the gradient of "
                f"{self} misses the jump. Write a kink with pt.maximum or abs and a jump as a "
                "steep sigmoid, or use Quadrature or Particle.",
                ApproximationWarning,
            )


def _switches(model: TracedModel) -> bool:
    """Whether the user's own formulas do. Those of densities and factors switch harmlessly."""
    written = model.observation.parameters
    if model.offers(DrivenSystem):
        system = model.capability(DrivenSystem)
        written = system.obs_intercept, system.design, system.obs_cov
    return any(node.op in _SWITCHES and not is_fixed(node) for node in ancestry(written, is_fixed))


def _has_moving_bound(model: TracedModel) -> bool:
    """Whether the density is zero wherever some comparison of the data with the state fails."""
    conditions = [
        node.args[0]
        for node in ancestry(model.observation.log_densities, is_fixed)
        if node.op == "select" and constant(-math.inf) in node.args
    ]
    return any(
        node.op in ("lt", "le") and not is_fixed(node) and depends_on(node, model.row.y)
        for node in ancestry(conditions, is_fixed)
    )
