"""A PyMC distribution, traced into the expressions that filters need."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.distributions import families, sampling
from pymc_nlfilter.statespace.distributions.families import Support
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.calculus import betainc
from pymc_nlfilter.tracing.expression import (
    Expr,
    Exprs,
    apply,
    as_exprs,
    elementwise,
    exp,
    log,
    select,
    sqrt,
    symbols,
    total,
)
from pymc_nlfilter.tracing.scalarize import Scalarizer, is_random, shape_of

# The family of a measurement without noise.
EXACT = "noise-free"


@dataclass(frozen=True, eq=False)
class Distribution:
    """The distribution of a vector. What is not known for its family is None.

    Densities and tails are those of each series given the ones before it that were seen.
    """

    family: str
    size: int
    parameters: tuple[Exprs, ...]
    sampler: sampling.Sampler
    support: Support
    mean: Exprs | None = None
    cov: Exprs | None = None
    log_densities: Exprs | None = None  # (size,), 0 where unseen
    tails: Exprs | None = None  # (2, size): P(Y < y) and P(Y > y)
    allows_partial_rows: bool = True
    # If the families are mixed, each one's distribution. `support` then spans them all.
    parts: tuple["Distribution", ...] = ()

    @property
    def is_normal(self) -> bool:
        """Perhaps without noise, in some series or all."""
        return self.family in ("Normal", "MvNormal", EXACT)

    @property
    def independent_parts(self) -> tuple["Distribution", ...]:
        return self.parts or (self,)

    @property
    def is_discrete(self) -> np.ndarray:
        """For each element, whether it is a count."""
        parts = self.independent_parts
        return np.repeat([part.support.is_discrete for part in parts], [p.size for p in parts])

    @property
    def log_density(self) -> Expr:
        assert self.log_densities is not None
        return total(self.log_densities)

    def draw(self, rng: np.random.Generator, values: Floats) -> Floats:
        """One draw, a row, for each column of `values`: the flattened `parameters`, evaluated."""
        count, ends = values.shape[1], np.cumsum([p.size for p in self.parameters], dtype=int)
        blocks = zip(np.split(values, ends[:-1]), self.parameters)
        arrays = [block.T.reshape(count, *parameter.shape) for block, parameter in blocks]
        return np.asarray(self.sampler(rng, (count, self.size), *arrays), dtype=float)


def is_distribution(value: Any) -> bool:
    return isinstance(value, Variable) and is_random(value) and value.name is None


def size_of(value: Variable, what: str) -> int:
    shape = shape_of(value)
    if len(shape) > 1:
        raise ModelError(f"{what.capitalize()} must be a scalar or a vector, not of shape {shape}.")
    return math.prod(shape)


def exact(value: Exprs) -> Distribution:
    """A measurement without noise."""
    size = len(value)
    cov = matrices.zeros(size, size)
    return Distribution(EXACT, size, (value,), sampling.exact_draws, Support(), value, cov)


def elliptical(
    mean: Exprs, scale: Exprs, y: Exprs, seen: Exprs, nu: Expr | None = None
) -> Distribution:
    """The multivariate normal or, given `nu`, Student's t, of which any part may be unseen."""
    size = len(mean)
    factor = matrices.cholesky(matrices.among_seen(scale, seen))
    errors = matrices.solve_triangular(factor, elementwise(select, seen, y - mean, 0))
    densities, tails = [], []
    for k, z in enumerate(errors):
        if nu is None:
            density = -0.5 * math.log(2 * math.pi) - 0.5 * (z * z)
            tails.append([0.5 * apply("erfc", sign * math.sqrt(0.5) * z) for sign in (-1, 1)])
        else:
            degrees, spread = nu + total(seen[:k]), nu + total(errors[:k] * errors[:k])
            density = apply("gammaln", (degrees + 1) / 2) - apply("gammaln", degrees / 2)
            density -= 0.5 * log(math.pi * spread) + (degrees + 1) / 2 * apply(
                "log1p", z * z / spread
            )
            half, ratio = degrees / 2, 0.5 * z / sqrt(spread + z * z)
            tails.append([betainc(half, half, 0.5 + sign * ratio) for sign in (1, -1)])
        densities.append(select(seen[k], density - log(factor[k, k]), 0))
    family = "MvNormal" if nu is None else "MvStudentT"
    sampler = sampling.direct_sampler(family, None)
    assert sampler is not None
    parameters = (mean, scale) if nu is None else (as_exprs(nu), mean, scale)
    cov = scale if nu is None else scale * families.t_variance_ratio(nu)
    rest = mean, cov, as_exprs(densities), as_exprs(tails).T
    return Distribution(family, size, parameters, sampler, Support(), *rest)


