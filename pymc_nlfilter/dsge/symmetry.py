"""Tensors on a tape that are symmetric in all axes but the first.

Each element of one stands in a single cell, so later operations compute it once.
"""

import numpy as np

from pymc_nlfilter.compiler.arrays import Array, combination


def folded(tensor: Array) -> Array:
    """The symmetric tensor that equals this one where the indices ascend."""
    return tensor[:, *np.sort(np.indices(tensor.shape[1:]), axis=0)] if tensor.ndim > 2 else tensor


def symmetrized(tensor: Array, weight: float = 1.0) -> Array:
    """`weight` times the mean over rotations of the axes. With three, two must be symmetric."""
    axes = list(range(1, tensor.ndim))
    rotations = (tensor.transpose(0, *axes[i:], *axes[:i]) for i in range(len(axes)))
    return combination(*((weight / len(axes), folded(rotation)) for rotation in rotations))
