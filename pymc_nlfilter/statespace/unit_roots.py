"""A transition matrix split into its unit roots and the rest, on a tape.

How many unit roots there are is found in each run.
"""

from typing import NamedTuple, cast

import numpy as np

from pymc_nlfilter.compiler.arrays import Array, combination
from pymc_nlfilter.compiler.tape import Tape

# As in Dynare, a root counts as a unit root from this modulus on.
UNIT_ROOT_ABOVE = 1 - 1e-6
_NO_GAP = (
    "The unit roots cannot be told from the stationary ones at these parameters: some lie too "
    "close to each other, just below 1 in modulus."
)
_EXPLOSIVE = "The transition has a root above 1 in modulus at these parameters, so it explodes."


class Split(NamedTuple):
    """Complementary projectors that commute with the transition matrix.

    Attributes:
        trend: On the directions that have a unit root.
        rest: On the stationary directions.
    """

    trend: Array
    rest: Array


def _identity(like: Array) -> Array:
    return like.tape.constant(np.eye(len(like)))


def backwards(a: Array, parts: Split) -> Array:
    """The inverse of `a` on the directions of the trends, and zero on the others."""
    return parts.trend @ a.tape.inverse(a @ parts.trend + parts.rest, _NO_GAP)


def split(a: Array, radius: float = UNIT_ROOT_ABOVE) -> Split:
    """The two projectors of the square matrix `a`, with their derivatives.

    Unit roots lie between `radius` and 2 - `radius` in modulus. A larger root is a failure.
    """
    tape = cast(Tape, a.tape)
    trend = tape.outer_projector(a, radius, _EXPLOSIVE)
    rest = _identity(a) - trend
    # One Newton step removes what `a` carries across the two subspaces, which is only rounding
    # error, and has the implicit function's derivative.
    back, stable = backwards(a, Split(trend, rest)), a @ rest
    inwards = tape.stein(back @ stable, [back, stable.T], _NO_GAP)
    outwards = tape.stein(rest @ a @ back, [stable, back.T], _NO_GAP)
    trend = combination((1, trend), (1, inwards), (1, outwards))
    return Split(trend, _identity(a) - trend)


def orthogonal(projector: Array) -> Array:
    """The orthogonal projector with the same range (Kerzman and Stein's formula)."""
    shifted = combination((1, projector), (1, projector.T), (-1, _identity(projector)))
    return projector @ projector.tape.inverse(shifted, _NO_GAP)
