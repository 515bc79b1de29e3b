"""The trade-off between risk and return as a latent VAR (Romero, 2012, after Brandt and Kang)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_nlfilter.models.building import not_negative, parameter, start_with_shocks
from pymc_nlfilter.statespace.initial import initial_moments
from pymc_nlfilter.statespace.state_space import StateSpace
from pymc_nlfilter.tracing.scalarize import as_tensor


def risk_return(
    mu_bar: Any,
    sigma_bar: Any,
    transition: Any,
    sigma: Any,
    rho: Any = 0,
    rho_mu: Any = 0,
    rho_sigma: Any = 0,
    *,
    initial: Any = None,
) -> StateSpace:
    """Excess returns whose log mean `m` and log volatility `v` follow a VAR.

        y[t] = mu_bar exp(m[t]) + sigma_bar exp(v[t]) u[t]
        (m, v)[t+1] = transition @ (m, v)[t] + sigma * e[t]

    `u` and the two elements of `e` are standard normal and correlated. Romero's model A has
    neither `rho_mu` nor `rho_sigma`, B has the first, C the second and D both. The states are `m`,
    `v`, and `m_shock` and `v_shock`: `e[t]` made independent, so that a return has a density
    given the states. Each parameter is a number, an array or a PyTensor expression.

    Args:
        mu_bar: The median of the expected return, at least 0.
        sigma_bar: The median of the volatility.
        transition: (2, 2), stable for the default start.
        sigma: The standard deviations of the shocks to `m` and `v`, (2,).
        rho: The correlation of those shocks, above -1 and below 1. Default 0.
        rho_mu: The correlation of a return's shock with the next shock to `m`. Default 0.
        rho_sigma: Its correlation with the next shock to `v`. Default 0.
        initial: A `pm.Normal.dist` or `pm.MvNormal.dist` for the first `m` and `v`. By default,
            the stationary distribution.

    Examples:
        >>> ssm = nlf.models.risk_return(
        ...     0.006, 0.04, [[0.87, 0.09], [-0.09, 0.9]], [0.08, 0.2], rho=-0.5, rho_sigma=-0.3
        ... )
        >>> nlf.Taylor(order=10).loglik(ssm, [0.02, -0.05, 0.01]).eval().shape
        (3,)
    """
    mu_bar = not_negative(parameter("mu_bar", mu_bar))
    sigma_bar = not_negative(parameter("sigma_bar", sigma_bar))
    transition = parameter("transition", transition, (2, 2))
    sigma = not_negative(parameter("sigma", sigma, (2,)))
    rho, rho_mu = parameter("rho", rho), parameter("rho_mu", rho_mu)
    rho_sigma = parameter("rho_sigma", rho_sigma)

    # The Cholesky factor of the correlations of (e, u), which is NaN if they are impossible.
    rest = pt.sqrt(1 - rho**2)
    loadings = sigma[:, None] * as_tensor([[1, 0], [rho, rest]])
    shared = as_tensor([rho_mu, (rho_sigma - rho * rho_mu) / rest])
    own_share = pt.sqrt(1 - pt.dot(shared, shared))

    def move(x: Any, w: Any) -> Any:
        return pt.concatenate([pt.dot(transition, x[:2]) + pt.dot(loadings, x[2:]), w])

    def observation(x: Any) -> Any:
        volatility = sigma_bar * pt.exp(x[1])
        mean = mu_bar * pt.exp(x[0]) + volatility * pt.dot(shared, x[2:])
        return pm.Normal.dist(mean, own_share * volatility)

    if initial is None:
        moments = as_tensor([0, 0]), _stationary_cov(transition, pt.dot(loadings, loadings.T))
    else:
        moments = initial_moments(initial, ["m", "v"])
    ssm = StateSpace(
        move,
        observation,
        start_with_shocks(*moments, 2),
        states=["m", "v", "m_shock", "v_shock"],
        shocks=["w_m", "w_v"],
        observed=1,
    )
    ssm._expects_returns = True
    return ssm


def _stationary_cov(transition: Any, shock_cov: Any) -> Any:
    """The covariance of a bivariate VAR(1); NaN if it is not stable.

    By Cayley-Hamilton, x = (I + lagged L) z, where z is a scalar AR(2) driven by the shocks.
    """
    trace = transition[0, 0] + transition[1, 1]
    det = transition[0, 0] * transition[1, 1] - transition[0, 1] * transition[1, 0]
    lagged = transition - trace * np.eye(2)
    scale = not_negative(1 - det) * not_negative(1 + det - trace) * not_negative(1 + det + trace)
    cross = pt.dot(lagged, shock_cov)
    return ((1 + det) * (shock_cov + pt.dot(cross, lagged.T)) + trace * (cross + cross.T)) / scale
