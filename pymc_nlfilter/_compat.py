"""All that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

import contextlib
import importlib
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.op import Op

IS_PYTENSOR_3 = int(pytensor.__version__.partition(".")[0]) >= 3
# The Pareto tail is fitted to a fifth of a small sample, and needs five points.
FEWEST_PARETO_DRAWS = 25
# k ignores scale, so it would find a heavy tail even among weights whose logs are this close.
_NO_TAIL = 0.2


class DifferentiableOp(Op):
    """An Op that defines its gradient as `pullback`, which PyTensor 2 calls `L_op`."""

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return self.pullback(inputs, outputs, cotangents)


def draw_with_rng(variable: Any, rng: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
    """The generator's next state and the draws, from a function of `pt.random`."""
    if IS_PYTENSOR_3:
        return variable(*args, rng=rng, return_next_rng=True, **kwargs)
    following, draws = variable(*args, rng=rng, **kwargs).owner.outputs
    return following, draws


def pareto_smooth(log_weights: Any) -> tuple[np.ndarray, float]:
    """Pareto-smoothed log weights, (draws,), whose exponentials sum to 1, and the tail's shape k.

    A log weight may be -inf, but not all of them. Where the largest weights are nearly equal there
    is no tail, and k is 0. Where too few draws have any weight to fit one, k is inf.
    """
    import arviz
    from scipy.special import log_softmax

    raw = log_softmax(np.ravel(log_weights).astype(float))
    tail = int(min(len(raw) / 5, 3 * len(raw) ** 0.5))
    largest = np.sort(raw)[::-1][: tail + 1]
    if len(raw) < FEWEST_PARETO_DRAWS or largest[-1] < np.log(np.finfo(float).tiny):
        return raw, np.inf
    if largest[0] - largest[tail - 1] < _NO_TAIL:
        return raw, 0.0
    with np.errstate(all="ignore"):
        if hasattr(arviz, "psislw"):
            smoothed, k = arviz.psislw(raw.copy())
        else:
            from arviz_stats.base import array_stats

            # ArviZ 1 expects log-likelihoods, and negates them.
            smoothed, k = array_stats.psislw(-raw)
    return (smoothed, float(k)) if np.isfinite(k) else (raw, np.inf)


def inference_data(groups: dict[str, Any]) -> Any:
    """What `pm.sample` returns, from a dataset for each group."""
    if IS_PYTENSOR_3:
        return importlib.import_module("xarray").DataTree.from_dict(groups)
    return importlib.import_module("arviz").InferenceData(**groups)


class _ArviZOnDemand(ModuleType):
    """ArviZ 1 gathers three packages. This loads the two large ones only if they are asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__version__":
            raise AttributeError(name)
        base = importlib.import_module("arviz_base")
        if name != "__version__" and hasattr(base, name):
            return getattr(base, name)
        self.withdraw()
        return getattr(importlib.import_module("arviz"), name)

    def withdraw(self) -> None:
        if sys.modules.get("arviz") is self:
            del sys.modules["arviz"]


@contextlib.contextmanager
def arviz_on_demand() -> Iterator[None]:
    """Lets a package be imported without the second that ArviZ's statistics and plots take.

    That would be half the wait for a first draw. PyMC 5 has imported ArviZ already.
    """
    stand_in = _ArviZOnDemand("arviz")
    sys.modules.setdefault("arviz", stand_in)
    try:
        yield
    finally:
        stand_in.withdraw()


def model_dataset(arrays: dict[str, Any], model: Any, sampler: Any = None) -> Any:
    """A group of `pm.sample`'s result, with the model's coordinates if there is one.

    Given the module of a `sampler`, the arrays are its draws, and start with chain and draw.
    """
    import pymc as pm
    from pymc.backends import arviz as backend

    coords, dims = ({}, {}) if model is None else backend.coords_and_dims_for_inferencedata(model)
    library, leading = "inference_library", "sample_dims"
    if not IS_PYTENSOR_3:
        library, leading = "library", "default_dims"
    options: dict[str, Any] = {library: sampler or pm} | ({} if sampler else {leading: []})
    convert = (
        backend.dict_to_dataset_drop_incompatible_coords if sampler else backend.dict_to_dataset
    )
    return convert(arrays, dims=dims, coords=coords, **options)
