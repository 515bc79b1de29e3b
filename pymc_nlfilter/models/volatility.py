"""Stochastic volatility, with leverage and heavy or skewed tails.

The two timings of leverage are those of Kawakatsu (2005) and Romero (2012).
"""

import inspect
from typing import Any, Literal

import pymc as pm
import pytensor.tensor as pt

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.models.building import not_negative, parameter, start_with_shocks
from pymc_nlfilter.statespace.initial import initial_moments
from pymc_nlfilter.statespace.skew_t import SkewT, standard_mean
from pymc_nlfilter.statespace.state_space import StateSpace
from pymc_nlfilter.tracing.scalarize import as_tensor


def stochastic_volatility(
    mu: Any,
    phi: Any,
    sigma: Any,
    rho: Any = 0,
    nu: Any = None,
    skew: Any = None,
    mean: Any = 0,
    *,
    leverage: Literal["next", "same"] = "next",
    initial: Any = None,
) -> StateSpace:
    """Returns whose log variance `h` is an autoregression.

        y[t] = mean + exp(h[t] / 2) u[t]
        h[t+1] = mu + phi (h[t] - mu) + sigma (rho u[t] + sqrt(1 - rho^2) w[t+1])

    `u` has mean 0 and variance 1. After a missing return, the shock to `h` is Gaussian with its
    full variance. With `leverage="same"`, a return shares the shock `w` of its own period, which
    becomes a second state, `h_shock`:

        y[t] = mean + exp(h[t] / 2) (rho w[t] + sqrt(1 - rho^2) u[t])
        h[t] = mu + phi (h[t-1] - mu) + sigma w[t]

    Each parameter is a scalar: a number or a PyTensor expression.

    Args:
        mu: The mean of `h`.
        phi: Its persistence, between -1 and 1 for the default start.
        sigma: The standard deviation of its shock.
        rho: Leverage: the correlation of a return's shock with the shock to `h`. Default 0.
        nu: Degrees of freedom of Student's t for `u`, above 2. By default `u` is Gaussian.
        skew: The slant of the skew-t, `nlf.SkewT`. It needs `nu`. By default `u` is symmetric.
        mean: The mean return, 0 by default. For a regression, a function of the period's inputs,
            such as `lambda u: u @ b`.
        leverage: Which shock to `h` that correlation concerns: the "next" period's, the default,
            or the "same" period's.
        initial: A `pm.Normal.dist` for the first `h`, which is then independent of the first
            return's shock. By default, the stationary distribution.

    Examples:
        >>> ssm = nlf.models.stochastic_volatility(mu=0, phi=0.98, sigma=0.15, rho=-0.6)
        >>> nlf.MixtureGaussian().loglik(ssm, [0.3, -1.2, 0.8]).eval().shape
        (3,)
    """
    if skew is not None and nu is None:
        raise ModelError("skew= belongs to the skew-t distribution, so it needs nu= as well.")
    if leverage not in ("next", "same"):
        raise ModelError(f'leverage must be "next" or "same", not {leverage!r}.')
    mu, phi, sigma, rho = map(parameter, ("mu", "phi", "sigma", "rho"), (mu, phi, sigma, rho))
    mean = mean if callable(mean) else parameter("mean", mean)
    build = _leverage_next if leverage == "next" else _leverage_same
    ssm = build(mu, phi, not_negative(sigma), rho, nu, skew, mean, initial)
    ssm._expects_returns = True
    return ssm


def _leverage_next(
    mu: Any, phi: Any, sigma: Any, rho: Any, nu: Any, skew: Any, mean: Any, initial: Any
) -> StateSpace:
    def transition(x: Any, w: Any, y_prev: Any, seen_prev: Any, u_prev: Any = None) -> Any:
        return_shock = pt.switch(seen_prev, (y_prev - _at(mean, u_prev)) * pt.exp(-x / 2), 0)
        own_share = pt.switch(seen_prev, pt.sqrt(1 - rho**2), 1)
        return mu + phi * (x - mu) + sigma * rho * return_shock + sigma * own_share * w

    def observation(x: Any, u: Any = None) -> Any:
        return _returns(_at(mean, u), pt.exp(x[0] / 2), nu, skew)

    if initial is None:
        initial = pm.Normal.dist(mu, sigma / pt.sqrt(1 - phi**2))
    move, observe = (_without_inputs(f, mean) for f in (transition, observation))
    return StateSpace(move, observe, initial, states=["h"], shocks=["w"], observed=1)


def _leverage_same(
    mu: Any, phi: Any, sigma: Any, rho: Any, nu: Any, skew: Any, mean: Any, initial: Any
) -> StateSpace:
    def transition(x: Any, w: Any) -> Any:
        return [mu + phi * (x[0] - mu) + sigma * w[0], w[0]]

    def observation(x: Any, u: Any = None) -> Any:
        sd = pt.exp(x[0] / 2)
        return _returns(_at(mean, u) + rho * sd * x[1], pt.sqrt(1 - rho**2) * sd, nu, skew)

    if initial is None:
        variance = sigma**2 / not_negative(1 - phi**2)
        start = pm.MvNormal.dist(as_tensor([mu, 0]), cov=as_tensor([[variance, sigma], [sigma, 1]]))
    else:
        start = start_with_shocks(*initial_moments(initial, ["h"]), 1)
    states, observe = ["h", "h_shock"], _without_inputs(observation, mean)
    return StateSpace(transition, observe, start, states=states, shocks=["w"], observed=1)


def _at(mean: Any, u: Any) -> Any:
    return parameter("What mean= returns", mean(u)) if callable(mean) else mean


def _without_inputs(function: Any, mean: Any) -> Any:
    """The function without its last argument, unless there is a regression to need it."""
    if not callable(mean):
        *others, _ = inspect.signature(function).parameters.values()
        function.__signature__ = inspect.Signature(others)
    return function


def _returns(mean: Any, sd: Any, nu: Any, skew: Any) -> Any:
    """The normal, t or skew-t distribution that has this mean and standard deviation."""
    if nu is None:
        return pm.Normal.dist(mean, sd)
    nu = as_tensor(nu)
    if skew is None:
        return pm.StudentT.dist(nu=nu, mu=mean, sigma=pt.sqrt((nu - 2) / nu) * sd)
    shift = standard_mean(nu, as_tensor(skew))
    scale = sd / pt.sqrt(nu / (nu - 2) - shift**2)
    return SkewT.dist(nu, skew, mean - shift * scale, scale)
