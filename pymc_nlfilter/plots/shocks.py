"""Pictures of what shocks do: responses, shares of variance, and the decomposition of history."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_nlfilter.plots.drawing import (
    MOST_PANELS,
    band_levels,
    colours,
    fan,
    legend_below,
    make_panels,
    select,
    wrapped_panels,
)
from pymc_nlfilter.statespace.data.times import plottable

_NOT_RESPONSES = "responses must be the result of impulse_responses, or a list or dict."
_GREYS = {"initial": "0.8", "inputs": "0.62", "interaction": "0.42"}


def impulse_responses(
    responses: Any,
    *,
    variables: Any = None,
    shocks: Any = None,
    probabilities: Any = 0.9,
    axes: Any = None,
) -> Any:
    """A grid of impulse responses: a row for each variable, and a column for each shock.

    The responses to a single shock fill several columns. If the grid would have more than 120
    panels, each variable gets one, with a line for each shock.

    Args:
        responses: The result of `nlf.impulse_responses`, whose draws give a median and bands. Or
            the table of a DSGE solution's `impulse_responses`, or a list of such tables as draws. A
            dict of any of these overlays them, named by its keys.
        variables: The names of the variables to show. By default all, but not a DSGE model's
            shocks.
        shocks: The names of the shocks to show. By default all.
        probabilities: What each band covers, 0.9 by default.
        axes: Matplotlib axes to draw on, (variables, shocks). By default a new figure.

    Examples:
        >>> model = nlf.dsge.parse_mod("var x; varexo e; model; x = 0.5*x(-1) + e; end;")
        >>> responses = model.solve(params={"stderr_e": 1}).impulse_responses(12)
        >>> nlf.plots.impulse_responses(responses).axes[0].get_title()
        'e'
    """
    named = responses if isinstance(responses, Mapping) else {None: responses}
    groups = {name: _as_responses(each) for name, each in named.items()}
    if not groups:
        raise TypeError(_NOT_RESPONSES)
    first, levels = next(iter(groups.values())), band_levels(probabilities)
    shocks = select(shocks, first["shock"].values, "shocks")
    variables = _variables(variables, first, first["shock"].values)
    is_crowded = len(variables) * len(shocks) > MOST_PANELS and len(groups) == 1
    if axes is None and (is_crowded or (len(shocks) == 1 and len(variables) > 4)):
        figure, panels = wrapped_panels(variables, (2.6, 1.8), None)
        cells = [(ax, variable, shocks) for ax, variable in zip(panels, variables)]
        figure.suptitle(f"Responses to {shocks[0]}" if len(shocks) == 1 else "Responses")
    else:
        figure, grid = make_panels(len(variables), len(shocks), (3, 1.7), axes)
        cells = [(ax, variables[i], [shocks[j]]) for (i, j), ax in np.ndenumerate(grid)]
        for (i, j), ax in np.ndenumerate(grid):
            ax.set(title="" if i else shocks[j], ylabel="" if j else variables[i])
    for ax, variable, own in cells:
        ax.axhline(0, color="0.6", linewidth=0.6)
        curves = [(n, shock, group) for n, group in groups.items() for shock in own]
        for n, (colour, (name, shock, group)) in enumerate(zip(colours(len(curves)), curves)):
            paths = group.sel(shock=shock, state=variable).values
            ends = [[(1 - p) / 2, (1 + p) / 2] for p in levels if len(paths) > 1]
            bands = [np.quantile(paths, pair, axis=0) for pair in ends]
            line = fan(ax, group["time"].values, np.median(paths, axis=0), bands, levels, colour)
            is_dashed = len(groups) > 1 and n % 2
            line.set(label=shock if len(own) > 1 else name, linestyle="--" if is_dashed else "-")
    if None not in groups or len(curves) > 1:
        legend_below(figure, ax.lines[-len(curves) :])
    return figure


def _as_responses(responses: Any) -> xr.DataArray:
    """(draw, time, shock, state), from anything that `impulse_responses` takes for one model."""
    if isinstance(responses, xr.DataArray) and "time" in responses.dims:
        return _with_axes(responses, ("draw", "time", "shock", "state"), "impulse_responses")
    tables = list(responses) if isinstance(responses, list | tuple) else [responses]
    if not tables or not all(
        isinstance(t, pd.DataFrame) and t.columns.nlevels == 2 for t in tables
    ):
        raise TypeError(_NOT_RESPONSES)
    shocks, states = (tables[0].columns.unique(level).tolist() for level in (0, 1))
    columns, time = pd.MultiIndex.from_product([shocks, states]), tables[0].index.values
    values = np.array([table.reindex(columns=columns) for table in tables])
    axes = {"draw": range(len(tables)), "time": time, "shock": shocks, "state": states}
    return xr.DataArray(values.reshape(*values.shape[:2], len(shocks), -1), list(axes.items()))


def _with_axes(result: Any, dims: tuple[str, ...], source: str) -> xr.DataArray:
    """The result with all these dimensions, also those from which one label was selected."""
    if not isinstance(result, xr.DataArray) or not {*dims} - {"draw"} <= {*result.coords}:
        raise TypeError(f"This plot takes the result of nlf.{source}.")
    return result.expand_dims([dim for dim in dims if dim not in result.dims]).transpose(*dims)


def _variables(wanted: Any, result: xr.DataArray, shocks: Any) -> list[str]:
    """A DSGE model's shocks are states too, but nobody needs to be shown what moves them."""
    names = select(wanted, result["state"].values, "variables")
    return names if wanted is not None else [n for n in names if n not in shocks] or names


