"""Observations and inputs, checked against the model that is to explain them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError, warn
from pymc_nlfilter.statespace.data.requirements import Requirements, check_inputs
from pymc_nlfilter.statespace.data.rows import lay_out
from pymc_nlfilter.statespace.data.storage import admit_masks
from pymc_nlfilter.statespace.data.tables import Table, read_table
from pymc_nlfilter.statespace.data.times import label, left_out
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import depends_on
from pymc_nlfilter.tracing.operations import PLAIN_MODE
from pymc_nlfilter.tracing.scalarize import is_random


@dataclass(frozen=True, eq=False)
class Data:
    """Checked observations. `inputs` is (periods, inputs), with no columns if there are none."""

    y: Table
    inputs: Floats
    series: tuple[str, ...]

    @functools.cached_property
    def rows(self) -> Floats:
        return lay_out(self.y.values, self.inputs)


def read(data: Any, what: str, names: Any = None) -> Table:
    """`read_table`, which also takes the present value of `pm.Data` or an expression of it."""
    if isinstance(data, Variable):
        if any(is_random(variable) for variable in ancestors([data])):
            raise DataError(
                f"{what} depends on a random variable of the PyMC model, but it must be data. "
                "Move the parameter into the transition or the observation."
            )
        admit_masks([data])
        data = pytensor.function([], data, mode=PLAIN_MODE)()
    return read_table(data, what, names)


def read_inputs(inputs: Any) -> Table | None:
    return None if inputs is None else read(inputs, "inputs")


def align(inputs: Table | None, index: pd.Index, by_label: bool) -> Floats:
    """A row of inputs for each period of `index`."""
    if inputs is None:
        return np.empty((len(index), 0))
    if by_label and inputs.has_labels:
        positions = inputs.index.get_indexer(index)
        if (positions < 0).any():
            first = label(index[np.argmax(positions < 0)])
            raise DataError(f"inputs has no row for {first}. It must cover every period.")
        inputs = Table(inputs.values[positions], index, inputs.columns)
    elif len(inputs.values) != len(index):
        raise DataError(
            f"inputs has {len(inputs.values)} rows for {len(index)} periods. "
            "Give one row a period, or label both with the same kind of index."
        )
    check_inputs(inputs)
    return inputs.values


def check(model: TracedModel, y: Table, inputs: Table | None) -> Data:
    """Refuse data that the model cannot have produced, and warn of data that look mistaken."""
    Requirements.of(model).check(y)
    _warn_of_prices(model, y)
    if y.times is not None and (skipped := left_out(y.times)):
        more = f" and {skipped[1] - 1} more" if skipped[1] > 1 else ""
        warn(
            f"y has no row for {skipped[0]}{more}, so the rows on either side are taken as "
            "consecutive periods. Add a row of NaN for each, as reindex does. If they are "
            "consecutive, pass the values without their dates."
        )
    aligned = align(inputs, y.index, y.has_labels)
    return Data(y, aligned, y.columns or model.observed)


def _warn_of_prices(model: TracedModel, y: Table) -> None:
    observation = model.observation
    if observation.mean is None or observation.support.low > -np.inf:
        return
    level_moves = depends_on(observation.mean, [model.x, model.row.symbols])
    if not model.expects_returns and (level_moves or not depends_on(observation.cov, model.x)):
        return
    for series in y.values.T:
        seen = series[~np.isnan(series)]
        if len(seen) >= 20 and seen.min() > 0 and np.diff(seen).var() < 0.2 * seen.var():
            warn(
                "y is always positive and highly persistent, like prices, but a volatility model "
                "describes returns. Did you mean 100 * np.log(prices).diff()?"
            )
            return
