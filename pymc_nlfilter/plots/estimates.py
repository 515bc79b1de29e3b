"""Pictures of the filters' results: states, forecasts and residuals."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import require_count
from pymc_nlfilter.plots.drawing import (
    band_levels,
    by_unit,
    fan,
    make_panels,
    name_bands,
    require,
    select,
)
from pymc_nlfilter.statespace.data.observations import read
from pymc_nlfilter.statespace.data.times import plottable
from pymc_nlfilter.statespace.data.units import arrange_y, one_unit


def states(
    result: xr.Dataset,
    *,
    states: Any = None,
    probabilities: Any = 0.9,
    transform: Callable[[Floats], Floats] | None = None,
    units: Any = None,
    axes: Any = None,
) -> Any:
    """Each state's mean over time, with normal bands from its variance.

    Args:
        result: From `filter` or `smooth`.
        states: The names of the states to show. By default all.
        probabilities: What each band covers: a number or several, 0.9 by default.
        transform: A monotonic function to apply to the line and the bands, such as
            `lambda h: np.exp(h / 2)` for volatility. None by default.
        units: The units to show, if the result is a panel's. By default all.
        axes: Matplotlib axes to draw on, one for each state. By default a new figure.

    Examples:
        >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
        >>> smoothed = nlf.MixtureGaussian().smooth(ssm, [0.3, -1.2, 0.8])
        >>> nlf.plots.states(smoothed, probabilities=[0.5, 0.9]).axes[0].get_ylabel()
        'h'
    """
    require(result, "state_cov", "filter or smooth")
    if "unit" in result.dims:
        options = {"states": states, "probabilities": probabilities, "transform": transform}
        shape = len(select(states, result["state"].values, "states")), 1
        return by_unit(
            result, units, shape, (9, 2.6), axes, lambda own, ax: _states(own, axes=ax, **options)
        )
    names, levels = select(states, result["state"].values, "states"), band_levels(probabilities)
    figure, panels = make_panels(len(names), 1, (9, 2.6), axes)
    time, transform = plottable(result.get_index("time")), transform or np.asarray
    for (ax,), name in zip(panels, names):
        mean = result["state_mean"].sel(state=name).values
        # Rounding, or the QKF's implied covariance, can leave a variance below zero.
        sd = np.sqrt(np.maximum(result["state_cov"].sel(state=name, state_aux=name).values, 0))
        reaches = scipy.special.ndtri((1 + levels) / 2)
        bands = [(transform(mean - z * sd), transform(mean + z * sd)) for z in reaches]
        fan(ax, time, transform(mean), bands, levels)
        ax.set_ylabel(name)
    name_bands(panels[0, 0], len(levels))
    return figure


# Within `states`, that name is an argument's.
_states = states


def forecast(
    result: xr.Dataset,
    y: Any = None,
    *,
    observed: Any = None,
    states: Any = None,
    probabilities: Any = (0.5, 0.8, 0.95),
    history: int | None = None,
    baseline: xr.Dataset | None = None,
    units: Any = None,
    axes: Any = None,
) -> Any:
    """A fan of the forecast's quantiles around its median, for each series.

    Args:
        result: From `forecast` or `simulate`.
        y: The data that the forecast follows, to draw before it. None by default.
        observed: The names of the series to show. By default all, unless `states` is given.
        states: The names of states to show. None by default.
        probabilities: What each band covers, (0.5, 0.8, 0.95) by default.
        history: How many periods of `y` to show. By default four times the horizon.
        baseline: Another forecast to draw behind it in grey, such as the unconditional one behind a
            conditional one. None by default.
        units: The units to show, if the result is a panel's. By default all.
        axes: Matplotlib axes to draw on, one for each panel. By default a new figure.

    Examples:
        >>> ssm, y = nlf.models.stochastic_volatility(0, 0.95, 0.2), [0.3, -1.2, 0.8]
        >>> len(nlf.plots.forecast(nlf.MixtureGaussian().forecast(ssm, y, 5), y).axes)
        1
    """
    require(result, "observed", "forecast or simulate")
    series, future = result["observed_state"].values.tolist(), result.get_index("time")
    shown = select(observed, series, "observed") if states is None or observed is not None else []
    hidden = [] if states is None else select(states, result["state"].values, "states")
    if "unit" in result.dims:
        table = None if y is None else arrange_y(read(y, "y", by_unit=True), series)

        def draw_unit(own: xr.Dataset, ax: Any) -> None:
            place = result.get_index("unit").get_loc(own["unit"].item())
            behind = None if baseline is None else baseline.isel(unit=place)
            options = {"probabilities": probabilities, "history": history, "baseline": behind}
            past = table and one_unit(table, place)
            forecast(own, past, observed=shown or None, states=states, axes=ax, **options)

        return by_unit(result, units, (len(shown + hidden), 1), (9, 2.6), axes, draw_unit)
    levels = band_levels(probabilities)
    past = None if y is None else _history(y, series, future, history)
    figure, panels = make_panels(len(shown + hidden), 1, (9, 2.6), axes)

    def draw(drawn: xr.Dataset, levels: Floats, colour: str, dashes: str) -> Any:
        paths = [drawn["observed"].sel(observed_state=name) for name in shown]
        paths += [drawn["states"].sel(state=name) for name in hidden]
        for (ax,), path in zip(panels, paths):
            bands = [np.quantile(path, [(1 - p) / 2, (1 + p) / 2], axis=0) for p in levels]
            time = plottable(drawn.get_index("time"))
            line = fan(ax, time, np.median(path, axis=0), bands, levels, colour)
            line.set_linestyle(dashes)
        return line

    if baseline is not None:
        require(baseline, "observed", "forecast or simulate")
        behind = draw(baseline, levels[:1], "0.45", "--")
        behind.set_label(f"baseline, with {100 * levels[0]:g}%")
    draw(result, levels, "C0", "-")
    for (ax,), name in zip(panels, shown + hidden):
        ax.set_ylabel(name)
    for (ax,), name in zip(panels, [] if past is None else shown):
        assert past is not None
        ax.plot(plottable(past.index), past[name].to_numpy(), color="0.2", linewidth=1)
    name_bands(panels[0, 0], len(levels), [] if baseline is None else [behind])
    return figure


def residuals(
    result: xr.Dataset, *, observed: Any = None, lags: int = 20, units: Any = None, axes: Any = None
) -> Any:
    """For each series: a normal QQ plot, and autocorrelations of the residuals and their squares.

    It uses `quantile_residual` where the filter gives it, and `residual` otherwise. The shaded
    bands hold 95% of the autocorrelations of independent residuals.

    Args:
        result: From `filter`.
        observed: The names of the series to show. By default all.
        lags: The number of autocorrelations, 20 by default.
        units: The units to show, if the result is a panel's. By default all.
        axes: Matplotlib axes to draw on, (series, 3). By default a new figure.

    Examples:
        >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
        >>> y = ssm.simulate(200, random_seed=1)["observed"][0]
        >>> len(nlf.plots.residuals(nlf.MixtureGaussian().filter(ssm, y)).axes)
        3
    """
    require(result, "residual", "filter")
    require_count("lags", lags)
    kind = "quantile_residual" if "quantile_residual" in result else "residual"
    names = select(observed, result["observed_state"].values, "observed")
    if "unit" in result.dims:
        draw = functools.partial(residuals, observed=observed, lags=lags)
        return by_unit(
            result, units, (len(names), 3), (3.3, 2.8), axes, lambda own, ax: draw(own, axes=ax)
        )
    columns = [result[kind].sel(observed_state=name).values for name in names]
    if short := [name for name, values in zip(names, columns) if np.isfinite(values).sum() < 3]:
        raise ValueError(
            f"{', '.join(short)} has fewer than 3 residuals. Leave it out of observed=."
        )
    figure, panels = make_panels(len(names), 3, (3.3, 2.8), axes, share=False)
    for (quantiles, plain, squared), name, values in zip(panels, names, columns):
        values = np.where(np.isfinite(values), values, np.nan)
        ordered = np.sort(values[~np.isnan(values)])
        expected = scipy.special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        quantiles.plot(expected, ordered, ".", markersize=3)
        quantiles.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
        quantiles.set(xlabel="normal quantile", ylabel=name, title=kind.replace("_", " "))
        _correlogram(plain, values, lags, "autocorrelation")
        _correlogram(squared, values**2, lags, "autocorrelation of squares")
    return figure


def _correlogram(ax: Any, values: Floats, lags: int, title: str) -> None:
    """Gaps keep their place in time, and each lag averages over the pairs that were seen."""
    is_seen, steps = ~np.isnan(values), np.arange(1, min(lags, len(values) - 1) + 1)
    centred = np.where(is_seen, values - np.nanmean(values), 0.0)
    sums = np.array([centred[lag:] @ centred[:-lag] for lag in steps])
    pairs = np.array([(is_seen[lag:] & is_seen[:-lag]).sum() for lag in steps])
    # Without gaps this divides by the length of the series, as is usual.
    correlations = sums / (pairs + steps) / np.nanvar(values)
    reach = 1.96 / np.sqrt(is_seen.sum())
    ax.axhspan(-reach, reach, color="C0", alpha=0.15, linewidth=0)
    ax.bar(steps, correlations, width=0.5)
    ax.set(xlabel="lag", title=title)
    ax.locator_params(axis="x", integer=True)


def _history(y: Any, series: list[str], future: pd.Index, history: int | None) -> pd.DataFrame:
    """The last periods of the data, labelled so that they precede `future`."""
    history = 4 * len(future) if history is None else history
    require_count("history", history)
    table = read(y, "y", series)
    if table.values.shape[1] != len(series):
        raise ValueError(f"y has {table.values.shape[1]} series, but the forecast {len(series)}.")
    past = pd.DataFrame(table.values, table.index, series).iloc[-history:]
    # After an irregular index, a forecast numbers its steps 1, 2, ...
    is_number = [pd.api.types.is_numeric_dtype(index) for index in (past.index, future)]
    counts_steps = is_number[1] and not (is_number[0] and past.index[-1] < future[0])
    return past.set_axis(range(future[0] - len(past), future[0])) if counts_steps else past
