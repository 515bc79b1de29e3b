"""`Kalman`: the exact filter for linear Gaussian models."""

import functools
from dataclasses import dataclass

from pymc_nlfilter.filters.engine import Engine
from pymc_nlfilter.filters.gaussian.filter import GaussianFilter
from pymc_nlfilter.filters.gaussian.rules import Rule, Transform, linearization
from pymc_nlfilter.filters.local_level.engine import LocalLevelEngine, carry_of
from pymc_nlfilter.statespace.traced import TracedModel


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
        return model.why_not_linear_gaussian

    def _rule(self, transform: Transform) -> Rule:
        return linearization(transform)

    def _build(self, model: TracedModel) -> Engine:
        general = functools.partial(super()._build, model)
        carry = carry_of(model)
        return general() if carry is None else LocalLevelEngine(model, carry, general)
