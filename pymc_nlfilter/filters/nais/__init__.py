from pymc_nlfilter.filters.nais.filter import NAIS

__all__ = ["NAIS"]
