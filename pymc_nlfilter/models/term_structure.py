"""Zero-coupon yields when the short rate is quadratic in Gaussian factors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.arrays import read_array, with_shape
from pymc_nlfilter.statespace.linear_quadratic import LinearQuadratic
from pymc_nlfilter.statespace.model import Names
from pymc_nlfilter.tracing.scalarize import shape_of


def quadratic_term_structure(
    maturities: Sequence[int],
    transition: Any,
    state_cov: Any,
    obs_cov: Any,
    *,
    state_intercept: Any = 0,
    risk_neutral_transition: Any = None,
    risk_neutral_intercept: Any = None,
    rate_intercept: Any = 0,
    rate_linear: Any = 0,
    rate_quadratic: Any = 1,
    periods_per_year: float = 12,
    percent: bool = True,
    initial: Any = None,
    states: Names = None,
    observed: Names = None,
) -> LinearQuadratic:
    """Yields that admit no arbitrage, given Gaussian factors `x` and a quadratic short rate.

        x[t] = state_intercept + transition @ x[t-1] + noise
        r[t] = rate_intercept + rate_linear @ x[t] + x[t] @ rate_quadratic @ x[t]

    A bond's price is the expectation of its discounted payment under the risk-neutral dynamics,
    which have their own intercept and transition. `r` is the yield of one period. All yields are
    continuously compounded annual rates. Arrays take the short forms of `LinearQuadratic`.

    Any affine map of the factors gives the same yields. This normalisation identifies them:
    `rate_linear` is 0, `rate_quadratic` is symmetric with ones on its diagonal,
    `risk_neutral_transition` is diagonal and decreasing, and `risk_neutral_intercept` is positive.
    If `rate_quadratic` has no negative eigenvalue, no yield then falls below `rate_intercept`.

    Args:
        maturities: The maturity of each series, in whole periods.
        transition: The factors' own transition, (factors, factors).
        state_cov: The covariance of their noise, (factors, factors), positive definite.
        obs_cov: The covariance of the errors in the yields, (series, series).
        state_intercept: (factors,), zero by default.
        risk_neutral_transition: (factors, factors). By default it is `transition`.
        risk_neutral_intercept: (factors,). By default it is `state_intercept`.
        rate_intercept: A scalar, zero by default.
        rate_linear: (factors,), zero by default.
        rate_quadratic: (factors, factors), the identity by default. Zero gives the affine model.
            With a negative eigenvalue a long bond's price can be infinite, and such a draw gets a
            log-likelihood of -inf.
        periods_per_year: 12 by default, for monthly data.
        percent: Whether `r` and the yields are in percent, as by default, or are fractions.
        initial: The first period's factors. By default, their stationary distribution.
        states: Names for the factors, or their count. By default `transition` gives the count.
        observed: Names for the series, to which named columns of the data are matched. By
            default the columns are in the order of `maturities`.

    Examples:
        >>> ssm = nlf.models.quadratic_term_structure(
        ...     [3, 24, 120], transition=[0.99, 0.9], state_cov=[0.005, 0.02], obs_cov=0.01,
        ...     state_intercept=[0.02, 0.05],
        ... )
        >>> yields = ssm.simulate(60, random_seed=1)["observed"].values[0]
        >>> nlf.QKF().filter(ssm, yields)["state_mean"].shape
        (60, 2)
    """
    periods = _whole_periods(maturities)
    if not periods_per_year > 0:
        raise ModelError(f"periods_per_year must be positive, not {periods_per_year!r}.")
    unit = 1 / (periods_per_year * (100 if percent else 1))
    n = (1, *shape_of(read_array("transition", transition)))[-1]

    def array(name: str, value: Any, axes: int, default: Any = None) -> Any:
        value = read_array(name, default if value is None else value)
        return with_shape(name, value, (n,) * axes)

    form = array("rate_quadratic", rate_quadratic, 2)
    one_period = _Horizon(
        level=unit * array("rate_intercept", rate_intercept, 0),
        slope=unit * array("rate_linear", rate_linear, 1),
        curvature=unit * (form + form.T) / 2,
        cov=array("state_cov", state_cov, 2),
        transition=array("risk_neutral_transition", risk_neutral_transition, 2, transition),
        intercept=array("risk_neutral_intercept", risk_neutral_intercept, 1, state_intercept),
    )
    bonds = _horizons(one_period, periods)

    def yields(part: str) -> Any:
        return pt.stack([getattr(bonds[h], part) / (unit * h) for h in periods])

    return _TermStructure(
        transition,
        state_cov,
        yields("slope"),
        obs_cov,
        quadratic=yields("curvature"),
        state_intercept=state_intercept,
        obs_intercept=yields("level"),
        initial=initial,
        states=states,
        observed=observed,
    )


class _TermStructure(LinearQuadratic):
    _undefined = (
        "The yields are undefined at these numbers. They must be finite, state_cov must be "
        "positive definite, and rate_quadratic must not be so negative that a price is "
        "infinite."
    )


class _Horizon(NamedTuple):
    """Discounting over some periods. From factors x, a payment f(x') at their end is worth

        exp(-level - slope @ x - x @ curvature @ x) E f(x'),

    where x' is normal with the mean `intercept + transition @ x` and the covariance `cov`.
    """

    level: Any
    slope: Any
    curvature: Any
    intercept: Any
    transition: Any
    cov: Any


def _chain(first: _Horizon, then: _Horizon) -> _Horizon:
    """Two horizons end to end. The later discount tilts the Gaussian at which they meet."""
    root = pt.linalg.cholesky(first.cov)
    identity = np.eye(shape_of(root)[0])
    stiffness = pt.linalg.cholesky(identity + 2 * root.T @ then.curvature @ root)
    tilted_root = pt.linalg.solve_triangular(stiffness, root.T, lower=True)
    tilted_cov = tilted_root.T @ tilted_root
    pull = then.slope + 2 * then.curvature @ first.intercept
    tilted_intercept = first.intercept - tilted_cov @ pull
    tilted_transition = (identity - 2 * tilted_cov @ then.curvature) @ first.transition
    at_intercept = first.intercept @ (then.slope + then.curvature @ first.intercept)
    convexity = pt.log(pt.diagonal(stiffness)).sum() - pull @ tilted_cov @ pull / 2
    return _Horizon(
        level=first.level + then.level + at_intercept + convexity,
        slope=first.slope + pull @ tilted_transition,
        curvature=first.curvature + first.transition.T @ then.curvature @ tilted_transition,
        intercept=then.intercept + then.transition @ tilted_intercept,
        transition=then.transition @ tilted_transition,
        cov=then.cov + then.transition @ tilted_cov @ then.transition.T,
    )


def _horizons(one_period: _Horizon, periods: Sequence[int]) -> dict[int, _Horizon]:
    """Chaining horizons that are known already reaches ten years in 8 steps instead of 119."""
    known = {1: one_period}
    for goal in sorted(periods):
        while goal not in known:
            longest = max(known)
            step = max(h for h in known if longest + h <= goal)
            known[longest + step] = _chain(known[longest], known[step])
    return known


def _whole_periods(maturities: Any) -> list[int]:
    values = np.atleast_1d(maturities)
    is_numeric = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if (
        not is_numeric
        or not (np.isfinite(values) & (values >= 1) & (values == values.round())).all()
    ):
        raise ModelError(
            "maturities must be whole numbers of periods, such as [3, 12, 120] for monthly data, "
            f"not {maturities!r}."
        )
    return [int(value) for value in values]
