"""Trend inflation with stochastic volatility (Stock and Watson, 2007 and 2016; Li and Koopman)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.models.building import one_for_each, parameter, start_with_shocks
from pymc_nlfilter.models.scale_mixture import log_variance
from pymc_nlfilter.statespace.conditionally_linear import ConditionallyLinear
from pymc_nlfilter.statespace.functions import names_of
from pymc_nlfilter.statespace.initial import initial_moments
from pymc_nlfilter.statespace.model import Names
from pymc_nlfilter.tracing.scalarize import as_tensor, shape_of

# The default start suits inflation in percent a year.
_TREND_SD, _CYCLE_LOG_VARIANCE, _TREND_LOG_VARIANCE = 10.0, 0.0, -1.0


def ucsv(
    sigma_cycle: Any,
    sigma_trend: Any,
    *,
    phi_cycle: Any = None,
    phi_trend: Any = None,
    mu_cycle: Any = _CYCLE_LOG_VARIANCE,
    mu_trend: Any = _TREND_LOG_VARIANCE,
    initial: Any = None,
) -> ConditionallyLinear:
    """A random-walk trend plus a transitory cycle, each with stochastic volatility.

        y[t] = trend[t] + exp(h_cycle[t] / 2) e[t]
        trend[t+1] = trend[t] + exp(h_trend[t] / 2) n[t]
        h[t+1] = mu + phi (h[t] - mu) + sigma z[t]     for each of h_cycle and h_trend

    The states are `trend`, `h_cycle` and `h_trend`. Each parameter is a scalar: a number or a
    PyTensor expression.

    Args:
        sigma_cycle: The standard deviation of the shock to `h_cycle`.
        sigma_trend: That of the shock to `h_trend`.
        phi_cycle: The persistence of `h_cycle`. By default it is a random walk.
        phi_trend: That of `h_trend`. By default it is a random walk.
        mu_cycle: The mean of `h_cycle`, or of its start if it is a random walk. Default 0.
        mu_trend: The same for `h_trend`. Default -1.
        initial: A `pm.Normal.dist` or `pm.MvNormal.dist` for the three states. By default they are
            independent: the trend has mean 0 and standard deviation 10, and each log variance
            has mean `mu` and its stationary standard deviation, or 1 if it is a random walk.

    Examples:
        >>> ssm = nlf.models.ucsv(sigma_cycle=0.45, sigma_trend=0.35)
        >>> ssm.states
        ('trend', 'h_cycle', 'h_trend')
    """
    mu, sigma = _pair("mu", mu_cycle, mu_trend), _pair("sigma", sigma_cycle, sigma_trend)
    phi = _pair("phi", *(1 if given is None else given for given in (phi_cycle, phi_trend)))
    if initial is None:
        pairs = (sigma_cycle, phi_cycle), (sigma_trend, phi_trend)
        spreads = [
            1 if p is None else abs(as_tensor(s)) / pt.sqrt(1 - as_tensor(p) ** 2) for s, p in pairs
        ]
        initial = pm.Normal.dist(
            as_tensor([0, mu_cycle, mu_trend]), as_tensor([_TREND_SD, *spreads])
        )
    return ConditionallyLinear(
        transition=1,
        state_cov=lambda h: pt.exp(h[1]),
        design=1,
        obs_cov=lambda h: pt.exp(h[0]),
        driver_intercept=(1 - phi) * mu,
        driver_transition=phi,
        driver_cov=sigma**2,
        initial=initial,
        states=["trend"],
        drivers=["h_cycle", "h_trend"],
        observed=1,
    )


def mucsv_sw(
    cycle_loadings: Any,
    trend_loadings: Any,
    sigma_cycle: Any,
    sigma_trend: Any,
    *,
    sigma_common_cycle: Any,
    sigma_common_trend: Any,
    nu: Any = None,
    observed: Names = None,
    initial: Any = None,
) -> ConditionallyLinear:
    """Sectors that share a common trend and a common cycle, and have one of each of their own.

        y[t, i] = trend_loadings[i] trend_common[t] + trend[t, i]
                  + cycle_loadings[i] cycle_common[t] + cycle[t, i]

    Trends are random walks and cycles are white noise. Each has a log variance that is a random
    walk, timed as in `ucsv`. The states are `trend_common` and `trend_<sector>`, then
    `h_cycle_common` and `h_cycle_<sector>`, then `h_trend_common` and `h_trend_<sector>`.

    Args:
        cycle_loadings: (sectors,), or a scalar for all.
        trend_loadings: (sectors,), or a scalar for all.
        sigma_cycle: The standard deviations of the shocks to the sectors' `h_cycle`, likewise.
        sigma_trend: Those of the shocks to their `h_trend`, likewise.
        sigma_common_cycle: That of the shock to `h_cycle_common`, a scalar.
        sigma_common_trend: That of the shock to `h_trend_common`, a scalar.
        nu: Degrees of freedom, above 2, that make every cycle Student's t with the same variance.
            Each cycle then has one more driver, `tail_common` or `tail_<sector>`: standard normal
            white noise that sets its scale in that period. By default cycles are normal.
        observed: The sectors' names, or their count. By default a vector above gives the count.
        initial: A `pm.Normal.dist` or `pm.MvNormal.dist` for all 3 (sectors + 1) states. By
            default they are independent, and start as in `ucsv`.

    Examples:
        >>> ssm = nlf.models.mucsv_sw(
        ...     1, 1, 0.2, 0.2, sigma_common_cycle=0.3, sigma_common_trend=0.3,
        ...     observed=["goods", "services"],
        ... )
        >>> ssm.states[:4]
        ('trend_common', 'trend_goods', 'trend_services', 'h_cycle_common')
    """
    sectors, (cycle_loadings, trend_loadings, sigma_cycle, sigma_trend) = _by_sector(
        observed,
        cycle_loadings=cycle_loadings,
        trend_loadings=trend_loadings,
        sigma_cycle=sigma_cycle,
        sigma_trend=sigma_trend,
    )
    parts, k = ["common", *sectors], len(sectors)
    sigma = pt.concatenate(
        [as_tensor([sigma_common_cycle]), sigma_cycle, as_tensor([sigma_common_trend]), sigma_trend]
    )

    n, n_tails = k + 1, 0 if nu is None else k + 1
    kinds = ["h_cycle", "h_trend", *["tail"] * bool(n_tails)]

    def obs_cov(h: Any) -> Any:
        cycles = pt.exp(
            h[:n] if nu is None else h[:n] + log_variance(h[2 * n :], parameter("nu", nu))
        )
        return cycles[0] * (cycle_loadings[:, None] * cycle_loadings) + np.eye(k) * cycles[1:]

    if initial is None:
        means = np.repeat([_CYCLE_LOG_VARIANCE, _TREND_LOG_VARIANCE, 0], [n, n, n_tails])
        initial = _start(n, means)
    elif n_tails:
        initial = start_with_shocks(*initial_moments(initial, ["a state"] * 3 * n), n_tails)
    return ConditionallyLinear(
        transition=1,
        state_cov=lambda h: pt.exp(h[n : 2 * n]),
        design=pt.concatenate([trend_loadings[:, None], np.eye(k)], axis=1),
        obs_cov=obs_cov,
        driver_transition=np.repeat([1, 0], [2 * n, n_tails]),
        driver_cov=pt.concatenate([sigma**2, np.ones(n_tails)]) if n_tails else sigma**2,
        initial=initial,
        states=[f"trend_{part}" for part in parts],
        drivers=[f"{kind}_{part}" for kind in kinds for part in parts],
        observed=k if observed is None else observed,
    )


def mucsv_ec(
    sigma_cycle: Any,
    sigma_trend: Any,
    *,
    sigma_cycle_correlation: Any,
    sigma_trend_correlation: Any,
    observed: Names = None,
    initial: Any = None,
) -> ConditionallyLinear:
    """A `ucsv` for each sector, with one stochastic correlation for cycles and one for trends.

    With k sectors, any two cycles have the correlation (1 - exp(l) / (k - 1)) / (1 + exp(l)),
    where `l` is a random walk; it falls from 1 to -1 / (k - 1) as `l` rises. Any two trends' shocks
    have another such correlation. The states are `trend_<sector>`, then `h_cycle_<sector>` and
    `l_cycle`, then `h_trend_<sector>` and `l_trend`.

    Args:
        sigma_cycle: The standard deviations of the shocks to `h_cycle`: (sectors,), or a scalar.
        sigma_trend: Those of the shocks to `h_trend`, likewise.
        sigma_cycle_correlation: That of the shock to `l_cycle`, a scalar.
        sigma_trend_correlation: That of the shock to `l_trend`, a scalar.
        observed: The sectors' names, or their count. By default a vector above gives the count.
        initial: A `pm.Normal.dist` or `pm.MvNormal.dist` for all 3 sectors + 2 states. By default
            they are independent and start as in `ucsv`; each `l` has standard deviation 1 around
            log(k - 1), where the correlation is zero.

    Examples:
        >>> ssm = nlf.models.mucsv_ec(
        ...     0.2, 0.2, sigma_cycle_correlation=0.1, sigma_trend_correlation=0.1, observed=3
        ... )
        >>> ssm.simulate(40, random_seed=1)["observed"].shape
        (1, 40, 3)
    """
    sectors, (sigma_cycle, sigma_trend) = _by_sector(
        observed, sigma_cycle=sigma_cycle, sigma_trend=sigma_trend
    )
    k = len(sectors)
    links = as_tensor([sigma_cycle_correlation]), as_tensor([sigma_trend_correlation])
    sigma = pt.concatenate([sigma_cycle, links[0], sigma_trend, links[1]])

    def covariance(drivers: Any) -> Any:
        sd, correlation = pt.exp(drivers[:k] / 2), 1 - k / (k - 1) * pt.sigmoid(drivers[k])
        return pt.switch(np.eye(k), pt.exp(drivers[:k]), (correlation * sd)[:, None] * sd)

    uncorrelated = np.log(k - 1)
    means = np.r_[[_CYCLE_LOG_VARIANCE] * k, uncorrelated, [_TREND_LOG_VARIANCE] * k, uncorrelated]
    return ConditionallyLinear(
        transition=1,
        state_cov=lambda h: covariance(h[k + 1 :]),
        design=np.eye(k),
        obs_cov=lambda h: covariance(h[: k + 1]),
        driver_transition=1,
        driver_cov=sigma**2,
        initial=_start(k, means) if initial is None else initial,
        states=[f"trend_{sector}" for sector in sectors],
        drivers=[
            name
            for kind in ("cycle", "trend")
            for name in (*(f"h_{kind}_{sector}" for sector in sectors), f"l_{kind}")
        ],
        observed=k if observed is None else observed,
    )


def _pair(name: str, cycle: Any, trend: Any) -> Any:
    return as_tensor([parameter(f"{name}_cycle", cycle), parameter(f"{name}_trend", trend)])


def _by_sector(observed: Names, **parameters: Any) -> tuple[tuple[str, ...], list[Any]]:
    """The sectors' names, and each parameter as a vector with an element for each."""
    tensors = {name: as_tensor(value) for name, value in parameters.items()}
    shapes = {name: shape_of(tensor) for name, tensor in tensors.items()}
    count = next((shape[0] for shape in shapes.values() if shape), 1)
    sectors = names_of(count if observed is None else observed, "observed", "y")
    if len(sectors) < 2:
        raise ModelError(
            "This model needs at least two sectors: give their names or count as observed=. "
            "For one series, use nlf.models.ucsv."
        )
    return sectors, one_for_each(len(sectors), "sectors", **tensors)


def _start(n_trends: int, driver_means: Any) -> Any:
    spreads = np.r_[np.full(n_trends, _TREND_SD), np.ones(len(driver_means))]
    return pm.Normal.dist(np.r_[np.zeros(n_trends), driver_means], spreads)
