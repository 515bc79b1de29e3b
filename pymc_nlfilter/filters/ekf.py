"""`EKF`: the extended Kalman filter, of first or second order."""

from dataclasses import dataclass

from pymc_nlfilter.compiler.program import Function
from pymc_nlfilter.errors import require_count
from pymc_nlfilter.filters.gaussian.filter import GaussianFilter
from pymc_nlfilter.filters.gaussian.kernels import second_order
from pymc_nlfilter.filters.gaussian.rules import Rule, Transform, linearization, pad
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.calculus import jacobian
from pymc_nlfilter.tracing.matrices import symmetric

_MOST_SECOND_DERIVATIVES = 150_000


@dataclass(frozen=True)
class EKF(GaussianFilter):
    """The extended Kalman filter: a Gaussian quasi-likelihood from derivatives at the mean.

    Args:
        order: 1, the default, replaces each function by its tangent. 2 takes the exact Gaussian
            moments of its second-order Taylor polynomial. For more, use `Taylor`.

    Examples:
        >>> ssm = nlf.StateSpace(
        ...     lambda x, w: 0.9 * x + 0.3 * w,
        ...     lambda x: pm.Poisson.dist(pt.exp(1 + x[0])),
        ...     pm.Normal.dist(0, 0.7),
        ... )
        >>> nlf.EKF(order=2).filter(ssm, [2, 0, 5])["loglik"].shape
        (3,)
    """

    order: int = 1

    def __post_init__(self) -> None:
        require_count("order", self.order)
        if self.order > 2:
            raise ValueError(f"order must be 1 or 2. Use Taylor(order={self.order}) instead.")

    def _refusal(self, model: TracedModel) -> str | None:
        if (reason := super()._refusal(model)) or self.order == 1:
            return reason
        for q, _, n_means in (transform.shape for transform in self._transforms(model)):
            if (count := n_means * q * q) > _MOST_SECOND_DERIVATIVES:
                return (
                    f"{n_means} functions of {q} variables have {count:,} second derivatives, "
                    f"above the limit of {_MOST_SECOND_DERIVATIVES:,}, so it needs order=1"
                )
        return None

    def _rule(self, transform: Transform) -> Rule:
        if self.order == 1:
            return linearization(transform)
        slopes = jacobian(transform.expressions, transform.variables)
        hessians = [pad(symmetric(hessian)) for hessian in jacobian(slopes, transform.variables)]
        outputs = [pad(transform.expressions), pad(slopes[: len(transform.outputs)]), hessians]
        function = Function(transform.variables, outputs, vectorized=False)
        slots = second_order.matrices(*transform.shape)
        return Rule(second_order.forward, second_order.adjoint, [function], slots)
