"""Random draws from a PyMC distribution whose parameters differ from draw to draw."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.kernels.spectra import spectrum_of
from pymc_nlfilter.tracing.operations import PLAIN_MODE
from pymc_nlfilter.tracing.scalarize import is_random

# Takes a generator, the shape (draws, series) and parameters that have the draws as first axis.
Sampler = Callable[..., Floats]
# How many of a family's first parameters NumPy insists on having as integers.
_LEADING_COUNTS = {"BinomialRV": 1, "BetaBinomialRV": 1, "HyperGeometricRV": 3}


def normal_draws(
    rng: np.random.Generator, shape: tuple[int, ...], mean: Floats, cov: Floats
) -> Floats:
    """Draws from a covariance that may be singular, in any units."""
    scale, values, vectors = spectrum_of(cov, cov)
    if (values < -1e-8).any():
        raise ValueError("a covariance matrix is not positive semidefinite")
    noise = np.sqrt(np.where(values > 1e-13, values, 0.0)) * rng.standard_normal(shape)
    return mean + scale * np.einsum("...ij,...j->...i", vectors, noise)


def _mixing(rng: np.random.Generator, shape: tuple[int, ...], nu: Floats) -> Floats:
    return np.sqrt(nu / rng.chisquare(nu, shape))


def _multivariate_t(
    rng: Any, shape: tuple[int, ...], nu: Floats, mean: Floats, scale: Floats
) -> Floats:
    noise = normal_draws(rng, shape, np.zeros(1), scale)
    return mean + noise * _mixing(rng, (shape[0], 1), nu.reshape(-1, 1))


def _skew_t(rng: Any, shape: Any, nu: Floats, skew: Floats, mu: Floats, sigma: Floats) -> Floats:
    folded, free = rng.standard_normal((2, *shape))
    skew_normal = (skew * np.abs(folded) + free) / np.sqrt(1 + skew**2)
    return mu + sigma * skew_normal * _mixing(rng, shape, nu)


def exact_draws(rng: Any, shape: tuple[int, ...], value: Floats) -> Floats:
    return value


def _elementwise(op: Any, rng: Any, shape: tuple[int, ...], *parameters: Floats) -> Floats:
    counts = _LEADING_COUNTS.get(type(op).__name__, 0)
    parameters = (*(count.astype(int) for count in parameters[:counts]), *parameters[counts:])
    return op.rng_fn(rng, *np.broadcast_arrays(*parameters), shape)


_OURS: dict[str, Sampler] = {
    "MvNormal": normal_draws,
    "MvStudentT": _multivariate_t,
    "SkewT": _skew_t,
}


def direct_sampler(family: str, op: Any) -> Sampler | None:
    """A sampler that takes the random variable's own parameters, if there is one."""
    if isinstance(op, RandomVariable) and not any(op.ndims_params) and not op.ndim_supp:
        return functools.partial(_elementwise, op)
    return _OURS.get(family)


class GraphSampler:
    """The sampler for any other distribution: it runs PyMC's own graph, one draw at a time."""

    def __init__(self, variable: Variable, parameters: list[Variable]) -> None:
        self._inputs = [parameter.type() for parameter in parameters]
        self._output = clone_replace(variable, dict(zip(parameters, self._inputs)))

    @staticmethod
    def parameters_of(variable: Variable) -> list[Variable]:
        """The last tensors on the way to `variable` that involve no draw of its own."""

        def is_drawn(candidate: Variable) -> bool:
            named = [v for v in ancestors([candidate]) if is_random(v) and v.name]
            return any(is_random(v) and not v.name for v in ancestors([candidate], named))

        found, stack = {}, [variable]
        while stack:
            candidate = stack.pop()
            if is_drawn(candidate):
                stack.extend(candidate.owner.inputs)
            elif hasattr(candidate.type, "ndim") and not isinstance(candidate, Constant):
                found[candidate] = True
        return list(found)

    @functools.cached_property
    def _function(self) -> Any:
        return pm.compile(self._inputs, self._output, mode=PLAIN_MODE, on_unused_input="ignore")

    def __call__(self, rng: Any, shape: tuple[int, ...], *parameters: Floats) -> Floats:
        generators = [v for v in self._function.get_shared() if not hasattr(v.type, "ndim")]
        pm.pytensorf.reseed_rngs(generators, int(rng.integers(2**62)))
        typed = [np.asarray(p, dtype=v.dtype) for p, v in zip(parameters, self._inputs)]
        draws = [self._function(*(p[i, ...] for p in typed)) for i in range(shape[0])]
        return np.reshape(draws, shape)
