"""What all the pictures share: panels, bands, axes of time and the choice of what to show."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.extras import pyplot

# More panels than this cannot be read, and take minutes to draw.
MOST_PANELS = 120
_OPACITY = 0.22


def fan(ax: Any, time: Any, centre: Floats, bands: Any, levels: Floats, color: str = "C0") -> Any:
    """Draw bands, the widest first, and return the line drawn over them."""
    style = {"color": color, "alpha": _OPACITY, "linewidth": 0}
    for (low, high), level in zip(bands, levels):
        ax.fill_between(time, low, high, label=f"{100 * level:g}%", **style)
    ax.margins(x=0.01)
    return ax.plot(time, centre, color=color, linewidth=1.2)[0]


def name_bands(ax: Any, count: int, others: Sequence[Any] = ()) -> None:
    """A legend whose shades are those of the bands, each of which lies on the wider ones."""
    handles = [*ax.collections[-count:], *others]
    legend = ax.legend(handles=handles, frameon=False, ncols=len(handles))
    for depth, patch in enumerate(legend.legend_handles[:count], 1):
        patch.set_alpha(1 - (1 - _OPACITY) ** depth)


def make_panels(
    height: int, width: int, size: tuple[float, float], axes: Any, share: bool = True
) -> tuple[Any, np.ndarray]:
    if axes is not None:
        if np.size(axes) != height * width:
            raise ValueError(f"axes must hold {height * width} axes, not {np.size(axes)}.")
        panels = np.reshape(axes, (height, width))
        return panels[0, 0].figure, panels
    if height * width > MOST_PANELS:
        raise ValueError(
            f"That would be {height * width} panels, above the limit of {MOST_PANELS}. "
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


def require(result: Any, variable: str, source: str) -> None:
    if not isinstance(result, xr.Dataset) or variable not in result:
        raise TypeError(f"This plot takes the result of {source}, which holds {variable}.")


def select(wanted: Any, known: Any, argument: str) -> list[str]:
    names = [str(name) for name in known]
    chosen = names if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if not chosen or not set(chosen) <= set(names):
        raise ValueError(f"{argument} must be some of {', '.join(names)}, not {wanted!r}.")
    return chosen


def band_levels(probabilities: float | Sequence[float]) -> Floats:
    levels = np.sort(np.atleast_1d(probabilities))[::-1]
    if not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"probabilities must be between 0 and 1, not {probabilities!r}.")
    return levels


def wrapped_panels(
    names: Sequence[str], size: tuple[float, float], axes: Any, width: int = 4
) -> tuple[Any, list[Any]]:
    """A titled panel for each name, in rows that are at most `width` long, or square if many."""
    if axes is not None:
        figure, grid = make_panels(len(names), 1, size, axes)
    else:
        square = round(math.sqrt(len(names) * min(1.4 * size[1] / size[0], 1)))
        height = math.ceil(len(names) / max(width, square))
        figure, grid = make_panels(height, math.ceil(len(names) / height), size, None, share=False)
    for ax in grid.flat[len(names) :]:
        ax.remove()
    for ax, name in zip(grid.flat, names):
        ax.set_title(name, fontsize="medium")
    return figure, list(grid.flat[: len(names)])


def legend_below(figure: Any, handles: Sequence[Any]) -> None:
    columns = max(1, min(len(handles), int(figure.get_figwidth() / 1.25)))
    place = "outside lower center" if figure.get_layout_engine() else "lower center"
    figure.legend(handles=list(handles), loc=place, ncols=columns, frameon=False)


def colours(count: int) -> list[Any]:
    """As many distinct colours."""
    maps = pyplot().colormaps
    if count > 20:
        return list(maps["turbo"](np.linspace(0.03, 0.97, count)))
    return [maps["tab20"](2 * (i % 10) + i // 10) for i in range(count)]


def by_unit(
    result: xr.Dataset,
    units: Any,
    shape: tuple[int, int],
    size: tuple[float, float],
    axes: Any,
    draw: Callable[[xr.Dataset, Any], Any],
) -> Any:
    """`draw(one unit's result, its axes)` for each unit of a panel, one below the other."""
    known = [str(unit) for unit in result["unit"].values]
    names = select(None if units is None else [*map(str, np.atleast_1d(units))], known, "units")
    figure, grid = make_panels(len(names) * shape[0], shape[1], size, axes, share=shape[1] == 1)
    for name, own in zip(names, np.split(grid, len(names))):
        draw(result.isel(unit=known.index(name)), own)
        for ax in own[:, 0]:
            ax.set_ylabel(f"{name}: {ax.get_ylabel()}")
    return figure
