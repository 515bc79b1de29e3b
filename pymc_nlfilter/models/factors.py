"""Returns that load on a few factors, each factor and each series with a volatility of its own."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.models.building import not_negative, one_for_each
from pymc_nlfilter.statespace.conditionally_linear import ConditionallyLinear
from pymc_nlfilter.statespace.functions import names_of
from pymc_nlfilter.statespace.model import Names
from pymc_nlfilter.tracing.scalarize import as_tensor, shape_of


def factor_volatility(
    loadings: Any,
    mu: Any,
    phi: Any,
    sigma: Any,
    *,
    phi_factor: Any = None,
    sigma_factor: Any = None,
    mu_factor: Any = 0,
    mean: Any = 0,
    observed: Names = None,
) -> ConditionallyLinear:
    """The factor model of stochastic volatility (Pitt and Shephard, 1999).

        y[t] = mean + loadings @ (exp(h_factor[t] / 2) factor[t]) + exp(h[t] / 2) e[t]
        h[t+1] = mu + phi (h[t] - mu) + sigma z[t]     for each series and each factor

    The states are the standardised `factor_<j>`, then `h_factor_<j>`, then `h_<series>`. Each log
    variance starts from its stationary distribution. Estimate it with `driver_paths` and `given`.
    The loadings are identified if `mu_factor` is fixed, those above the diagonal are zero, and
    those on it are positive.

    Args:
        loadings: (series, factors), or (series,) for one factor.
        mu: The mean of each series' own log variance: (series,), or a scalar for all.
        phi: Their persistences, likewise.
        sigma: The standard deviations of their shocks, likewise.
        phi_factor: The factors' persistences: (factors,), or a scalar. By default `phi`'s mean.
        sigma_factor: Their shocks' standard deviations, likewise. By default `sigma`'s mean.
        mu_factor: The means of their log variances, likewise. Default 0.
        mean: The mean returns: (series,), or a scalar. Default 0.
        observed: The series' names. By default columns are taken in their order.

    Examples:
        >>> nlf.models.factor_volatility([1, 0.5], -1, 0.95, 0.2, observed=["a", "b"]).states
        ('factor_0', 'h_factor_0', 'h_a', 'h_b')
    """
    loadings = as_tensor(loadings)
    if loadings.ndim not in (1, 2):
        raise ModelError(f"loadings must be (series, factors), not of shape {shape_of(loadings)}.")
    loadings = loadings[:, None] if loadings.ndim == 1 else loadings
    k, n = shape_of(loadings)
    series = names_of(k if observed is None else observed, "observed", "y")
    if len(series) != k:
        raise ModelError(f"loadings has {k} rows, but observed= has {len(series)} series.")
    mu, phi, sigma, mean = one_for_each(k, "series", mu=mu, phi=phi, sigma=sigma, mean=mean)
    of_factors = one_for_each(
        n,
        "factors",
        mu_factor=mu_factor,
        phi_factor=phi.mean() if phi_factor is None else phi_factor,
        sigma_factor=sigma.mean() if sigma_factor is None else sigma_factor,
    )
    mu, phi, sigma = (pt.concatenate(pair) for pair in zip(of_factors, (mu, phi, sigma)))
    spreads = not_negative(sigma) / pt.sqrt(1 - phi**2)
    ssm = ConditionallyLinear(
        transition=0,
        state_cov=1,
        design=lambda h: loadings * pt.exp(h[:n] / 2),
        obs_cov=lambda h: pt.exp(h[n:]),
        obs_intercept=mean,
        driver_intercept=(1 - phi) * mu,
        driver_transition=phi,
        driver_cov=sigma**2,
        initial=pm.Normal.dist(
            pt.concatenate([np.zeros(n), mu]), pt.concatenate([np.ones(n), spreads])
        ),
        states=[f"factor_{j}" for j in range(n)],
        drivers=[*(f"h_factor_{j}" for j in range(n)), *(f"h_{name}" for name in series)],
        observed=k if observed is None else observed,
    )
    ssm._expects_returns = True
    return ssm
