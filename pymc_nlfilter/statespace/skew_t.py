"""The skew-t distribution of Azzalini and Capitanio (2003)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from pymc_nlfilter._compat import draw_with_rng

_ANGLES, _ANGLE_WEIGHTS = np.polynomial.legendre.leggauss(48)


def _log_t_constant(nu: Any) -> Any:
    return pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(nu * np.pi)


def _t_cdf(nu: Any, ratio: Any) -> Any:
    """P(T <= z) for `ratio` = z / sqrt(nu + z^2), in a form that is smooth at z = 0."""
    return pt.betainc(nu / 2, nu / 2, 0.5 + 0.5 * ratio)


def standard_mean(nu: Any, skew: Any) -> Any:
    """The mean at location 0 and scale 1."""
    log_ratio = pt.gammaln((nu - 1) / 2) - pt.gammaln(nu / 2)
    return skew / pt.sqrt(1 + skew**2) * pt.sqrt(nu / np.pi) * pt.exp(log_ratio)


class SkewTRV(SymbolicRandomVariable):
    name = "skew_t"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("SkewT", "\\operatorname{SkewT}")

    @classmethod
    def rv_op(
        cls, nu: Any, skew: Any, mu: Any, sigma: Any, size: Any = None, rng: Any = None
    ) -> Any:
        params = [pt.as_tensor(value) for value in (nu, skew, mu, sigma)]
        nu, skew, mu, sigma = params
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*params, ndims_params=cls.ndims_params)
        following, folded = draw_with_rng(pt.random.normal, rng, size=size)
        following, free = draw_with_rng(pt.random.normal, following, size=size)
        following, mixing = draw_with_rng(
            pt.random.gamma, following, nu / 2, scale=2 / nu, size=size
        )
        draws = mu + sigma * (skew * abs(folded) + free) / pt.sqrt((1 + skew**2) * mixing)
        inputs = [rng, size, *params]
        return cls(inputs=inputs, outputs=[following, draws])(*inputs)


class SkewT(Continuous):
    """The Azzalini-Capitanio skew-t as a PyMC distribution. `pm.SkewStudentT` is another family.

    With z = (y - mu) / sigma, its density is
    2 t(z; nu) T(skew z sqrt((nu + 1) / (nu + z^2)); nu + 1) / sigma, where t and T are Student's
    density and distribution function. Its parameters broadcast against each other.

    - `nu`: Degrees of freedom, above 0.
    - `skew`: Slant. It is negative for a long left tail, and 0 gives Student's t.
    - `mu`: Location, 0 by default. It is the mean only when `skew` is 0.
    - `sigma`: Scale, 1 by default.

    Examples:
        >>> dist = nlf.SkewT.dist(nu=8, skew=-0.6)
        >>> pm.draw(dist, draws=100, random_seed=1).shape
        (100,)
    """

    rv_type = SkewTRV
    rv_op = SkewTRV.rv_op

    @classmethod
    def dist(cls, nu: Any, skew: Any, mu: Any = 0.0, sigma: Any = 1.0, **kwargs: Any) -> Any:
        """The distribution without a name, as a model's `observation` returns it.

        Args:
            nu: Degrees of freedom, above 0. All four parameters broadcast against each other.
            skew: Slant.
            mu: Location, 0 by default.
            sigma: Scale, 1 by default.
            **kwargs: Those of any PyMC distribution, such as `shape`.

        Examples:
            >>> nlf.SkewT.dist(nu=8, skew=[-0.6, 0.6], sigma=2).type.shape
            (2,)
        """
        params = [pt.as_tensor(value).astype("float64") for value in (nu, skew, mu, sigma)]
        return super().dist(params, **kwargs)

    def support_point(rv: Any, size: Any, nu: Any, skew: Any, mu: Any, sigma: Any) -> Any:
        centre = pt.broadcast_arrays(mu, nu, skew, sigma)[0]
        return centre if rv_size_is_none(size) else pt.full(size, centre)

    def logp(value: Any, nu: Any, skew: Any, mu: Any, sigma: Any) -> Any:
        z = (value - mu) / sigma
        symmetric = _log_t_constant(nu) - pt.log(sigma) - (nu + 1) / 2 * pt.log1p(z**2 / nu)
        slant = _t_cdf(nu + 1, skew * z / pt.sqrt(nu + (1 + skew**2) * z**2))
        result = symmetric + pt.log(2 * slant)
        return check_parameters(result, nu > 0, sigma > 0, msg="nu > 0, sigma > 0")

    def logcdf(value: Any, nu: Any, skew: Any, mu: Any, sigma: Any) -> Any:
        return _log_lower_tail((value - mu) / sigma, nu, skew, sigma)

    def logccdf(value: Any, nu: Any, skew: Any, mu: Any, sigma: Any) -> Any:
        return _log_lower_tail((mu - value) / sigma, nu, -skew, sigma)


def _log_lower_tail(z: Any, nu: Any, skew: Any, sigma: Any) -> Any:
    """Student's distribution function less twice the t version of Owen's function."""
    end = pt.arctan(skew)
    secants = 1 / pt.cos(end[..., None] * (_ANGLES + 1) / 2) ** 2
    integrand = pt.exp(-nu[..., None] / 2 * pt.log1p((z**2 / nu)[..., None] * secants))
    owen = end / (2 * np.pi) * (integrand * _ANGLE_WEIGHTS).sum(axis=-1)
    result = pt.log(_t_cdf(nu, z / pt.sqrt(nu + z**2)) - owen)
    return check_parameters(result, nu > 0, sigma > 0, msg="nu > 0, sigma > 0")
