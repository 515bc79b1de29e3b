"""Assumed-density filtering: a Gaussian state, updated by the exact density of each series in turn.

`filter` has the class. `signals` reduces a density to the few combinations of states that it reads,
and `sites` lays those out for `kernels.recursion`. `engine` runs it, and has `predictions`,
`clouds` and `smoother` for the results.
"""

from pymc_nlfilter.filters.assumed_density.filter import AssumedDensity

__all__ = ["AssumedDensity"]
