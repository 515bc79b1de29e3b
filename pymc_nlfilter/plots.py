"""Pictures of the filters' results. They need matplotlib, and each function returns its figure."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import require_count
from pymc_nlfilter.extras import pyplot
from pymc_nlfilter.statespace.data.observations import read

__all__ = ["forecast", "impulse_responses", "residuals", "states"]

# More panels than this cannot be read, and take minutes to draw.
_MOST_PANELS = 120
_OPACITY = 0.22


def states(
    result: xr.Dataset,
    *,
    states: Any = None,
    probabilities: Any = 0.9,
    transform: Callable[[Floats], Floats] | None = None,
    axes: Any = None,
) -> Any:
    """Each state's mean over time, with normal bands from its variance.

    Args:
        result: From `filter` or `smooth`.
        states: The names of the states to show. By default all.
        probabilities: What each band covers: a number or several, 0.9 by default.
        transform: A monotonic function to apply to the line and the bands, such as
            `lambda h: np.exp(h / 2)` for volatility. None by default.
        axes: Matplotlib axes to draw on, one for each state. By default a new figure.

    Examples:
        >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
        >>> smoothed = nlf.MixtureGaussian().smooth(ssm, [0.3, -1.2, 0.8])
        >>> nlf.plots.states(smoothed, probabilities=[0.5, 0.9]).axes[0].get_ylabel()
        'h'
    """
    _require(result, "state_cov", "filter or smooth")
    names, levels = _select(states, result["state"].values, "states"), _levels(probabilities)
    figure, panels = _panels(len(names), 1, (9, 2.6), axes)
    time, transform = _times(result.get_index("time")), transform or np.asarray
    for (ax,), name in zip(panels, names):
        mean = result["state_mean"].sel(state=name).values
        # Rounding, or the QKF's implied covariance, can leave a variance below zero.
        sd = np.sqrt(np.maximum(result["state_cov"].sel(state=name, state_aux=name).values, 0))
        reaches = scipy.special.ndtri((1 + levels) / 2)
        bands = [(transform(mean - z * sd), transform(mean + z * sd)) for z in reaches]
        _fan(ax, time, transform(mean), bands, levels)
        ax.set_ylabel(name)
    _name_bands(panels[0, 0], len(levels))
    return figure


def forecast(
    result: xr.Dataset,
    y: Any = None,
    *,
    observed: Any = None,
    states: Any = None,
    probabilities: Any = (0.5, 0.8, 0.95),
    history: int | None = None,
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
        axes: Matplotlib axes to draw on, one for each panel. By default a new figure.

    Examples:
        >>> ssm, y = nlf.models.stochastic_volatility(0, 0.95, 0.2), [0.3, -1.2, 0.8]
        >>> len(nlf.plots.forecast(nlf.MixtureGaussian().forecast(ssm, y, 5), y).axes)
        1
    """
    _require(result, "observed", "forecast or simulate")
    series, future = result["observed_state"].values.tolist(), result.get_index("time")
    shown = _select(observed, series, "observed") if states is None or observed is not None else []
    hidden = [] if states is None else _select(states, result["state"].values, "states")
    paths = [result["observed"].sel(observed_state=name) for name in shown]
    paths += [result["states"].sel(state=name) for name in hidden]
    levels = _levels(probabilities)
    past = None if y is None else _history(y, series, future, history)
    figure, panels = _panels(len(paths), 1, (9, 2.6), axes)
    for (ax,), name, path in zip(panels, shown + hidden, paths):
        bands = [np.quantile(path, [(1 - p) / 2, (1 + p) / 2], axis=0) for p in levels]
        _fan(ax, _times(future), np.median(path, axis=0), bands, levels)
        if past is not None and "observed_state" in path.coords:
            ax.plot(_times(past.index), past[name].to_numpy(), color="0.2", linewidth=1)
        ax.set_ylabel(name)
    _name_bands(panels[0, 0], len(levels))
    return figure


def impulse_responses(
    responses: Any,
    *,
    variables: Any = None,
    shocks: Any = None,
    probabilities: Any = 0.9,
    axes: Any = None,
) -> Any:
    """A grid of impulse responses: a row for each variable, and a column for each shock.

    Args:
        responses: The table from a DSGE solution's `impulse_responses`. A list of tables, such as
            one for each posterior draw, gives their median and bands. A dict of either overlays
            them, named by its keys.
        variables: The names of the variables to show. By default all.
        shocks: The names of the shocks to show. By default all.
        probabilities: What each band of a list covers, 0.9 by default.
        axes: Matplotlib axes to draw on, (variables, shocks). By default a new figure.

    Examples:
        >>> model = nlf.dsge.parse_mod("var x; varexo e; model; x = 0.5*x(-1) + e; end;")
        >>> responses = model.solve(params={"stderr_e": 1}).impulse_responses(12)
        >>> nlf.plots.impulse_responses(responses).axes[0].get_title()
        'e'
    """
    named = responses if isinstance(responses, Mapping) else {None: responses}
    groups = {name: list(r) if isinstance(r, list | tuple) else [r] for name, r in named.items()}
    tables = [table for group in groups.values() for table in group]
    if not tables or not all(
        isinstance(t, pd.DataFrame) and t.columns.nlevels == 2 for t in tables
    ):
        raise TypeError("responses must be the result of impulse_responses, or a list or dict.")
    shocks = _select(shocks, tables[0].columns.unique(0), "shocks")
    variables = _select(variables, tables[0].columns.unique(1), "variables")
    levels = _levels(probabilities)
    figure, panels = _panels(len(variables), len(shocks), (3, 1.7), axes)
    for (row, column), ax in np.ndenumerate(panels):
        ax.axhline(0, color="0.6", linewidth=0.6)
        for n, (name, group) in enumerate(groups.items()):
            paths = np.array([table[shocks[column], variables[row]] for table in group])
            ends = [[(1 - p) / 2, (1 + p) / 2] for p in levels if len(group) > 1]
            bands = [np.quantile(paths, pair, axis=0) for pair in ends]
            line = _fan(ax, group[0].index, np.median(paths, axis=0), bands, levels, f"C{n}")
            line.set(label=name, linestyle="--" if n % 2 else "-")
        ax.set(title="" if row else shocks[column], ylabel="" if column else variables[row])
    if None not in groups:
        handles = panels[0, 0].lines[-len(groups) :]
        figure.legend(handles=handles, loc="outside lower center", ncols=len(groups), frameon=False)
    return figure


