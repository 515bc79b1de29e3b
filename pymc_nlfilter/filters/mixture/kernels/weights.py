"""The weights of a mixture's components, and the order in which components are recorded.

The filter forgets its start, so the components come to coincide. The first `unmerged` periods have
a record for each component. In the others, one stands for all.
"""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.native.jit import inline

# A record's numbers: its weight before and after the update, and its density, MASS exp(TOP).
NUMBERS = 4
PRIOR, POSTERIOR, TOP, MASS = range(NUMBERS)
# Components coincide when they differ by this fraction of a standard deviation.
COINCIDENT = 1e-12


@inline
def first_record(t: int, components: int, unmerged: int) -> int:
    return t + (components - 1) * min(t, unmerged)


@inline
def reweigh(numbers: Floats, first: int, count: int, first_weights: Floats) -> float:
    """Set the weights of a period's records from their densities, and return its term."""
    if count == 1:
        numbers[first, PRIOR] = numbers[first, POSTERIOR] = 1.0
        return numbers[first, TOP] + math.log(numbers[first, MASS])
    top = -math.inf
    for r in range(first, first + count):
        numbers[r, PRIOR] = numbers[r - count, POSTERIOR] if first else first_weights[r]
        numbers[r, POSTERIOR] = numbers[r, TOP] + math.log(numbers[r, PRIOR] * numbers[r, MASS])
        top = max(top, numbers[r, POSTERIOR])
    density = 0.0
    for r in range(first, first + count):
        numbers[r, POSTERIOR] = math.exp(numbers[r, POSTERIOR] - top)
        density += numbers[r, POSTERIOR]
    for r in range(first, first + count):
        numbers[r, POSTERIOR] /= density
    return top + math.log(density)


@inline
def log_density_bar(later: float, weight: float, terms_bar: Floats, t: int, unmerged: int) -> float:
    """The cotangent of a component's log density, from that of the period after.

    A term is the change in the log of the sum of first weights times products of densities.
    """
    if t + 1 >= unmerged:
        return weight * terms_bar[t]
    return later + weight * (terms_bar[t] - terms_bar[t + 1])
