"""One period's data, laid out as kernels and model functions read it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.tracing.expression import ROW, Exprs, symbols


@dataclass(frozen=True)
class Row:
    """The symbols of a row: `y`, `seen`, `y_prev` and `seen_prev` for each series, then `u`.

    A missing value is stored as 0, with 0 in `seen`.
    """

    n_observed: int
    n_inputs: int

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
    def symbols(self) -> Exprs:
        return symbols("row", 4 * self.n_observed + self.n_inputs, ROW)

    def seen_in(self, rows: Floats) -> np.ndarray:
        """Which values, (periods, series), laid-out `rows` hold."""
        return rows[:, self.n_observed : 2 * self.n_observed] != 0


def lay_out(y: Floats, inputs: Floats) -> Floats:
    """The rows for `y`, (periods, series) with NaN for missing, and `inputs`, (periods, inputs)."""
    current = np.hstack([np.nan_to_num(y), ~np.isnan(y)])
    previous = np.vstack([np.zeros_like(current[:1]), current[:-1]])
    return np.ascontiguousarray(np.hstack([current, previous, inputs]))


def lay_out_tensors(y: Any, inputs: Any | None) -> Any:
    """`lay_out` for data that can change."""
    missing = pt.isnan(y)
    current = pt.concatenate([pt.switch(missing, 0.0, y), (~missing).astype("float64")], axis=1)
    blocks = [current, pt.concatenate([pt.zeros_like(current[:1]), current[:-1]])]
    return pt.concatenate(blocks if inputs is None else [*blocks, inputs], axis=1)
