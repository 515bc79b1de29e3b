"""The warning for a start whose variance dwarfs the noise, so that covariances lose digits."""

from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ApproximationWarning, warn
from pymc_nlfilter.filters.gaussian.linear.blocks import linear_form
from pymc_nlfilter.statespace.data.observations import Data
from pymc_nlfilter.statespace.diffuse import DiffuseStart
from pymc_nlfilter.statespace.stationary import StationaryStart
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import Exprs, substitute

# Results keep about 16 digits less those of the ratio.
LARGEST_RATIO = 1e10


def warn_if_vague(model: TracedModel, data: Data, parameters: Any = ()) -> None:
    """Without `parameters`, the data's own changes stand in for noise that depends on them."""
    is_scalar = len(model.states) == len(model.observed) == 1
    is_given = not (model.offers(StationaryStart) or model.offers(DiffuseStart))
    if is_scalar or not is_given or model.why_not_linear_gaussian:
        return
    form = linear_form(model)
    known = dict(zip([*model.row.symbols, *model.parameters], [*data.rows[-1], *parameters]))

    def at_known(array: Exprs) -> Floats:
        values = [
            item.value if item.is_constant else np.nan for item in substitute(array, known).flat
        ]
        return np.reshape(values, array.shape)

    with np.errstate(all="ignore"):
        design, variances = at_known(form.design), at_known(np.diagonal(model.initial_cov))
        start = np.nansum(variances[:, None] * design**2, axis=0)
        shocks = ((at_known(form.loadings) @ design) ** 2).sum(axis=0)
        noise = at_known(np.diagonal(form.noise)) + shocks
        noise = np.where(noise > 0, noise, [_roughness(series) for series in data.y.values.T])
        ratio = np.max(start / noise, initial=0, where=(noise > 0) & np.isfinite(start))
    if ratio > LARGEST_RATIO:
        warn(
            f"The variance of initial= is {ratio:.0e} times that of the noise, which costs the "
            f"results about {min(np.log10(ratio), 16):.0f} of their 16 digits. For no prior at "
            'all, give a LinearQuadratic or DSGE model initial="diffuse", which is exact. '
            "Otherwise use a smaller variance.",
            ApproximationWarning,
        )


def _roughness(series: Floats) -> float:
    changes = np.diff(series[~np.isnan(series)])
    return float(changes.var()) if len(changes) else 0.0
