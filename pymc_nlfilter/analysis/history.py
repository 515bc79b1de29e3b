"""`shock_decomposition`: the smoothed history as the sum of what each shock did."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_nlfilter.analysis.dynamics import Dynamics
from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.filters.base import Filter
from pymc_nlfilter.filters.results.samples import Sample
from pymc_nlfilter.statespace.model import Model
from pymc_nlfilter.statespace.parameters import posterior_limit
from pymc_nlfilter.statespace.simulation import simulator

_RESERVED = "initial", "inputs", "interaction"
_GAUSS_NEWTON_STEPS = 8


def shock_decomposition(
    filter: Filter,
    ssm: Model,
    y: Any,
    *,
    at: Any = None,
    groups: Mapping[str, Any] | None = None,
    inputs: Any = None,
    posterior_draws: int | None = 500,
    random_seed: Any = 0,
) -> xr.DataArray:
    """Each state's smoothed history, split into what each shock contributed.

    A shock's part is the path that its smoothed values would cause alone. `"initial"` is that of
    the state in which the sample began. In a nonlinear model these do not add up, and the rest is
    `"interaction"`, which includes the correction for risk. Where the transition reads `u` or
    `y_prev`, their part is `"inputs"`. Over a posterior, the parts are means.

    Args:
        filter: The filter that smooths.
        ssm: The model.
        y: The data.
        at: The parameters, as for a filter's methods. None by default.
        groups: For each name, the shocks that count as one source. A shock that is in no group
            stays a source of its own. None by default.
        inputs: The model's `u`. None by default.
        posterior_draws: A posterior is thinned evenly to this many draws, 500 by default;
            None keeps all.
        random_seed: For a smoother that simulates. 0 by default.

    Returns:
        (time, source, state). The sources sum to the smoothed state less its steady state, which
        is the coordinate `steady_state`.

    Examples:
        >>> model = nlf.dsge.parse_mod("var x; varexo e; model; x = 0.6*x(-1) + e; end; varobs x;")
        >>> ssm = model.state_space(params={"stderr_e": 1})
        >>> parts = nlf.shock_decomposition(nlf.Kalman(), ssm, [1, 2])
        >>> parts.sel(state="x").values.round(3)
        array([[0.64 , 0.36 ],
               [1.784, 0.216]])
    """
    if not isinstance(filter, Filter):
        raise TypeError(
            f"The first argument must be a filter such as nlf.Kalman(), not {filter!r}."
        )
    limit, rng = posterior_limit(posterior_draws), np.random.default_rng(random_seed)
    case = filter._case(ssm, Sample.read(ssm, y, inputs), at, limit)
    if case.data.units is not None:
        raise ModelError("A history is one unit's. Decompose it with that unit's own model.")
    data, dynamics = case.data, Dynamics(ssm, case.model, at, limit, case.data.inputs)
    sources, members = _sources(case.model.shocks, groups or {})
    sources += ["initial"] + ["inputs"] * dynamics.reads_data
    sources += [] if dynamics.is_linear else ["interaction"]
    loadings = dynamics.forms.loadings(at, limit) if dynamics.forms else None
    mean = np.zeros((len(data.rows), len(dynamics.shown), len(sources)))
    for draw in case.draws("Smoothing"):
        with case.explained(draw):
            smoothed = case.engine.smoothed_mean(case.parameters[draw], case.rows[draw], rng)
        blocks = np.split(case.rows[draw][:, 2 * len(data.series) :].T, [2 * len(data.series)])
        if loadings is None:
            shocks = _implied_shocks(dynamics, draw, blocks, smoothed)[..., None] * members
        else:
            own_units = smoothed[:, -len(members) :, None] * members
            shocks = np.linalg.pinv(loadings[draw]) @ own_units
        mean += _parts(dynamics, draw, blocks, smoothed, shocks) / len(case.parameters)
    axes = {"time": data.y.index.rename("time"), "source": sources}
    result = dynamics.labelled(np.swapaxes(mean, 1, 2), "contribution", **axes)
    steady_state = dynamics.steady_states.mean(axis=0)[dynamics.shown]
    return result.assign_coords(steady_state=("state", steady_state)).assign_attrs(
        shocks=" ".join(case.model.shocks)
    )


def _sources(shocks: tuple[str, ...], groups: Mapping[str, Any]) -> tuple[list[str], Floats]:
    """The names, and for each shock a row that marks its source."""
    listed = {name: [own] if isinstance(own, str) else list(own) for name, own in groups.items()}
    grouped = [shock for own in listed.values() for shock in own]
    if not set(grouped) <= set(shocks) or len(set(grouped)) < len(grouped):
        raise ValueError(
            f"groups must name each of {', '.join(shocks)} at most once, not {', '.join(grouped)}."
        )
    alone = [shock for shock in shocks if shock not in grouped]
    if taken := [name for name in listed if name in (*alone, *_RESERVED)]:
        raise ValueError(f"{taken[0]!r} is a source already. Give the group another name.")
    listed |= {shock: [shock] for shock in alone}
    return list(listed), np.array([[1.0 * (s in own) for own in listed.values()] for s in shocks])


def _implied_shocks(dynamics: Dynamics, draw: int, blocks: Any, smoothed: Floats) -> Floats:
    """The smallest shocks, (periods, shocks), that lead from each smoothed state to the next.

    In a linear Gaussian model they are the shocks' smoothed means. The first state has none.
    `blocks` are those of each period's row, as columns.
    """
    parameters, shocks = (
        dynamics.parameters[[draw]],
        np.zeros((len(smoothed), len(dynamics.model.shocks))),
    )
    row, before = [block[:, 1:] for block in blocks], smoothed[:-1].T
    for _ in range(len(before.T) and (1 if dynamics.is_linear else _GAUSS_NEWTON_STEPS)):
        reached = simulator(dynamics.model).transition(parameters, *row, before, shocks[1:].T).T
        impact = dynamics.slopes(parameters, row, before, shocks[1:].T)[1]
        scale = np.linalg.norm(impact, axis=-1, keepdims=True)
        scale[scale == 0] = np.inf
        gaps = (smoothed[1:] - reached)[..., None] + impact @ shocks[1:, :, None]
        shocks[1:] = (np.linalg.pinv(impact / scale, 1e-10) @ (gaps / scale))[..., 0]
    return shocks


def _parts(dynamics: Dynamics, draw: int, blocks: Any, smoothed: Floats, shocks: Floats) -> Floats:
    """(periods, states, sources), from each group's shocks, (periods, shocks, groups).

    The paths are one for each group, one from the smoothed start, and a baseline.
    """
    step, steady = dynamics.stepper(draw), dynamics.steady_states[draw][:, None]
    seen, inputs = blocks
    shocks = np.pad(shocks, ((0, 0), (0, 0), (0, 2)))
    paths = np.empty((len(smoothed), len(steady), shocks.shape[-1]))
    paths[0] = steady
    if dynamics.forms:
        paths[0] = step(dynamics.no_data, paths[0], shocks[0])
    first_shocks = (paths[0, :, :-2] - paths[0, :, -1:]).sum(axis=-1)
    paths[0, :, -2] = smoothed[0] - first_shocks
    for t in range(1, len(paths)):
        paths[t] = step((seen[:, t, None], inputs[:, t, None]), paths[t - 1], shocks[t])
    paths, shown = paths[:, dynamics.shown], dynamics.shown
    parts = [paths[..., :-1] - paths[..., -1:]]
    if dynamics.reads_data:
        calm = [steady]
        while len(calm) < len(paths):
            calm.append(step(dynamics.no_data, calm[-1], shocks[0, :, -1:]))
        parts.append(paths[..., -1:] - np.array(calm)[:, shown])
    explained_parts = np.concatenate(parts, axis=-1)
    rest = (smoothed - steady.T)[:, shown] - explained_parts.sum(axis=-1)
    if not dynamics.is_linear:
        return np.concatenate([explained_parts, rest[..., None]], axis=-1)
    # In a linear model the rest is a trend's drift, which counts with the start.
    explained_parts[..., shocks.shape[-1] - 2] += rest
    return explained_parts
