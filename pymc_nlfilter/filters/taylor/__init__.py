from pymc_nlfilter.filters.taylor.filter import Taylor

__all__ = ["Taylor"]
