from pymc_nlfilter.filters.mixture.filter import MixtureGaussian

__all__ = ["MixtureGaussian"]
