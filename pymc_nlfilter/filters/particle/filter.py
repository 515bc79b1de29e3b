"""`Particle`: the particle filter, which referees the others."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from pymc_nlfilter.errors import require_count
from pymc_nlfilter.filters.base import Filter
from pymc_nlfilter.filters.densities import density_refusal
from pymc_nlfilter.filters.engine import Engine
from pymc_nlfilter.filters.particle.engine import ParticleEngine, size_refusal
from pymc_nlfilter.filters.particle.guide import GAUSSIAN_FAMILIES
from pymc_nlfilter.filters.particle.run import Programs
from pymc_nlfilter.filters.particle.schemes import Marginalised, Sampled
from pymc_nlfilter.statespace.conditionally_linear import DrivenSystem
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import depends_on


@dataclass(frozen=True)
class Particle(Filter):
    """A particle filter with systematic resampling, for any model with an observation density.

    Over seeds its estimate of the likelihood is unbiased, so the log is too low by about half its
    variance. It jumps with the parameters and has no gradient: it is for checking another
    filter's fit, as in `nlf.correct`, and not for sampling. The linear states of a
    `ConditionallyLinear` are integrated out, by a Kalman filter in each particle.

    `smooth` samples paths backwards, and adds `ess`: the effective number of particles behind the
    period that has fewest. Without a transition density, as in a DSGE model, paths can only follow
    their ancestors, and a warning says when too few are left.

    Args:
        particles: Their number, 10,000 by default.
        random_seed: A whole number, 0 by default. Another seed needs no compilation.
        proposal: "bootstrap" draws shocks from their own distribution. "guided" steers them
            towards the observation, which precise measurements need. "auto", the default, guides
            where the observation is normal with a mean that depends on the state. For a
            `ConditionallyLinear` all three are the same.

    Examples:
        >>> ssm = nlf.models.ucsv(sigma_cycle=0.45, sigma_trend=0.35)
        >>> nlf.Particle(particles=1000, random_seed=1).loglik(ssm, [2.3, 2.7, 0.3]).eval().shape
        (3,)
    """

    particles: int = 10_000
    _: KW_ONLY
    random_seed: int = 0
    proposal: Literal["auto", "bootstrap", "guided"] = "auto"

    def __post_init__(self) -> None:
        require_count("particles", self.particles)
        require_count("random_seed", self.random_seed, 0)
        if self.proposal not in ("auto", "bootstrap", "guided"):
            raise ValueError(
                f'proposal must be "auto", "bootstrap" or "guided", not {self.proposal!r}.'
            )

    def _refusal(self, model: TracedModel) -> str | None:
        if model.offers(DrivenSystem):
            return size_refusal(self.particles, 2 * (Marginalised.width(model) + 3))
        return (
            density_refusal(model, needs_gaussian_shocks=False)
            or (_guide_refusal(model) if self.proposal == "guided" else None)
            or size_refusal(self.particles, 2 * (len(model.states) + 3))
        )

    def _build(self, model: TracedModel) -> Engine:
        programs = model.once((Programs, self.proposal), self._programs)
        return ParticleEngine(programs, self.particles, self.random_seed)

    def _programs(self, model: TracedModel) -> Programs:
        is_linear = model.offers(DrivenSystem)
        return Programs(Marginalised(model) if is_linear else Sampled(model, self._guides(model)))

    def _guides(self, model: TracedModel) -> bool:
        if self.proposal != "auto":
            return self.proposal == "guided"
        return (
            model.observation.family in GAUSSIAN_FAMILIES
            and depends_on(model.observation.mean, model.x)
            and not _guide_refusal(model)
        )


def _guide_refusal(model: TracedModel) -> str | None:
    if model.observation.mean is None:
        reason = f"the mean and variance of a {model.observation.family} observation are not known"
    elif model.shock_dist is not None and model.shock_dist.support.is_discrete:
        reason = "discrete shocks cannot be steered"
    else:
        return None
    return f'{reason}, so it needs proposal="bootstrap"'
