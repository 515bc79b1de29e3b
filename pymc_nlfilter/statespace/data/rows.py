"""One period's data, laid out as kernels and model functions read it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.tracing.expression import ROW, Exprs, symbols


@dataclass(frozen=True)
class Row:
    """The symbols of a row: `y`, `seen`, `y_prev`, `seen_prev`, `u` and `u_prev`, in this order.

    A missing value is stored as 0, with 0 in `seen`. What precedes the sample is 0 too.
    """

    n_observed: int
    n_inputs: int
    # Whether y or the inputs depend on the PyMC model's variables, and so need a gradient.
    varies: bool = False

    def _block(self, position: int) -> Exprs:
        return symbols("row", self.n_observed, ROW, position * self.n_observed)

    y = property(lambda self: self._block(0))
    seen = property(lambda self: self._block(1))
    y_prev = property(lambda self: self._block(2))
    seen_prev = property(lambda self: self._block(3))

    @property
    def u(self) -> Exprs:
        return symbols("row", self.n_inputs, ROW, 4 * self.n_observed)

    @property
    def u_prev(self) -> Exprs:
        return symbols("row", self.n_inputs, ROW, 4 * self.n_observed + self.n_inputs)

    @property
    def symbols(self) -> Exprs:
        return symbols("row", 4 * self.n_observed + 2 * self.n_inputs, ROW)

    def seen_in(self, rows: Floats) -> np.ndarray:
        """Which values, (periods, series), laid-out `rows` hold."""
        return rows[:, self.n_observed : 2 * self.n_observed] != 0

    def y_in(self, rows: Floats) -> Floats:
        """With NaN for what is missing."""
        return np.where(self.seen_in(rows), rows[:, : self.n_observed], np.nan)

    def u_in(self, rows: Floats) -> Floats:
        return rows[:, 4 * self.n_observed : 4 * self.n_observed + self.n_inputs]

    def following(self, before: Floats, rows: Floats) -> Floats:
        """A copy of `rows` whose first looks back to the row `before`."""
        rows, k, m = rows.copy(), self.n_observed, self.n_inputs
        rows[:1, 2 * k : 4 * k], rows[:1, 4 * k + m :] = before[: 2 * k], before[4 * k : 4 * k + m]
        return rows


def with_previous(values: Any, library: Any = np) -> Any:
    """Each period's values, the first axis, and beside them on the last axis the period's
    before."""
    previous = library.concatenate([library.zeros_like(values[:1]), values[:-1]])
    return library.concatenate([values, previous], axis=-1)


def lay_out(y: Floats, inputs: Floats) -> Floats:
    """The rows for `y`, (periods, series) with NaN for missing, and `inputs`, (periods, inputs).

    With an axis of units after the periods, the units' rows follow each other.
    """
    return np.ascontiguousarray(_joined(np, y, np.isnan(y), inputs))


def lay_out_tensors(y: Any, missing: Any, inputs: Any | None) -> Any:
    """`lay_out` for data that can change."""
    return _joined(pt, y, missing, inputs)


def _joined(library: Any, y: Any, missing: Any, inputs: Any | None) -> Any:
    current = [library.where(missing, 0.0, y), (~missing).astype("float64")]
    blocks = [library.concatenate(current, axis=-1), *([] if inputs is None else [inputs])]
    rows = library.concatenate([with_previous(block, library) for block in blocks], axis=-1)
    return rows if rows.ndim == 2 else rows.transpose(1, 0, 2).reshape((-1, rows.shape[-1]))
