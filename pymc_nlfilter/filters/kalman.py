"""`Kalman`: the exact filter for linear Gaussian models."""

from dataclasses import dataclass

from pymc_nlfilter.filters.gaussian.filter import GaussianFilter
from pymc_nlfilter.filters.gaussian.rules import Rule, Transform, linearization
from pymc_nlfilter.statespace.distribution import EXACT
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.calculus import degree
from pymc_nlfilter.tracing.expression import depends_on


@dataclass(frozen=True)
class Kalman(GaussianFilter):
    """The Kalman filter: the exact likelihood of a linear Gaussian model.

    Any matrix may vary with `u`, `y_prev` and `seen_prev`, and any covariance may be singular.
    With `shock_dist` it uses the shocks' mean and variance, and gives a quasi-likelihood.

    Examples:
        >>> ssm = nlf.StateSpace(
        ...     lambda x, w: x + 0.5 * w, lambda x: pm.Normal.dist(x[0], 1), pm.Normal.dist(0, 1)
        ... )
        >>> nlf.Kalman().filter(ssm, [2.0])["state_mean"].values
        array([[1.]])
    """

    def _refusal(self, model: TracedModel) -> str | None:
        observation = model.observation
        if observation.family not in ("Normal", "MvNormal", EXACT):
            return f"the observation is {observation.family}, not Normal or MvNormal"
        if degree(model.transition, [model.x, model.w]) > 1:
            return "the transition is not linear in the states and the shocks"
        if degree(observation.mean, model.x) > 1:
            return "the observation's mean is not linear in the states"
        if depends_on(observation.cov, model.x):
            return "the observation's variance depends on the state"
        return None

    def _rule(self, transform: Transform) -> Rule:
        return linearization(transform)
