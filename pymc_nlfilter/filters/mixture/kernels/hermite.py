"""Whether a Gauss-Hermite rule resolves a function, judged from its values at the nodes alone.

The *roughness* is the size of the last two Hermite coefficients that the rule can tell. On a smooth
function, its relative error is far below the square of that.
"""

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import load, splat
from pymc_nlfilter.native.vector_math import LANES


def probes(z: Floats, nodes: int) -> Floats:
    """The last two orthonormal Hermite polynomials of a rule of so many nodes, at `z`."""
    before, last = np.zeros_like(z), np.ones_like(z)
    for k in range(nodes - 1):
        before, last = last, (z * last - np.sqrt(k) * before) / np.sqrt(k + 1)
    return np.array([before, last])


@inline
def roughness(masses: Floats, probes: Floats) -> float:
    """In the units of the masses."""
    even = odd = splat(0.0)
    for p in range(0, masses.size, LANES):
        even += load(masses, p) * load(probes, p)
        odd += load(masses, p) * load(probes, masses.size + p)
    return abs(simd.total(even)) + abs(simd.total(odd))
