"""The orthonormal cosine transform as an Op. As a matrix it would cost a path's length squared."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.fft
from pytensor.graph.basic import Apply

from pymc_nlfilter._compat import DifferentiableOp
from pymc_nlfilter.array_types import Floats


def rotate(values: Floats, to_waves: bool) -> Floats:
    transform = scipy.fft.dct if to_waves else scipy.fft.idct
    return np.ascontiguousarray(transform(values, norm="ortho", axis=0))


class CosineOp(DifferentiableOp):
    """Each column's weights on cosines, the slowest first; or the columns from those weights."""

    __props__ = ("to_waves",)
    gufunc_signature = "(t,m)->(t,m)"

    def __init__(self, to_waves: bool) -> None:
        self.to_waves = to_waves

    def make_node(self, values: Any) -> Apply:
        values = pt.as_tensor(values).astype("float64")
        return Apply(self, [values], [values.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = rotate(inputs[0], self.to_waves)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [CosineOp(not self.to_waves)(cotangents[0])]
