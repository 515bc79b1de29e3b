"""`impulse_responses`: what one shock does to the expected path of every state."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pymc_nlfilter.analysis.dynamics import Dynamics, Twins
from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import require_count
from pymc_nlfilter.progress import track
from pymc_nlfilter.statespace.model import Model
from pymc_nlfilter.statespace.parameters import posterior_limit


def impulse_responses(
    ssm: Model,
    periods: int = 40,
    *,
    at: Any = None,
    size: float = 1.0,
    start: Any = "stationary",
    inputs: Any = None,
    paths: int = 2000,
    posterior_draws: int | None = 500,
    random_seed: Any = 0,
) -> xr.DataArray:
    """How an impulse in period 0 changes each state's expected path.

    In a nonlinear model these are generalised responses: the impulse comes on top of the random
    shocks of all periods, and the result depends on its size and sign, and on the start. They are
    exact for a linear model, and for a DSGE model from either named start; otherwise they are
    simulated. Correlated shocks are orthogonalised in their order, as in Dynare.

    Args:
        ssm: The model.
        periods: The horizon, 40 by default.
        at: The parameters, as for a filter's methods. None by default.
        size: The impulse in standard deviations, 1 by default. It may be negative.
        start: The state before the impulse. `"stationary"`, the default, averages over the model's
            initial distribution, which is the stationary one unless it was given another.
            `"steady_state"` is where the states rest without shocks. A dict gives the values of
            some states, and leaves the others there.
        inputs: The model's `u`, from period 0 on. Its last row holds thereafter. None by default.
        paths: How many paths a simulation averages over, for each draw. 2000 by default.
        posterior_draws: A posterior is thinned evenly to this many draws, 500 by default;
            None keeps all.
        random_seed: For a simulation. 0 by default.

    Returns:
        (draw, time, shock, state). `draw` has length 1 at a point.

    Examples:
        >>> ssm = nlf.models.stochastic_volatility(0, 0.5, 0.2)
        >>> nlf.impulse_responses(ssm, 3).sel(state="h").values.ravel().round(6)
        array([0.2 , 0.1 , 0.05])
    """
    require_count("periods", periods)
    require_count("paths", paths, 2)
    if np.ndim(size) or not np.isfinite(size):
        raise ValueError(f"size must be one number of standard deviations, not {size!r}.")
    dynamics = Dynamics.without_data(ssm, at, posterior_limit(posterior_draws), inputs)
    is_named = isinstance(start, str) and start in ("stationary", "steady_state")
    starts = (
        None
        if is_named and (dynamics.has_fixed_matrices or dynamics.forms)
        else dynamics.starts(start)
    )
    if dynamics.has_fixed_matrices:
        values = size * np.stack(list(itertools.islice(linear_responses(dynamics), periods)), 1)
    elif dynamics.forms and is_named:
        values = dynamics.forms.responses(at, dynamics.limit, periods, size, start)
    else:
        rng, shape = np.random.default_rng(random_seed), (len(dynamics.model.shocks) + 1, paths)
        draws = track(range(len(dynamics.parameters)), "Simulating")
        twins = (Twins(dynamics, draw, starts, shape, rng) for draw in draws)
        values = np.array([_simulated(each, periods, size) for each in twins])
    axes = {"draw": range(len(values)), "time": range(periods), "shock": [*dynamics.model.shocks]}
    return dynamics.labelled(values, "response", **axes)


def linear_responses(dynamics: Dynamics) -> Iterator[Floats]:
    """To unit impulses, period after period: (draws, shocks, states that are shown)."""
    carry, response = dynamics.matrices
    is_read = carry.any(axis=(0, 1))
    carry = carry[..., is_read]
    while True:
        yield np.swapaxes(response[:, dynamics.shown], 1, 2)
        response = carry @ response[:, is_read]


def _simulated(twins: Twins, periods: int, size: float) -> Floats:
    """Version 0 is the baseline, and version 1 + j has an impulse to shock j."""
    responses = []
    for t in range(periods):
        shocks = twins.shocks()
        impulses = np.eye(len(shocks), len(shocks) + 1, 1) * (0.0 if t else size)
        means = twins.advance(shocks[:, None] + impulses[..., None]).mean(axis=-1)
        responses.append((means[:, 1:] - means[:, :1]).T)
    return np.array(responses)
