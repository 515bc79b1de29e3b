"""The Gaussian filter on Taylor series of any order: a rule for the recursion in `gaussian`.

`filter` has the class. `series` expands a function, and `expectations` takes the series' Gaussian
moments. Both record their arithmetic in `products`, which is compiled or run by `kernels.rule`.
"""

from pymc_nlfilter.filters.taylor.filter import Taylor

__all__ = ["Taylor"]
