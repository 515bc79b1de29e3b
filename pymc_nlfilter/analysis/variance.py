"""`variance_decomposition`: each shock's share in the variance of a forecast's error."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from pymc_nlfilter.analysis.dynamics import Dynamics, Twins
from pymc_nlfilter.analysis.responses import linear_responses
from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import require_count
from pymc_nlfilter.progress import track
from pymc_nlfilter.statespace.model import Model
from pymc_nlfilter.statespace.parameters import posterior_limit

_UNIT_ROOT_ABOVE, _ROUNDING = 1 - 1e-7, 1e-9
# A simulation takes the average of the second half of so many periods for the infinite horizon.
_LONG_RUN = 600
# A random walk's variance doubles from the second quarter of that run to its second half.
_STILL_GROWING = 1.5
_LONGEST_HORIZON = 100_000


def variance_decomposition(
    ssm: Model,
    horizons: Any = (1, 4, 40, math.inf),
    *,
    at: Any = None,
    inputs: Any = None,
    paths: int = 1000,
    posterior_draws: int | None = 500,
    random_seed: Any = 0,
) -> xr.DataArray:
    """Each shock's share in the variance of each state's forecast error.

    It is exact for a linear model. Correlated shocks are orthogonalised in their order, as in
    Dynare, so the first gets all that it has in common with the others.

    In a nonlinear model the shocks' variances do not add up. A shock's part is then the variance
    that would be left if all other shocks were known, which includes its interactions with them
    (Sobol's total effect). The parts are simulated, from the model's initial distribution, and
    scaled to sum to 1. Where the transition reads `y_prev`, the observation's noise is one more
    shock, named `"observation"`.

    Args:
        ssm: The model.
        horizons: Whole numbers, of which 1 is the impact, or `np.inf` for the unconditional
            variance. By default 1, 4, 40 and infinity.
        at: The parameters, as for a filter's methods. None by default.
        inputs: The model's `u`, from the impact on. Its last row holds thereafter. None by default.
        paths: How many paths a simulation averages over, for each draw. 1000 by default.
        posterior_draws: A posterior is thinned evenly to this many draws, 500 by default;
            None keeps all.
        random_seed: For a simulation. 0 by default.

    Returns:
        (draw, horizon, shock, state). Shares are NaN where the variance is zero, and at an infinite
        horizon for a state with a unit root.

    Examples:
        >>> ssm = nlf.StateSpace(
        ...     lambda x, w: 0.5 * x + 3 * w[0] + 4 * w[1], lambda x: x, pm.Normal.dist(), shocks=2)
        >>> nlf.variance_decomposition(ssm, [np.inf]).values.ravel().round(6)
        array([0.36, 0.64])
    """
    steps = _checked(horizons)
    require_count("paths", paths, 2)
    dynamics = Dynamics.without_data(ssm, at, posterior_limit(posterior_draws), inputs)
    shocks = [*dynamics.model.shocks, *(["observation"] if dynamics.has_feedback else [])]
    if dynamics.has_fixed_matrices:
        parts = _exact(dynamics, steps)
    else:
        rng, shape = np.random.default_rng(random_seed), (len(shocks) + 1, paths)
        draws = track(range(len(dynamics.parameters)), "Simulating")
        twins = (Twins(dynamics, draw, None, shape, rng) for draw in draws)
        parts = np.array([_simulated(each, steps, len(shocks)) for each in twins])
    total = parts.sum(axis=2, keepdims=True)
    largest = np.nan_to_num(total).max(axis=1, keepdims=True)
    shares = parts / np.where(total > _ROUNDING**2 * largest, total, np.nan)
    return dynamics.labelled(shares, "share", draw=range(len(shares)), horizon=steps, shock=shocks)


def _checked(horizons: Any) -> Floats:
    steps = np.atleast_1d(np.array(horizons, dtype=float))
    is_whole = (steps >= 1) & (steps <= _LONGEST_HORIZON) & (steps == np.round(steps))
    if steps.ndim != 1 or not len(steps) or not (is_whole | (steps == np.inf)).all():
        raise ValueError(
            f"horizons must be whole numbers from 1, the impact, to {_LONGEST_HORIZON:,}, or "
            f"np.inf; not {horizons!r}."
        )
    return steps


def _exact(dynamics: Dynamics, steps: Floats) -> Floats:
    """The variances, (draws, horizons, shocks, states)."""
    carry, impact = dynamics.matrices
    parts = np.empty((len(carry), len(steps), impact.shape[-1], len(dynamics.shown)))
    variance = np.zeros_like(parts[:, 0])
    longest = int(steps[np.isfinite(steps)].max(initial=0))
    for step, response in zip(range(1, longest + 1), linear_responses(dynamics)):
        variance += response**2
        parts[:, steps == step] = variance[:, None]
    if np.isinf(steps).any():
        limits = [_unconditional(*matrices, dynamics.shown) for matrices in zip(carry, impact)]
        parts[:, np.isinf(steps)] = np.array(limits)[:, None]
    return parts


def _unconditional(carry: Floats, impact: Floats, shown: list[int]) -> Floats:
    """The variance from each shock, (shocks, states), on the directions that are stationary."""
    is_read = carry.any(axis=0)
    variances = impact[shown].T ** 2
    if not is_read.any():
        return variances
    core, (scale, _) = scipy.linalg.matrix_balance(
        carry[np.ix_(is_read, is_read)], permute=False, separate=True
    )
    form, basis, n_trends = scipy.linalg.schur(
        core, sort=lambda real, imaginary: math.hypot(real, imaginary) > _UNIT_ROOT_ABOVE
    )
    weights = (carry[np.ix_(shown, is_read)] * scale) @ basis
    kicks = basis.T @ (impact[is_read] / scale[:, None])
    trends, stable = form[:n_trends, :n_trends], form[n_trends:, n_trends:]
    if n_trends and len(stable):
        # In these coordinates the trends no longer feed on the stationary directions.
        mixing = scipy.linalg.solve_sylvester(trends, -stable, -form[:n_trends, n_trends:])
        weights[:, n_trends:] += weights[:, :n_trends] @ mixing
        kicks[:n_trends] -= mixing @ kicks[n_trends:]
    # A constant has a unit root too, but no shock reaches it.
    reached = [np.linalg.matrix_power(trends, k) @ kicks[:n_trends] for k in range(n_trends + 1)]
    lasting = np.abs(weights[:, :n_trends] @ np.hstack(reached)).max(axis=1)
    has_trend = lasting > _ROUNDING * np.abs(weights).max(axis=1) * np.abs(kicks).max()
    weights, kicks = weights[:, n_trends:], kicks[n_trends:].T
    cov = kicks[:, :, None] * kicks[:, None, :]
    while np.abs(stable).max(initial=0) > _ROUNDING:
        cov, stable = cov + stable @ cov @ stable.T, stable @ stable
    variances += np.abs(((weights @ cov) * weights).sum(axis=-1))
    return np.where(has_trend, np.nan, variances)


def _simulated(twins: Twins, steps: Floats, n_sources: int) -> Floats:
    """Version 1 + j draws source j anew, which leaves half the mean squared difference to it."""
    longest = max(steps[np.isfinite(steps)].max(initial=0), _LONG_RUN * np.isinf(steps).any())
    parts = []
    for _ in range(int(longest)):
        common, own = twins.shocks(), twins.shocks()
        is_own = np.eye(len(common), n_sources + 1, 1, dtype=bool)[..., None]
        own_noise = (n_sources,) if n_sources > len(common) else ()
        states = twins.advance(np.where(is_own, own[:, None], common[:, None]), own_noise)
        parts.append(0.5 * ((states[:, 1:] - states[:, :1]) ** 2).mean(axis=-1).T)
    by_step = np.array(parts)
    return np.array([_settled(by_step) if np.isinf(h) else by_step[int(h) - 1] for h in steps])


def _settled(parts: Floats) -> Floats:
    middle = _LONG_RUN // 2
    early, late = parts[middle // 2 : middle].mean(axis=0), parts[middle:_LONG_RUN].mean(axis=0)
    return np.where(late.sum(axis=0) > _STILL_GROWING * early.sum(axis=0), np.nan, late)
