"""The arrays of a conditionally linear model."""

from dataclasses import dataclass

from pymc_nlfilter.statespace.traced import Capability
from pymc_nlfilter.tracing.expression import Exprs, symbols


@dataclass(frozen=True, eq=False)
class DrivenSystem(Capability):
    """What a `ConditionallyLinear` declares: n linear states, m drivers, k series.

    The model's states are the linear states and then the drivers, and so are its shocks.

        h[0]        ~ N(driver_initial_mean, driver_initial_cov)
        h[t]        ~ N(driver_intercept + driver_transition @ h[t-1], driver_cov)
        x[0] given h ~ N(initial_mean, initial_cov)                         at h[0]
        x[t] given h ~ N(state_intercept + transition @ x[t-1], state_cov)  at h[t-1]
        y[t] given h ~ N(obs_intercept + design @ x[t], obs_cov)            at h[t]

    The arrays of the last three lines are expressions in the symbols `h`, which stand for the
    drivers of the period on the right. So h[t] shapes y[t] and x[t+1]. Whatever produces period t
    reads row t of the data: the step to x[t] pairs h[t-1] with row t. Initial moments read no data.

    Covariances are symmetric and may be singular. Structural zeros are `ZERO`.
    """

    driver_initial_mean: Exprs  # (m,)
    driver_initial_cov: Exprs  # (m, m)
    driver_intercept: Exprs  # (m,)
    driver_transition: Exprs  # (m, m)
    driver_cov: Exprs  # (m, m)
    initial_mean: Exprs  # (n,), free of h unless `initial` correlates states and drivers
    initial_cov: Exprs  # (n, n), free of h
    state_intercept: Exprs  # (n,)
    transition: Exprs  # (n, n)
    state_cov: Exprs  # (n, n)
    obs_intercept: Exprs  # (k,)
    design: Exprs  # (k, n)
    obs_cov: Exprs  # (k, k)

    @property
    def x(self) -> Exprs:
        """The symbols of the linear states: the first of the model's."""
        return symbols("x", len(self.initial_mean))

    @property
    def h(self) -> Exprs:
        """The symbols of the drivers: the last of the model's states."""
        return symbols("x", len(self.driver_initial_mean), start=len(self.initial_mean))
