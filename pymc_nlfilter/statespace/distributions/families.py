"""What is known of PyMC's distributions beyond their densities: moments and supports.

Each function takes the parameters of the distribution's random variable, in their order there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_nlfilter.tracing.expression import POINT, Expr, apply, exp, select, sqrt

_RENAMED = {"NegBinomial": "NegativeBinomial", "InvGamma": "InverseGamma"}


def family_of(op: Any) -> str:
    """The name that users know a random variable's distribution by."""
    name = type(op).__name__.removesuffix("RV").lstrip("_")
    return _RENAMED.get(name, name)


def valid_if(condition: Expr, value: Expr) -> Expr:
    """NaN for invalid parameters. A condition on the state is not imposed, because a Gaussian
    filter visits states of no probability."""
    return value if condition.depends >= POINT else select(condition, value, math.nan)


def _variance(scale: Expr) -> Expr:
    return valid_if(scale >= 0, scale * scale)


def t_variance_ratio(nu: Expr) -> Expr:
    return select(nu > 2, nu / (nu - 2), math.nan)


def _log_normal(mu: Expr, sigma: Expr) -> tuple[Expr, Expr]:
    spread = _variance(sigma)
    return exp(mu + spread / 2), apply("expm1", spread) * exp(2 * mu + spread)


def _skew_t(nu: Expr, skew: Expr, mu: Expr, sigma: Expr) -> tuple[Expr, Expr]:
    ratio = exp(apply("gammaln", (nu - 1) / 2) - apply("gammaln", nu / 2))
    shift = skew / sqrt(1 + skew * skew) * sqrt(nu / math.pi) * ratio
    return mu + sigma * shift, _variance(sigma) * (t_variance_ratio(nu) - shift * shift)


def _binomial(n: Any, p: Expr) -> tuple[Expr, Expr]:
    return n * p, valid_if((p >= 0) & (p <= 1), n * p * (1 - p))


# The mean and the variance of each elementwise family.
MOMENTS: dict[str, Callable[..., tuple[Expr, Expr]]] = {
    "Normal": lambda mu, sigma: (mu, _variance(sigma)),
    "StudentT": lambda nu, mu, sigma: (mu, t_variance_ratio(nu) * _variance(sigma)),
    "Laplace": lambda mu, b: (mu, 2 * _variance(b)),
    "LogNormal": _log_normal,
    "Gamma": lambda k, scale: (k * scale, valid_if(k > 0, k * _variance(scale))),
    "Exponential": lambda scale: (scale, _variance(scale)),
    "Poisson": lambda mu: (mu, valid_if(mu >= 0, mu)),
    "NegativeBinomial": lambda n, p: (n * (1 / p - 1), valid_if(n > 0, n * (1 / p - 1) / p)),
    "Bernoulli": lambda p: _binomial(1, p),
    "Binomial": _binomial,
    "SkewT": _skew_t,
}
FAMILIES_WITH_MOMENTS = (*MOMENTS, "MvNormal", "MvStudentT")


@dataclass(frozen=True)
class Support:
    """The values that an observation can take, whatever the parameters."""

    low: float = -math.inf
    high: float = math.inf
    is_open: bool = False
    is_discrete: bool = False

    @property
    def is_limited(self) -> bool:
        return self != Support()

    def excludes(self, values: Any) -> Any:
        """For an array or a tensor. NaN is not excluded."""
        if self.is_open:
            outside = (values <= self.low) | (values >= self.high)
        else:
            outside = (values < self.low) | (values > self.high)
        return outside | (values % 1 > 0) if self.is_discrete else outside

    def __str__(self) -> str:
        words = ["a whole number" if self.is_discrete else "a number"]
        if self.low > -math.inf:
            words.append(f"{'above' if self.is_open else 'of at least'} {self.low:g}")
        if self.high < math.inf:
            words.append(f"and {'below' if self.is_open else 'at most'} {self.high:g}")
        return " ".join(words)


_POSITIVE = ("LogNormal", "Gamma", "InverseGamma", "Wald", "WeibullBeta", "Pareto")
_NOT_NEGATIVE = ("Exponential", "HalfNormal", "HalfCauchy", "HalfStudentT", "Poisson")
_COUNTS = ("NegativeBinomial", "Binomial", "BetaBinomial", "Categorical", "Multinomial")
_FRACTIONS = ("Beta", "BetaClipped", "Kumaraswamy", "LogitNormal", "Dirichlet")


def support_of(family: str, is_discrete: bool, parameters: list[np.ndarray]) -> Support:
    if family in _POSITIVE or family in _FRACTIONS:
        return Support(0, 1 if family in _FRACTIONS else math.inf, is_open=True)
    if family == "Binomial" and all(n.is_constant for n in parameters[0].flat):
        return Support(0, max(n.value for n in parameters[0].flat), is_discrete=True)
    if family in _NOT_NEGATIVE or family in _COUNTS or family == "Bernoulli":
        return Support(0, 1 if family == "Bernoulli" else math.inf, is_discrete=is_discrete)
    return Support(1 if family == "Geometric" else -math.inf, is_discrete=is_discrete)
