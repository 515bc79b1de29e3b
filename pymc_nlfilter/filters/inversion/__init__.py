"""The inversion filter: each period's shocks are solved for from its data.

`filter` has the class, and `equations` writes what is to be solved. `kernels.recursion` goes
through the periods and `kernels.newton` solves one. `engine` turns a run into results.
"""

from pymc_nlfilter.filters.inversion.filter import Inversion

__all__ = ["Inversion"]
