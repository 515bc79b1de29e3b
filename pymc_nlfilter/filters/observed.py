"""A filter's likelihood as an observed variable of a PyMC model.

The variable's draws are paths of the state-space model, and its log density is the filter's terms,
one for each period that has data.
"""

from typing import Any

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_nlfilter._compat import draw_with_rng
from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError
from pymc_nlfilter.filters.diagnosis import check_start
from pymc_nlfilter.filters.method import Method
from pymc_nlfilter.filters.op import terms_of
from pymc_nlfilter.statespace.data.changing import checked_rows, inputs_tensor, rows_tensor
from pymc_nlfilter.statespace.data.observations import Data
from pymc_nlfilter.statespace.dimensions import dimension, plain_labels
from pymc_nlfilter.statespace.model import Model
from pymc_nlfilter.statespace.parameters import parameter_vector
from pymc_nlfilter.statespace.simulation import require_first_state
from pymc_nlfilter.statespace.single_path import single_path
from pymc_nlfilter.statespace.traced import TracedModel


class _SimulateOp(Op):
    """(parameters, inputs, seed) -> observations, (periods, series); NaN for an impossible draw."""

    def __init__(self, model: TracedModel, width: int) -> None:
        self.model, self._width = model, width

    def make_node(self, *inputs: Variable) -> Apply:
        shape = inputs[1].type.shape[0], self._width
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, *args: Any) -> list[tuple[Any, int]]:
        return [(args[-1][1][0], self._width)]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.simulate(*inputs)

    def simulate(self, parameters: Floats, inputs: Floats, seed: Any) -> Floats:
        require_first_state(self.model)
        rng, draw = np.random.default_rng(int(seed)), single_path(self.model)
        try:
            return np.ascontiguousarray(draw(rng, parameters, inputs))
        except ValueError:
            # A prior may allow what the model does not, and one such draw must not end them all.
            return np.full((len(inputs), self._width), np.nan)


@register_funcify_and_cache_key(_SimulateOp)
def _simulate_in_python(op: _SimulateOp, node: Any = None, **kwargs: Any) -> tuple[Any, None]:
    """What PyTensor would do by itself, without its warning: one call into Python for each path."""
    simulate, matrix = op.simulate, numba.float64[:, ::1]

    @numba_njit
    def call(parameters: Any, inputs: Any, seed: Any) -> Any:
        with numba.objmode(observed=matrix):
            observed = simulate(parameters, inputs, seed)
        return observed

    return call, None


class FilteredSeries(SymbolicRandomVariable):
    """(parameters, inputs, rng) -> (rng, observations)."""

    name = "FilteredSeries"
    _print_name = ("FilteredSeries", "\\operatorname{FilteredSeries}")
    filter: Method
    model: TracedModel
    data: Data

    def terms(self, value: Variable, parameters: Variable, inputs: Variable) -> Variable:
        """What `loglik` gives for the data `value`."""
        rows = checked_rows(self.data, self.model, value, inputs)
        return terms_of(self.filter, self.model, self.data, parameters, rows)

    def with_filter(self, variable: Variable, filter: Method) -> Variable:
        """This Op's `variable` under another filter."""
        inputs = variable.owner.inputs[:2]
        return filtered_series(filter, self.model, self.data, variable.ndim, *inputs)


@_logprob.register(FilteredSeries)
def _log_density(op: FilteredSeries, values: Any, *inputs: Variable, **kwargs: Any) -> Variable:
    """The terms of the periods that have data. ArviZ fails on one that is 0 in every draw."""
    (value,) = values
    terms = op.terms(value, *inputs[:2])
    is_complete = isinstance(value, Constant) and not np.isnan(value.data).any()
    if is_complete or op.filter._is_joint:
        return terms
    is_seen = ~pt.isnan(value)
    return terms[pt.nonzero(is_seen if value.ndim == terms.ndim else is_seen.any(axis=-1))]


def filtered_series(
    filter: Method, model: TracedModel, data: Data, ndim: int, parameters: Any, inputs: Any
) -> Variable:
    """The random variable, with `ndim` of the axes periods, a panel's units, and series."""
    outer = [parameters, inputs, pytensor.shared(np.random.default_rng())]
    inner = [variable.type() for variable in outer]
    following, seed = draw_with_rng(pt.random.integers, inner[2], 0, 2**62)
    observed = _SimulateOp(model.detached, data.y.values.shape[1])(*inner[:2], seed)
    op = FilteredSeries(
        inputs=inner,
        outputs=[following, _with_axes(observed, data, ndim)],
        extended_signature=f"(p),(t,u),[rng]->[rng],({','.join('tkj'[:ndim])})",
    )
    op.filter, op.model, op.data = filter, model.detached, data
    return op(*outer)


def observe(filter: Method, name: str, ssm: Model, y: Any, inputs: Any, dims: Any) -> Variable:
    """`Filter.observe`."""
    context = pm.modelcontext(None)
    model, data, engine = filter._bind(ssm, y, inputs)
    if data.y.varies:
        raise DataError(
            "An observed variable's values must be data, but y depends on a variable of the PyMC "
            "model. Use pm.Potential with loglik."
        )
    check_start(
        str(filter), engine, model, data, rows_tensor(data, model, y, inputs, ssm._own_inputs)
    )
    if isinstance(y, Variable):
        value, default_dims = y, context.named_vars_to_dims.get(y.name)
    else:
        labels = {"time": plain_labels(data.y.index)}
        labels |= {} if data.units is None else {"unit": plain_labels(data.units)}
        if not _is_vector(y) and (data.units is None or len(data.series) > 1):
            labels["observed_state"] = pd.Index(data.series)
        # As an array, data with gaps would have PyMC impute them.
        value = pt.constant(_with_axes(data.y.values, data, len(labels)))
        axes = labels.items() if dims is None else ()
        default_dims = tuple(dimension(context, name, *axis) for axis in axes)
    # The inputs, even if they have no column, also say how long a simulated path is.
    u = inputs_tensor(data, inputs, ssm._own_inputs)
    if isinstance(y, Variable) and not model.row.n_inputs:
        u = pt.zeros((y.shape[0], 0), "float64")
    variable = filtered_series(filter, model, data, value.ndim, parameter_vector(model.leaves), u)
    dims = default_dims if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)
    return context.register_rv(variable, name, observed=value, dims=dims)


def _with_axes(columns: Any, data: Data, ndim: int) -> Any:
    return columns[:, 0] if ndim == 1 else columns if ndim == 2 else data.by_unit(columns)


def _is_vector(y: Any) -> bool:
    return np.ndim(y) == 1 and not getattr(getattr(y, "dtype", None), "names", None)
