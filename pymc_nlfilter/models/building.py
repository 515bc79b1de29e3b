"""Small pieces that ready-made models share."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.tracing.scalarize import as_tensor, shape_of


def parameter(name: str, value: Any, shape: tuple[int, ...] = ()) -> Any:
    """A parameter as a tensor of this shape."""
    tensor = as_tensor(value)
    if np.prod(found := shape_of(tensor)) != np.prod(shape) or (shape and found != shape):
        wanted = f"of shape {shape}" if shape else "a scalar"
        raise ModelError(f"{name} must be {wanted}, not of shape {found}.")
    return tensor if found == shape else tensor.reshape(shape)


def one_for_each(count: int, what: str, **parameters: Any) -> list[Any]:
    """Each parameter as a vector with an element for each of `what`."""
    tensors = {name: as_tensor(value) for name, value in parameters.items()}
    for name, tensor in tensors.items():
        if (shape := shape_of(tensor)) not in ((), (count,)):
            raise ModelError(
                f"{name} must be a scalar or have an element for each of the {count} {what}, not "
                f"the shape {shape}."
            )
    return [tensor * np.ones(count) for tensor in tensors.values()]


def not_negative(value: Any) -> Any:
    """NaN in place of a negative number, so that the likelihood is -inf."""
    return pt.switch(value >= 0, value, np.nan)


def start_with_shocks(mean: Any, cov: Any, n_shocks: int) -> Any:
    """A start for some states, followed by standard normal shocks that are independent of them."""
    size = shape_of(mean)[0]
    joint = pt.set_subtensor(as_tensor(np.eye(size + n_shocks))[:size, :size], cov)
    return pm.MvNormal.dist(pt.concatenate([mean, np.zeros(n_shocks)]), cov=joint)
