from pymc_nlfilter.filters.quadrature.filter import Quadrature

__all__ = ["Quadrature"]
