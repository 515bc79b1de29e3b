"""`CDKF` and `UKF`: filters that evaluate the model at points around the mean."""

import abc
import math
import numbers
from dataclasses import KW_ONLY, dataclass

import numpy as np

from pymc_nlfilter.compiler.program import Function
from pymc_nlfilter.filters.gaussian.features import factor_out
from pymc_nlfilter.filters.gaussian.filter import GaussianFilter
from pymc_nlfilter.filters.gaussian.kernels import features, sigma_points
from pymc_nlfilter.filters.gaussian.rules import Rule, Transform
from pymc_nlfilter.statespace.traced import TracedModel


def _require_number(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")


class _SigmaPointFilter(GaussianFilter):
    @abc.abstractmethod
    def _weights(self, dimension: int) -> tuple[float, float, float]:
        """The spread, and the weights of the second differences and of the mean's shift."""

    @property
    def _needs_leading_states(self) -> bool:
        return True

    def _rule(self, transform: Transform) -> Rule:
        spread, second, shift = self._weights(transform.dimension)
        # By Cauchy and Schwarz, the residual is a covariance unless the shift outweighs the rest.
        may_be_indefinite = 4 * spread**4 * second + shift * len(transform.variables) < 0
        weights = np.array(sigma_points.SigmaWeights(spread, second, shift, may_be_indefinite))
        parts, (q, m, n_means) = factor_out(transform), transform.shape
        counts = len(parts.general) if parts.blocks else 0, len(parts.shocked)
        slots = [
            *(parts.mixing, np.ravel(parts.blocks).astype(int)),
            *(parts.shocked_mixing, np.array(parts.ends, dtype=int)),
            *features.matrices(q, n_means, *counts),
            *(weights, *sigma_points.matrices(q, m, n_means)),
        ]
        outputs = filter(None, [parts.general, parts.shocked])
        functions = [Function(transform.variables, items) for items in outputs]
        return Rule(sigma_points.forward, sigma_points.adjoint, functions, slots, may_be_indefinite)


@dataclass(frozen=True)
class CDKF(_SigmaPointFilter):
    """The central-difference Kalman filter (Norgaard et al., 2000; Andreasen, 2010).

    It gives a Gaussian quasi-likelihood for any smooth model, with shocks that enter in any way.
    Its points lie along the columns of the lower Cholesky factor of the state's covariance, so on
    a nonlinear model the result depends on the order of the states.

    Args:
        h: The points' distance from the mean in standard deviations, at least 1. The default is
            the square root of 3, which matches the kurtosis of a Gaussian.

    Examples:
        >>> ssm = nlf.StateSpace(
        ...     lambda x, w: pt.sin(x) + 0.3 * w,
        ...     lambda x: pm.Normal.dist(pt.exp(x[0]), 0.2),
        ...     pm.Normal.dist(0, 1),
        ... )
        >>> nlf.CDKF().filter(ssm, [1.2, 0.7, 0.9])["loglik"].shape
        (3,)
    """

    h: float = math.sqrt(3)

    def __post_init__(self) -> None:
        _require_number("h", self.h)
        if self.h < 1:
            raise ValueError(f"h must be at least 1, because h**2 is a kurtosis, not {self.h}.")

    def _weights(self, dimension: int) -> tuple[float, float, float]:
        return self.h, (self.h**2 - 1) / (4 * self.h**4), 0.0


@dataclass(frozen=True)
class UKF(_SigmaPointFilter):
    """The unscented Kalman filter, with scaled sigma points.

    It gives a Gaussian quasi-likelihood for any smooth model. Its points lie
    `alpha * sqrt(n + kappa)` standard deviations along the columns of the lower Cholesky factor,
    where n counts the states and, in the transition, the shocks that are not additive.

    Args:
        alpha: The positive scale of the points' spread, 1 by default.
        beta: Extra weight of the central point in covariances. The default, 2, suits a Gaussian.
        kappa: An addition to n, 0 by default. If `beta + alpha**2 * kappa / n` is negative,
            a covariance can turn indefinite, which gives -inf.

    Examples:
        >>> ssm = nlf.StateSpace(
        ...     lambda x, w: pt.sin(x) + 0.3 * w,
        ...     lambda x: pm.Normal.dist(pt.exp(x[0]), 0.2),
        ...     pm.Normal.dist(0, 1),
        ... )
        >>> nlf.UKF(kappa=2).filter(ssm, [1.2, 0.7, 0.9])["loglik"].shape
        (3,)
    """

    alpha: float = 1.0
    _: KW_ONLY
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        for name in ("alpha", "beta", "kappa"):
            _require_number(name, getattr(self, name))
        if self.alpha <= 0:
            raise ValueError(f"alpha must be positive, not {self.alpha}.")

    def _refusal(self, model: TracedModel) -> str | None:
        if (n := model.n_essential or len(model.states)) + self.kappa <= 0:
            return f"with {n} states it needs kappa above {-n}"
        return super()._refusal(model)

    def _weights(self, dimension: int) -> tuple[float, float, float]:
        spread = self.alpha * math.sqrt(dimension + self.kappa)
        return spread, 1 / (4 * spread**2), self.beta - self.alpha**2