def residuals(result: xr.Dataset, *, observed: Any = None, lags: int = 20, axes: Any = None) -> Any:
    """For each series: a normal QQ plot, and autocorrelations of the residuals and their squares.

    It uses `quantile_residual` where the filter gives it, and `residual` otherwise. The shaded
    bands hold 95% of the autocorrelations of independent residuals.

    Args:
        result: From `filter`.
        observed: The names of the series to show. By default all.
        lags: The number of autocorrelations, 20 by default.
        axes: Matplotlib axes to draw on, (series, 3). By default a new figure.

    Examples:
        >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
        >>> y = ssm.simulate(200, random_seed=1)["observed"][0]
        >>> len(nlf.plots.residuals(nlf.MixtureGaussian().filter(ssm, y)).axes)
        3
    """
    _require(result, "residual", "filter")
    require_count("lags", lags)
    kind = "quantile_residual" if "quantile_residual" in result else "residual"
    names = _select(observed, result["observed_state"].values, "observed")
    columns = [result[kind].sel(observed_state=name).values for name in names]
    if short := [name for name, values in zip(names, columns) if np.isfinite(values).sum() < 3]:
        raise ValueError(
            f"{', '.join(short)} has fewer than 3 residuals. Leave it out of observed=."
        )
    figure, panels = _panels(len(names), 3, (3.3, 2.8), axes, share=False)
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


def _fan(ax: Any, time: Any, centre: Floats, bands: Any, levels: Floats, color: str = "C0") -> Any:
    """Draw bands, the widest first, and return the line drawn over them."""
    style = {"color": color, "alpha": _OPACITY, "linewidth": 0}
    for (low, high), level in zip(bands, levels):
        ax.fill_between(time, low, high, label=f"{100 * level:g}%", **style)
    ax.margins(x=0.01)
    return ax.plot(time, centre, color=color, linewidth=1.2)[0]


def _name_bands(ax: Any, count: int) -> None:
    """A legend whose shades are those of the bands, each of which lies on the wider ones."""
    legend = ax.legend(handles=list(ax.collections[-count:]), frameon=False, ncols=count)
    for depth, patch in enumerate(legend.legend_handles, 1):
        patch.set_alpha(1 - (1 - _OPACITY) ** depth)


def _panels(
    height: int, width: int, size: tuple[float, float], axes: Any, share: bool = True
) -> tuple[Any, np.ndarray]:
    if axes is not None:
        if np.size(axes) != height * width:
            raise ValueError(f"axes must hold {height * width} axes, not {np.size(axes)}.")
        panels = np.reshape(axes, (height, width))
        return panels[0, 0].figure, panels
    if height * width > _MOST_PANELS:
        raise ValueError(
            f"That would be {height * width} panels, above the limit of {_MOST_PANELS}. "
            "Name the ones to show."
        )
    figure, panels = pyplot().subplots(
        height,
        width,
        figsize=(size[0] * width, size[1] * height + 0.4),
        sharex=share,
        # On a scale of its own, a response that is zero would show its rounding errors.
        sharey="row" if share else False,
        squeeze=False,
        layout="constrained",
    )
    for ax in panels.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, panels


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


def _times(index: pd.Index) -> Any:
    """Labels that matplotlib can place on an axis."""
    if index.inferred_type == "period":
        return pd.PeriodIndex(index).to_timestamp()
    if index.inferred_type == "string":
        dates = pd.to_datetime(index, format="ISO8601", errors="coerce")
        return np.arange(len(index)) if dates.hasnans else dates
    return index


def _require(result: Any, variable: str, source: str) -> None:
    if not isinstance(result, xr.Dataset) or variable not in result:
        raise TypeError(f"This plot takes the result of {source}, which holds {variable}.")


def _select(wanted: Any, known: Any, argument: str) -> list[str]:
    names = [str(name) for name in known]
    chosen = names if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if not chosen or not set(chosen) <= set(names):
        raise ValueError(f"{argument} must be some of {', '.join(names)}, not {wanted!r}.")
    return chosen


def _levels(probabilities: float | Sequence[float]) -> Floats:
    levels = np.sort(np.atleast_1d(probabilities))[::-1]
    if not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"probabilities must be between 0 and 1, not {probabilities!r}.")
    return levels
