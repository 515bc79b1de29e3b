"""The quadratic Kalman filter: a Kalman filter on the states and their products.

`filter` has the class and its engine. `blocks` finds which states are multiplied, and `system`
writes the model's arrays for that augmented state. `kernels.recursion` runs the filter on them, and
`passes` reads a run and smooths it.
"""

from pymc_nlfilter.filters.qkf.filter import QKF

__all__ = ["QKF"]
