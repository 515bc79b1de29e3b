"""The picture of a `Comparison`: each parameter's density under each filter."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.extras import pyplot
from pymc_nlfilter.inference.fit import Fit
from pymc_nlfilter.inference.space import Space

_PANELS_IN_A_ROW = 4
# Filters that agree draw over each other, so each has its own dashes.
_DASHES = ("-", "--", "-.", ":")


def draw(fits: Mapping[str, Any], space: Space, var_names: Any) -> Any:
    if not fits:
        raise ValueError("No filter was fitted, so there is nothing to plot. See table.reason.")
    shown = select_labels(space.labels, var_names)
    height = math.ceil(len(shown) / _PANELS_IN_A_ROW)
    width = math.ceil(len(shown) / height)
    size = max(2.6 * width, 5), 2.2 * height + 0.5
    figure = pyplot().figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(height, width, place + 1) for place in range(len(shown))]
    for n, (name, fit) in enumerate(fits.items()):
        for ax, curve in zip(panels, _densities(fit, space, shown)):
            ax.plot(*curve, color=f"C{n}", linestyle=_DASHES[n % len(_DASHES)], label=name)
    for ax, i in zip(panels, shown):
        ax.set(title=space.labels[i], yticks=[], ylim=(0, None))
        ax.locator_params(axis="x", nbins=4)
        ax.spines[["left", "top", "right"]].set_visible(False)
    columns = min(len(fits), max(width - 1, 1))
    figure.legend(
        handles=list(panels[0].lines), loc="outside lower center", ncols=columns, frameon=False
    )
    return figure


def select_labels(labels: list[str], var_names: Any) -> list[int]:
    wanted = (
        labels if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    )
    found = {
        name: [i for i, label in enumerate(labels) if name in (label, label.partition("[")[0])]
        for name in wanted
    }
    if not found or not all(found.values()):
        raise ValueError(f"var_names must be some of {', '.join(labels)}, not {var_names!r}.")
    return [i for places in found.values() for i in places]


def _densities(fit: Any, space: Space, shown: list[int]) -> list[tuple[Floats, Floats]]:
    if isinstance(fit, Fit):
        means, errors = (values[shown] for values in fit._elements())
        z = np.linspace(-3.5, 3.5, 141)
        bell = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        return [(mean + error * z, bell / error) for mean, error in zip(means, errors)]
    draws = space.draws(fit["posterior"])
    return [smoothed_density(draws[..., i].ravel()) for i in shown]


def smoothed_density(draws: Floats) -> tuple[Floats, Floats]:
    from scipy.stats import gaussian_kde

    grid = np.linspace(draws.min(), draws.max(), 200)
    return grid, gaussian_kde(draws)(grid) if np.ptp(draws) else np.full(len(grid), np.nan)
