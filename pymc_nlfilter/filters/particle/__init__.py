from pymc_nlfilter.filters.particle.filter import Particle

__all__ = ["Particle"]
