"""Zero and repeated rows among a tape's cells, on which no arithmetic need be spent.

A symmetric tensor repeats its cells, and the result of an operation on it then does so too.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Integers

# In multiplications of a matrix product: what it costs to copy an element, and to have a result.
_COPY, _RESULT = 12, 4
# A smaller product is not worth planning.
_SMALL = 20_000


def is_dense(cells: Integers) -> bool:
    return not cells.size or bool(cells.flat[0] and (np.diff(cells.ravel()) == 1).all())


class Distinct(NamedTuple):
    """The distinct rows of an array that are not zero.

    Attributes:
        first: Where each of them first stands.
        place: For every row, its position among them; -1 for a row of zeros.
    """

    first: Integers
    place: Integers

    @classmethod
    def all(cls, count: int) -> "Distinct":
        return cls(np.arange(count), np.arange(count))

    @classmethod
    def of(cls, cells: Integers) -> "Distinct":
        rows = np.ascontiguousarray(cells.reshape(len(cells), -1))
        known = {bytes(rows[0].nbytes): -1}
        place = np.array([known.setdefault(row.tobytes(), len(known) - 1) for row in rows])
        places, first = np.unique(place, return_index=True)
        return cls(first[places >= 0], place)

    @property
    def counts(self) -> Integers:
        return np.bincount(self.place[self.place >= 0])


def spread(cells: Integers, rows: Distinct, columns: Distinct) -> Integers:
    """The whole matrix, from that of its distinct rows and columns."""
    if cells.shape == (len(rows.place), len(columns.place)):
        return cells
    return np.pad(cells, (0, 1))[np.ix_(rows.place, columns.place)]


def plan_product(left: Integers, right: Integers) -> tuple[Distinct, ...]:
    """The rows, inner indices and columns with which `left @ right` costs least.

    Leaving some out saves multiplications, but may take a copy of a factor.
    """
    whole = tuple(map(Distinct.all, (*left.shape, right.shape[1])))
    if left.size * right.shape[1] < _SMALL:
        return whole
    matters = left.any(axis=0) & right.any(axis=1)
    inner = Distinct.of(np.hstack([left.T, right]) * matters[:, None])
    distinct = Distinct.of(left), inner, Distinct.of(right.T)

    def cost(plan: tuple[Distinct, ...]) -> int:
        rows, inner, columns = (part.first for part in plan)
        factors = left[np.ix_(rows, inner)], right[np.ix_(inner, columns)]
        copied = sum(x.size for x in factors if not is_dense(x) and not is_dense(x.T))
        return len(rows) * len(columns) * (len(inner) + _RESULT) + _COPY * copied

    pairs = zip(distinct, whole)
    choices = [(x, y) if len(x.first) < len(y.first) else (y,) for x, y in pairs]
    return min(itertools.product(*choices), key=cost)
