"""Where a search or a chain starts."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.filters.diagnosis import why_impossible
from pymc_nlfilter.inference.fit import Fit
from pymc_nlfilter.inference.optimisation.ascent import Point
from pymc_nlfilter.inference.optimisation.estimate import climb
from pymc_nlfilter.inference.optimisation.objective import Objective
from pymc_nlfilter.inference.optimisation.search import Summit
from pymc_nlfilter.inference.space import Space
from pymc_nlfilter.progress import track

# Random starts are tried at these distances in turn: in a transformed coordinate as they are, and
# in any other relative to its size.
_RADII = (1.0, 0.3, 2.0, 0.03, 5.0) * 12
_RESCUES = 2


def read_starts(start: Any, space: Space) -> list[Floats]:
    """The positions that `start=` gives."""
    given = [] if start is None else start if isinstance(start, list | tuple) else [start]
    points = [item.params if isinstance(item, Fit) else item for item in given]
    if not all(isinstance(point, Mapping) for point in points):
        raise TypeError("start= must be a dict by variable name, a Fit, or a list of these.")
    return [space.position(point) for point in points] or [space.home]


def sizes_at(space: Space, centre: Floats) -> Floats:
    """What a distance of 1 is in each coordinate, as long as no curvature is known."""
    return np.where(space.is_transformed | (centre == 0), 1.0, np.abs(centre))


def draw_start(
    objective: Objective, centre: Floats, rng: np.random.Generator, spread: float = 1.0
) -> Point:
    """A random point around `centre` at which the data are possible."""
    space = objective.space
    size = spread * sizes_at(space, centre)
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


def search(
    objective: Objective,
    starts: list[Floats],
    restarts: int,
    max_iterations: int,
    rng: np.random.Generator,
) -> list[Summit]:
    """The summits from each of `starts`, and from `restarts` more around the first, best first."""

    def first_points() -> Iterator[Point]:
        for position in starts:
            point = objective(position)
            yield point if point.is_possible else draw_start(objective, position, rng)
        for _ in range(restarts):
            # Wide enough for a parameter to change its sign.
            yield draw_start(objective, starts[0], rng, spread=2.0)

    points = track(first_points(), "Fitting", len(starts) + restarts)
    summits = [climb(objective, point, max_iterations) for point in points]
    # A default start is often a special point, such as a scale of zero, and traps the search.
    for _ in range(_RESCUES):
        if not any(s.converged or s.iterations >= max_iterations for s in summits):
            summits.append(climb(objective, draw_start(objective, starts[0], rng), max_iterations))
    # Of two searches that end equally high, prefer the one that converged.
    return sorted(summits, key=lambda s: s.point.value + 1e-4 * s.converged, reverse=True)
