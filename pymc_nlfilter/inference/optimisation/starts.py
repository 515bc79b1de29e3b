"""Where a search or a chain starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.filters.diagnosis import why_impossible
from pymc_nlfilter.inference.fit import Fit
from pymc_nlfilter.inference.optimisation.ascent import Point
from pymc_nlfilter.inference.optimisation.objective import Objective
from pymc_nlfilter.inference.space import Space

# Random starts are tried at these distances in turn: in a transformed coordinate as they are, and
# in any other relative to its size.
_RADII = (1.0, 0.3, 2.0, 0.03, 5.0) * 12


def read_starts(start: Any, space: Space) -> list[Floats]:
    """The positions that `start=` gives."""
    given = [] if start is None else start if isinstance(start, list | tuple) else [start]
    points = [item.params if isinstance(item, Fit) else item for item in given]
    if not all(isinstance(point, Mapping) for point in points):
        raise TypeError("start= must be a dict by variable name, a Fit, or a list of these.")
    return [space.position(point) for point in points] or [space.home]


def draw_start(
    objective: Objective, centre: Floats, rng: np.random.Generator, spread: float = 1.0
) -> Point:
    """A random point around `centre` at which the data are possible."""
    space = objective.space
    size = spread * np.where(space.is_transformed | (centre == 0), 1.0, np.abs(centre))
    for radius in _RADII:
        point = objective(centre + radius * size * rng.uniform(-1, 1, len(centre)))
        if point.is_possible:
            return point
    values = space.values(centre)[: space.n_free_values]
    where = ", ".join(f"{label} = {value:.4g}" for label, value in zip(space.labels, values))
    cause = why_impossible(objective.model, space.point(centre))
    raise ModelError(
        f"The log density is -inf at {len(_RADII)} points around the start ({where}). "
        f"{cause}{' ' * bool(cause)}"
        "Give start= values at which the data are possible."
    )
