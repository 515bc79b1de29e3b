"""A `CompiledFunction` as a PyTensor Op, with Ops for its first and second derivatives.

The forward Op returns the terms and a workspace, from which the gradient Op runs the adjoint. So
value and gradient cost one pass each way, whatever the number of parameters.
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply

from pymc_nlfilter._compat import DifferentiableOp
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.errors import UnsupportedModelError
from pymc_nlfilter.ops import backends


class _CompiledOp(DifferentiableOp):
    """It holds a description of its function, not machine code, so it pickles and links again."""

    __props__ = ("digest",)
    # For each output, the input whose length it has.
    as_long_as: tuple[int | None, ...]

    def __init__(self, subject: str) -> None:
        self.subject, self.digest = subject, self.function.digest

    @property
    def function(self) -> CompiledFunction:
        raise NotImplementedError

    def require_gradient(self) -> None:
        # PyMC would take `grad_not_implemented` as a cue to sample without a gradient.
        if not self.function.has_gradient:
            raise UnsupportedModelError(
                f"{self.subject} has no gradient, and its noisy likelihood is not for sampling or "
                "optimising. Fit the model with another filter, then check that fit with "
                "nlf.correct(idata, nlf.Particle())."
            )

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.subject}}}"

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        lengths = [None if i is None else tensors[i].type.shape[0] for i in self.as_long_as]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=(n,)) for n in lengths])

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        # Folding would put the whole workspace into the graph.
        return False


class ValueOp(_CompiledOp):
    """(parameters, rows) -> (terms, workspace). A subclass supplies `function`."""

    as_long_as = (1, None)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = self.function.value(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        self.require_gradient()
        gradient = GradientOp(self)(*inputs, outputs[1], cotangents[0])
        return [gradient, DisconnectedType()()]


class _DerivativeOp(_CompiledOp):
    def __init__(self, origin: ValueOp) -> None:
        self.origin = origin
        super().__init__(origin.subject)

    @property
    def function(self) -> CompiledFunction:
        return self.origin.function


class GradientOp(_DerivativeOp):
    """(parameters, rows, workspace, terms_bar) -> parameters_bar."""

    as_long_as = (0,)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.function.gradient(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False], [False], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        parameters, rows, _, terms_bar = inputs
        changes = CurvatureOp(self.origin)(parameters, rows, terms_bar, cotangents[0])
        return [changes[0], DisconnectedType()(), DisconnectedType()(), changes[1]]


class CurvatureOp(_DerivativeOp):
    """(parameters, rows, terms_bar, direction) -> how the gradient and the terms change."""

    as_long_as = (0, 2)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = self.function.curvature(*inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        reason = f"{self.subject} has two derivatives, not three."
        return [grad_not_implemented(self, i, value, reason) for i, value in enumerate(inputs)]


backends.register()