def variance_decomposition(shares: xr.DataArray, *, variables: Any = None, axes: Any = None) -> Any:
    """For each variable, the shocks' shares as a stacked bar at each horizon.

    Args:
        shares: The result of `nlf.variance_decomposition`. Its draws are averaged.
        variables: The names of the variables to show. By default all, but not a DSGE model's
            shocks.
        axes: Matplotlib axes to draw on, one for each variable. By default a new figure.

    Examples:
        >>> ssm = nlf.LinearQuadratic([[0.5, 0.3], [0, 0.8]], [1, 1], [1, 0], 1)
        >>> len(nlf.plots.variance_decomposition(nlf.variance_decomposition(ssm)).axes)
        2
    """
    shares = _with_axes(shares, ("draw", "horizon", "shock", "state"), "variance_decomposition")
    names, shocks = _variables(variables, shares, shares["shock"].values), shares["shock"].values
    horizons = ["∞" if np.isinf(h) else f"{h:g}" for h in shares["horizon"].values]
    figure, panels = wrapped_panels(names, (2.6, 1.9), axes)
    places, ticks = np.arange(len(horizons)), slice(None, None, 1 + len(horizons) // 8)
    for ax, name in zip(panels, names):
        means = shares.sel(state=name).values.mean(axis=0)
        for shock, colour, share, top in zip(
            shocks, colours(len(shocks)), means.T, means.cumsum(1).T
        ):
            ax.bar(places, share, 0.8, top - share, color=colour, label=shock)
        ax.set(xticks=places[ticks], xticklabels=horizons[ticks], ylim=(0, 1), yticks=[0, 0.5, 1])
        ax.set_xlim(-0.6, len(places) - 0.4)
    figure.suptitle("Shares of the forecast error's variance, by horizon")
    legend_below(figure, panels[0].containers)
    return figure


def shock_decomposition(parts: xr.DataArray, *, variables: Any = None, axes: Any = None) -> Any:
    """For each variable, the sources as stacked bars under the line that they add up to.

    That line is the smoothed variable less its steady state: for one that is observed without
    error, the data.

    Args:
        parts: The result of `nlf.shock_decomposition`.
        variables: The names of the variables to show. By default all, but not a DSGE model's
            shocks.
        axes: Matplotlib axes to draw on, one for each variable. By default a new figure.

    Examples:
        >>> ssm = nlf.LinearQuadratic(0.5, 1, 1, 1)
        >>> parts = nlf.shock_decomposition(nlf.Kalman(), ssm, [0.3, -1.2, 0.8])
        >>> nlf.plots.shock_decomposition(parts).axes[0].get_title()
        'x0'
    """
    parts = _with_axes(parts, ("time", "source", "state"), "shock_decomposition")
    sources = parts["source"].values.tolist()
    names = _variables(variables, parts, parts.attrs.get("shocks", "").split())
    size, width = ((9, 2.6), 1) if len(names) <= 4 else ((4.6, 2.0), 2)
    figure, panels = wrapped_panels(names, size, axes, width)
    time = plottable(parts.get_index("time"))
    shades = [_GREYS.get(name, colour) for name, colour in zip(sources, colours(len(sources)))]
    for ax, name in zip(panels, names):
        values = parts.sel(state=name).values
        # Filled steps look like bars, and draw a hundred times faster.
        for side in (np.maximum(values, 0), np.minimum(values, 0)):
            bars = ax.stackplot(
                time, side.T, colors=shades, labels=sources, step="mid", linewidth=0
            )
        (line,) = ax.plot(time, values.sum(axis=1), color="black", linewidth=1, label="total")
        ax.margins(x=0)
        if len(names) > 4:
            ax.set_xticks(ax.get_xticks()[1:-1:2])
    legend_below(figure, [*bars, line])
    return figure