def trace_distribution(
    variable: Variable, scalarize: Scalarizer, y: Exprs, seen: Exprs, what: str
) -> Distribution:
    """Trace a distribution of `len(y)` elements, or a plain tensor, at the values `y`."""
    size = len(y)
    if not is_distribution(variable):
        return exact(scalarize(variable, what).reshape(size))
    op = variable.owner.op
    family = families.family_of(op)
    sampler = sampling.direct_sampler(family, op)
    graphs = op.dist_params(variable.owner) if sampler else None
    if sampler is None:
        graphs = sampling.GraphSampler.parameters_of(variable)
        sampler = sampling.GraphSampler(variable, graphs)
    parameters = [scalarize(graph, what) for graph in graphs or ()]
    if family in ("MvNormal", "MvStudentT"):
        *nu, mean, scale = parameters
        return elliptical(np.broadcast_to(mean, size), scale, y, seen, *(n.item() for n in nu))
    return _from_density(variable, scalarize, y, seen, what, sampler, parameters)


def _from_density(
    variable: Variable,
    scalarize: Scalarizer,
    y: Exprs,
    seen: Exprs,
    what: str,
    sampler: sampling.Sampler,
    parameters: list[Exprs],
) -> Distribution:
    """Any distribution whose density PyMC supplies."""
    size, family = len(y), families.family_of(variable.owner.op)
    mean = cov = None
    if not isinstance(sampler, sampling.GraphSampler):
        parameters = [np.broadcast_to(parameter, size) for parameter in parameters]
    if family in families.MOMENTS:
        mean, variance = as_exprs([families.MOMENTS[family](*p) for p in zip(*parameters)]).T
        cov = as_exprs(np.diag(variance))
    support = families.support_of(family, not variable.dtype.startswith("float"), parameters)
    value = pt.tensor(shape=shape_of(variable), dtype=variable.dtype)
    scalarize.bind(value, y.reshape(value.type.shape))
    densities = scalarize(
        pm.logp(variable, value, warn_rvs=False), f"the density of {what}"
    ).ravel()
    is_elementwise = len(densities) == size
    if not is_elementwise:
        densities = as_exprs([*densities, *[0] * (size - 1)])
    densities = elementwise(select, seen, densities, 0)
    tails = _tails(variable, value, scalarize, support) if is_elementwise else None
    rest = mean, cov, densities, tails, is_elementwise
    return Distribution(family, size, tuple(parameters), sampler, support, *rest)


def _tails(variable: Variable, value: Variable, scalarize: Scalarizer, support: Support) -> Any:
    """Both tails, because one less the other loses an outlier's size to rounding."""
    try:
        lower = pm.logcdf(variable, value - 1 if support.is_discrete else value, warn_rvs=False)
        upper = pm.logccdf(variable, value, warn_rvs=False)
        return elementwise(exp, np.vstack([scalarize(tail).ravel() for tail in (lower, upper)]))
    except (NotImplementedError, ModelError):
        # Only quantile residuals need a distribution function, and they are then left out.
        return None


def trace_shock_dist(shock_dist: Any, scalarize: Scalarizer, n: int) -> Distribution | None:
    """The distribution of `n` shocks, from that of one or of all; None if they are normal."""
    if shock_dist is None:
        return None
    if not is_distribution(shock_dist) or size_of(shock_dist, "shock_dist=") not in (1, n):
        raise ModelError(
            f"shock_dist= must be a PyMC distribution of one shock or of all {n}, "
            "such as pm.Laplace.dist(0, 0.5**0.5)."
        )
    if size_of(shock_dist, "shock_dist=") != n:
        shock_dist = change_dist_size(shock_dist, n)
    w, seen = symbols("w", n), as_exprs(np.ones(n))
    result = trace_distribution(shock_dist, scalarize, w, seen, "shock_dist=")
    if result.mean is not None and result.cov is not None:
        gaps = [*result.mean, *(result.cov - as_exprs(np.eye(n))).flat]
        if not all(abs(gap.value) < 1e-6 for gap in gaps if gap.is_constant):
            raise ModelError(
                "shock_dist= must have mean 0 and variance 1. Standardise it, and scale the "
                "shocks inside the transition."
            )
    return result
