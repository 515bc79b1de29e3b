"""The exact filter for one state, on a grid of its own in each period.

`filter` has the settings, and `engine` turns a model into functions for `kernels.recursion`. That
runs `kernels.forward`, then `kernels.backward` for the gradient and a check, until the check holds.
A grid is `kernels.even` where the model is smooth, and otherwise `kernels.uneven`. Masses pass from
one to the next by `kernels.bands` or, for any transition, by `kernels.pairs`.
"""

from pymc_nlfilter.filters.quadrature.filter import Quadrature

__all__ = ["Quadrature"]
