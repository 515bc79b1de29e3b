"""Dynare's prior families, from a mean and a standard deviation to a density.

The gamma, both inverse gammas and the Weibull are one family, the generalised gamma: the law of
`G ** (1 / power)` for a gamma variable G, with power 1, -2, -1 and any positive value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.optimize
import scipy.special

from pymc_nlfilter.dsge.specification import Prior


class ImpossiblePrior(Exception):
    """No member of the family has the stated moments."""


@dataclass(frozen=True)
class Density:
    """One of SciPy's "norm", "uniform", "beta" and "gengamma", by its own parameters."""

    family: str
    shapes: tuple[float, ...]
    loc: float
    scale: float

    def frozen(self) -> Any:
        # Imported here, and not used below, because that takes a third of a second.
        from scipy import stats

        return getattr(stats, self.family)(*self.shapes, loc=self.loc, scale=self.scale)

    @property
    def support(self) -> tuple[float, float]:
        if self.family == "norm":
            return -math.inf, math.inf
        return self.loc, math.inf if self.family == "gengamma" else self.loc + self.scale

    def _tail(self, value: float, is_upper: bool) -> float:
        """The probability below a value, or above it."""
        z = (np.clip(value, *self.support) - self.loc) / self.scale
        if self.family == "norm":
            return float(scipy.special.ndtr(-z if is_upper else z))
        if self.family == "gengamma":
            shape, power = self.shapes
            tail = scipy.special.gammaincc if is_upper == (power > 0) else scipy.special.gammainc
            with np.errstate(divide="ignore", over="ignore"):
                return float(tail(shape, z**power))
        tail = scipy.special.betaincc if is_upper else scipy.special.betainc
        return float(tail(*self.shapes or (1, 1), min(z, 1)))

    def quantile(self, tail: Any, is_upper: bool, functions: Any = scipy.special) -> Any:
        """The inverse of `_tail`. For a tensor, `functions` is `pytensor.tensor`."""
        if self.family == "uniform":
            z = 1 - tail if is_upper else tail
        elif self.family == "norm":
            z = math.sqrt(2) * functions.erfcinv(2 * tail) * (1 if is_upper else -1)
        elif self.family == "beta":
            a, b = map(np.float64, self.shapes)
            z = (
                1 - functions.betaincinv(b, a, tail)
                if is_upper
                else functions.betaincinv(a, b, tail)
            )
        else:
            shape, power = map(np.float64, self.shapes)
            inverse = functions.gammainccinv if is_upper == (power > 0) else functions.gammaincinv
            z = inverse(shape, tail) ** (1 / power)
        return self.loc + self.scale * z

    def between(self, lower: float, upper: float, share: Any) -> Any:
        """The quantile of the part between the bounds, at a probability or a tensor of them."""
        # The nearer tail keeps more digits.
        is_upper = self._tail(lower, False) > 0.5
        first, last = self._tail(lower, is_upper), self._tail(upper, is_upper)
        functions = scipy.special if isinstance(share, float) else pt
        return self.quantile(first + share * (last - first), is_upper, functions)

    def logp(self, value: Any) -> Any:
        """The log density of a tensor that lies inside the support."""
        z = (value - self.loc) / self.scale
        log_scale = math.log(self.scale)
        if self.family == "uniform":
            return pt.full_like(z, -log_scale)
        if self.family == "norm":
            return -0.5 * z**2 - (0.5 * math.log(2 * math.pi) + log_scale)
        a, b = self.shapes
        if self.family == "beta":
            norm = scipy.special.betaln(a, b) + log_scale
            return (a - 1) * pt.log(z) + (b - 1) * pt.log1p(-z) - norm
        return (a * b - 1) * pt.log(z) - z**b - (math.lgamma(a) + log_scale - math.log(abs(b)))


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """The positive root of a monotone function, sought between e^low and e^high."""
    if not function(math.exp(low)) * function(math.exp(high)) < 0:
        raise ImpossiblePrior("its standard deviation is too far from its mean in size")
    return math.exp(scipy.optimize.brentq(lambda x: function(math.exp(x)), low, high, xtol=1e-15))


def _gamma(mean: float, sd: float) -> tuple[float, float, float]:
    return (mean / sd) ** 2, 1.0, sd**2 / mean


def _inverse_gamma_2(mean: float, sd: float) -> tuple[float, float, float]:
    shape = 2 + (mean / sd) ** 2
    return shape, -1.0, mean * (shape - 1)


def _inverse_gamma_1(mean: float, sd: float) -> tuple[float, float, float]:
    """The square is inverse gamma with shape 1 + excess. An infinite sd leaves no excess."""

    def mismatch(excess: float) -> float:
        ratio = scipy.special.poch(excess + 0.5, 0.5)
        return math.log(ratio**2 / excess) - math.log1p((sd / mean) ** 2)

    excess = 0.0 if math.isinf(sd) else _root(mismatch, -200, 20)
    return 1 + excess, -2.0, mean * float(scipy.special.poch(excess + 0.5, 0.5))


def _weibull(mean: float, sd: float) -> tuple[float, float, float]:
    def mismatch(inverse: float) -> float:
        spread = math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse)
        return spread - math.log1p((sd / mean) ** 2)

    inverse = _root(mismatch, -12, 4)
    return 1.0, 1 / inverse, mean / math.gamma(1 + inverse)


_ON_A_HALF_LINE = {
    "gamma": _gamma,
    "inv_gamma1": _inverse_gamma_1,
    "inv_gamma2": _inverse_gamma_2,
    "weibull": _weibull,
}


def _beta(mean: float, sd: float, lower: float, upper: float) -> Density:
    if not -math.inf < lower < mean < upper < math.inf:
        raise ImpossiblePrior(
            f"its mean must lie between finite ends, here {lower:g} and {upper:g}"
        )
    widest = math.sqrt((mean - lower) * (upper - mean))
    if not sd < widest:
        raise ImpossiblePrior(f"with that mean, its standard deviation must be below {widest:g}")
    total, share = (widest / sd) ** 2 - 1, (mean - lower) / (upper - lower)
    return Density("beta", (total * share, total * (1 - share)), lower, upper - lower)


def density_of(prior: Prior) -> Density:
    """The density with the prior's moments. Raises `ImpossiblePrior`."""
    family, mean, sd = prior.family, prior.mean, prior.sd
    if family == "uniform" and not math.isnan(prior.lower) and not math.isnan(prior.upper):
        if not 0 < prior.upper - prior.lower < math.inf:
            raise ImpossiblePrior("its ends must be finite and in ascending order")
        return Density("uniform", (), prior.lower, prior.upper - prior.lower)
    if not (math.isfinite(mean) and sd > 0):
        raise ImpossiblePrior("it needs a mean and a positive standard deviation")
    if math.isinf(sd) and not family.startswith("inv_gamma"):
        raise ImpossiblePrior("only an inverse gamma can have an infinite standard deviation")
    if family == "normal":
        return Density("norm", (), mean, sd)
    if family == "uniform":
        return Density("uniform", (), mean - math.sqrt(3) * sd, math.sqrt(12) * sd)
    lower = 0.0 if math.isnan(prior.lower) else prior.lower
    if family == "beta":
        return _beta(mean, sd, lower, 1.0 if math.isnan(prior.upper) else prior.upper)
    if not -math.inf < lower < mean:
        raise ImpossiblePrior(f"its mean must be above the finite start of its support, {lower:g}")
    shape, power, scale = _ON_A_HALF_LINE[family](mean - lower, sd)
    return Density("gengamma", (shape, power), lower, scale)
