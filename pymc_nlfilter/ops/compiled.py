"""A `CompiledFunction` as a PyTensor Op, with Ops for its first and second derivatives.

The forward Op returns the terms and a workspace, from which the gradient Op runs the adjoint. So
value and gradient cost one pass each way, whatever the number of parameters.

A workspace's length may depend on the parameters, so a batch of them has no shape. A vectorised
graph therefore uses Ops without one, and its gradient runs the forward pass again.
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.shape import Shape_i

from pymc_nlfilter._compat import DifferentiableOp
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.errors import UnsupportedModelError
from pymc_nlfilter.ops import backends


class _CompiledOp(DifferentiableOp):
    """It holds a description of its function, not machine code, so it pickles and links again."""

    __props__ = ("digest",)
    # For each output, the input whose length it has. Input 0 stands for all that has a gradient.
    as_long_as: tuple[int | None, ...]
    # Whether the rows depend on variables. A gradient is then the parameters' and theirs, flat.
    rows_vary = False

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
        if self.rows_vary and not self.function.program.rows_vary:
            raise UnsupportedModelError(
                f"{self.subject} has no gradient in y or the inputs, which depend on the model's "
                "variables here. Move those variables into the model's functions, or use another "
                "filter."
            )

    def _split(self, gradient: Any, parameters: Any, rows: Any) -> list[Any]:
        """The cotangents of the parameters and of the rows."""
        if not self.rows_vary:
            return [gradient, DisconnectedType()()]
        count = parameters.shape[0]
        return [gradient[:count], gradient[count:].reshape(rows.shape)]

    def _lengths(self, shapes: Any, unknown: Any) -> list[Any]:
        lengths = [shape[0] for shape in shapes]
        if self.rows_vary:
            is_known = all(length is not None for length in (*shapes[0], *shapes[1]))
            lengths[0] = lengths[0] + shapes[1][0] * shapes[1][1] if is_known else None
        return [unknown if i is None else lengths[i] for i in self.as_long_as]

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.subject}}}"

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        lengths = self._lengths([tensor.type.shape for tensor in tensors], None)
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=(n,)) for n in lengths])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Only some versions of PyTensor pass the graph first."""
        node, shapes = arguments[-2:]
        return [(length,) for length in self._lengths(shapes, Shape_i(0)(node.outputs[-1]))]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        # Folding would put the whole workspace into the graph.
        return False


class ValueOp(_CompiledOp):
    """(parameters, rows) -> (terms, workspace). A subclass supplies `function`."""

    as_long_as = (1, None)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = self.function.value(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False], [self.rows_vary, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        self.require_gradient()
        gradient = GradientOp(self)(*inputs, outputs[1], cotangents[0])
        return self._split(gradient, *inputs)


class _DerivedOp(_CompiledOp):
    def __init__(self, origin: ValueOp) -> None:
        self.origin, self.rows_vary = origin, origin.rows_vary
        super().__init__(origin.subject)

    @property
    def function(self) -> CompiledFunction:
        return self.origin.function


class GradientOp(_DerivedOp):
    """(parameters, rows, workspace, terms_bar) -> gradient."""

    as_long_as = (0,)
    gufunc_signature = "(p),(t,c),(w),(t)->(g)"

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.function.gradient(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [self.rows_vary], [False], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        parameters, rows, _, terms_bar = inputs
        changes = CurvatureOp(self.origin)(parameters, rows, terms_bar, cotangents[0])
        return [*self._split(changes[0], parameters, rows), DisconnectedType()(), changes[1]]


class CurvatureOp(_DerivedOp):
    """(parameters, rows, terms_bar, direction) -> how the gradient and the terms change."""

    as_long_as = (0, 2)
    gufunc_signature = "(p),(t,c),(t),(g)->(g),(t)"

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = self.function.curvature(*inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        reason = f"{self.subject} has two derivatives, not three."
        return [grad_not_implemented(self, i, value, reason) for i, value in enumerate(inputs)]


class TermsOp(_DerivedOp):
    """(parameters, rows) -> terms."""

    as_long_as = (1,)
    gufunc_signature = "(p),(t,c)->(t)"

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], _ = self.function.value(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [self.rows_vary]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        self.require_gradient()
        return self._split(FreshGradientOp(self.origin)(*inputs, cotangents[0]), *inputs)


class FreshGradientOp(_DerivedOp):
    """(parameters, rows, terms_bar) -> gradient."""

    as_long_as = (0,)
    gufunc_signature = "(p),(t,c),(t)->(g)"

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        parameters, rows, terms_bar = inputs
        _, workspace = self.function.value(parameters, rows)
        outputs[0][0] = self.function.gradient(parameters, rows, workspace, terms_bar)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [self.rows_vary], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        changes = CurvatureOp(self.origin)(*inputs, cotangents[0])
        return [*self._split(changes[0], *inputs[:2]), changes[1]]


class _Outputs(list):
    """What a vectorising rule returns for several nodes. PyTensor 2 expects the outputs of one."""

    outputs = property(list)


def _is_batch(parameters: Any, rows: Any) -> bool:
    return parameters.ndim > 1 or rows.ndim > 2


@_vectorize_node.register(ValueOp)
def _vectorize_value(op: ValueOp, node: Apply, parameters: Any, rows: Any) -> Any:
    if not _is_batch(parameters, rows):
        return op.make_node(parameters, rows)
    return _Outputs([Blockwise(TermsOp(op))(parameters, rows), pt.zeros(0)])


@_vectorize_node.register(GradientOp)
def _vectorize_gradient(op: GradientOp, node: Apply, *inputs: Any) -> Apply:
    parameters, rows, _, terms_bar = inputs
    if _is_batch(parameters, rows):
        return Blockwise(FreshGradientOp(op.origin)).make_node(parameters, rows, terms_bar)
    return (Blockwise(op) if terms_bar.ndim > 1 else op).make_node(*inputs)


backends.register()
