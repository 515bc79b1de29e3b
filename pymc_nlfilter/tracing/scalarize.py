"""From PyTensor graphs to arrays of scalar expressions.

The walk goes down to the PyMC model's own variables, which keeps structural zeros visible and the
PyTensor graph around a filter small. An operation on parameters alone that has no scalar form,
would be large in it, or has an input whose shape may change, stays in PyTensor, and its result
becomes a parameter.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.rewriting.shape import ShapeFeature
from pytensor.tensor.shape import Shape, Shape_i

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.tracing import operations
from pymc_nlfilter.tracing.dims import has_dims, is_computed, without_dims
from pymc_nlfilter.tracing.expression import (
    PARAMETER,
    Exprs,
    as_exprs,
    depends_on,
    symbols,
)
from pymc_nlfilter.tracing.scalars import UnsupportedOperation

# Stands for the value of a random draw, of which a density may still use the shape.
_RANDOM = symbols("random", 1)[0]
_IN_PYTENSOR = object()
# Matrix algebra on parameters that has more elements than this is left to PyTensor.
_LARGEST_UNROLLED = 128
_MATRIX_ALGEBRA = ("Dot", "Solve", "Cholesky", "MatrixInverse", "Det")
_THIN_WRAPPERS = ("AllocDiag", "KroneckerProduct", "Einsum", "LogAddExp", "LogSumExp")


def _is_real(variable: Variable) -> bool:
    """Whether it is an array of real numbers, or one of them."""
    is_dense = type(variable.type).__name__ in ("TensorType", "ScalarType", "XTensorType")
    return is_dense and not variable.type.dtype.startswith("complex")


def _is_foldable(variable: Variable) -> bool:
    return _is_real(variable) or type(variable.type).__name__ == "SliceType"


def as_tensor(value: Any) -> Variable:
    """A tensor from numbers, arrays, tensors or nested lists of them, in double precision."""
    if isinstance(value, list | tuple) and len(value):
        return pt.stack([as_tensor(item) for item in value])
    if isinstance(value, Variable):
        return pt.as_tensor_variable(without_dims(value))
    return pt.constant(np.asarray(value, dtype=float))


def is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)


def _inferred_shape(variable: Variable) -> Variable:
    shape = variable.values.shape if has_dims(variable) else variable.shape
    if any(map(has_dims, ancestors([shape]))):
        shape = rewrite_graph(shape, include=("lower_xtensor",), clone=True)
    graph = pytensor.graph.FunctionGraph(outputs=[shape], features=[ShapeFeature()])
    return rewrite_graph(graph, include=("ShapeOpt", "canonicalize")).outputs[0]


def _shapes_behind(variable: Variable) -> list[Variable] | None:
    """The shapes that it is computed from; None if it depends on any variable's value too."""
    shapes = [v for v in ancestors([variable]) if v.owner and type(v.owner.op) in (Shape, Shape_i)]
    reached = list(ancestors([variable], blockers=shapes))
    if all(is_computed(v) or isinstance(v, Constant) for v in reached):
        return [v for v in reached if v in shapes]
    return None


def _is_size(variable: Variable) -> bool:
    return "int" in getattr(variable.type, "dtype", "") and bool(_shapes_behind(variable))


def _has_fixed_shape(variable: Variable) -> bool:
    """Whether its shape follows from those of the model's variables, whatever their values."""
    if not is_computed(variable) or None not in getattr(variable.type, "shape", ()):
        return True
    draws = {v: v.type() for v in ancestors([variable]) if is_random(v) and _is_real(v)}
    shapes = _shapes_behind(_inferred_shape(clone_replace(variable, draws)))
    measured = ancestors([shape.owner.inputs[0] for shape in shapes or ()])
    return shapes is not None and all(
        isinstance(v.owner.op, TypeCastingOp) for v in measured if v.owner
    )


def shape_of(variable: Variable) -> tuple[int, ...]:
    """The shape of a variable, without computing its value where that can be avoided."""
    if None not in variable.type.shape:
        return tuple(variable.type.shape)
    shape = _inferred_shape(variable)
    try:
        return tuple(map(int, shape.eval(mode="FAST_COMPILE")))
    except pytensor.graph.utils.MissingInputError:
        raise ModelError(
            f"The shape of {variable} is unknown. Declare it, as in pt.vector(shape=(3,))."
        ) from None


class Scalarizer:
    """Translates the graphs of one model, and collects the parameters that they use.

    The symbols `parameters` stand for the elements, in order, of the PyTensor variables `leaves`.
    """

    def __init__(self, bound: Mapping[Variable, Exprs]) -> None:
        self._values: dict[Variable, Any] = dict(bound)
        self._varying = set(bound)
        self.leaves: dict[Variable, Exprs] = {}

    @property
    def parameters(self) -> Exprs:
        return symbols("parameter", sum(leaf.size for leaf in self.leaves.values()), PARAMETER)

    def bind(self, variable: Variable, value: Exprs) -> None:
        """Let `variable` stand for the expressions in `value`."""
        self._values[variable] = value
        self._varying.add(variable)

    def __call__(self, graph: Any, what: str = "the model") -> Exprs:
        """The elements of a tensor, an array or a number. Errors speak of `what`."""
        variable = as_tensor(graph)
        try:
            result = self._evaluate(variable)
        except UnsupportedOperation as error:
            raise ModelError(
                f"{what.capitalize()} applies {error} to the state or the data, and that operation "
                "cannot be compiled. Write it with arithmetic, special functions, indexing, "
                "matrix algebra or pt.switch."
            ) from None
        except (ValueError, IndexError) as error:
            if isinstance(error, ModelError):
                raise
            raise ModelError(f"The shapes in {what} do not fit: {error}") from None
        if depends_on(result, _RANDOM):
            raise ModelError(
                f"{what.capitalize()} draws its own random numbers. Take a transition's noise from "
                "`w`, return an observation's as its distribution, and give parameters a name in "
                "the PyMC model."
            )
        return result

    def _evaluate(self, output: Variable) -> Exprs:
        stack = [output]
        while stack:
            variable = stack[-1]
            if variable in self._values:
                stack.pop()
            elif not is_computed(variable):
                self._values[variable] = self._source(variable)
            elif type(variable.owner.op).__name__ == "TensorFromXTensor":
                self._unwrap(variable)
            elif pending := [v for v in variable.owner.inputs if v not in self._values]:
                stack.extend(reversed(pending))
            else:
                self._compute(variable)
        return self._read(output)

    def _source(self, variable: Variable) -> Any:
        if not _is_real(variable):
            is_setting = isinstance(variable, Constant) and not hasattr(variable.type, "dtype")
            return variable.data if is_setting else _IN_PYTENSOR
        if isinstance(variable, Constant):
            return as_exprs(np.asarray(variable.data, dtype=float))
        if is_random(variable) and (
            variable.name is None or not self._varying.isdisjoint(ancestors([variable]))
        ):
            return np.full(shape_of(variable), _RANDOM, dtype=object)
        return _IN_PYTENSOR

    def _read(self, variable: Variable) -> Any:
        """A variable's value. One that stays in PyTensor becomes a parameter on first reading."""
        value = self._values[variable]
        if value is _IN_PYTENSOR:
            if not _is_real(variable):
                raise UnsupportedOperation(f"an operation with {variable.type}")
            shape = shape_of(variable) if variable.type.ndim else ()
            start = sum(leaf.size for leaf in self.leaves.values())
            value = symbols("parameter", math.prod(shape), PARAMETER, start).reshape(shape)
            self._values[variable] = self.leaves[variable] = value
        return value

    def _compute(self, variable: Variable) -> None:
        node = variable.owner
        varies = not self._varying.isdisjoint(node.inputs)
        if varies:
            self._varying.update(node.outputs)
            for given in node.inputs:
                self._fix_size(given)
        if not varies and not self._is_worth_unrolling(node):
            self._leave_to_pytensor(node)
            return
        if isinstance(node.op, OpFromGraph):
            self._inline(node)
            return
        if any(hasattr(v.type, "dtype") and not _is_real(v) for v in node.outputs):
            raise UnsupportedOperation(f"{node.op}, which gives {node.outputs[0].type},")
        outputs: list[Exprs] | None
        try:
            outputs = operations.compute(node, [self._read(v) for v in node.inputs])
        except UnsupportedOperation:
            if varies:
                outputs = operations.fold(node, [self._read(v) for v in node.inputs])
                if outputs is None:
                    raise
            else:
                self._leave_to_pytensor(node)
                return
        self._values.update(zip(node.outputs, outputs))

    def _fix_size(self, variable: Variable) -> None:
        """A size that meets the state must be a number, so the shapes behind it are fixed now."""
        if self._values[variable] is not _IN_PYTENSOR or not _is_size(variable):
            return
        shapes = _shapes_behind(variable) or []
        for between in ancestors([variable], blockers=shapes):
            if self._values.get(between) is _IN_PYTENSOR:
                del self._values[between]
        for shape in shapes:
            measured = self._read(shape.owner.inputs[0])
            (self._values[shape],) = operations.compute(shape.owner, [measured])
        self._evaluate(variable)

    def _inline(self, node: Any) -> None:
        replacements = dict(zip(node.op.inner_inputs, node.inputs))
        if hasattr(node.op.fgraph, "bind"):  # A frozen graph cannot be cloned.
            inner_outputs = node.op.fgraph.bind(replacements)
        else:
            inner_outputs = graph_replace(list(node.op.inner_outputs), replacements, strict=False)
        for output, inner in zip(node.outputs, inner_outputs):
            self._values[output] = self._evaluate(inner)

    def _unwrap(self, variable: Variable) -> None:
        """Find the value of an XTensor's `values`."""
        (wrapped,) = variable.owner.inputs
        if not is_computed(wrapped):
            self._values[variable] = self._source(wrapped)
            return
        tensor = without_dims(wrapped)
        self._values[variable] = self._evaluate(tensor)
        if tensor in self._varying:
            self._varying.add(variable)

    def _is_worth_unrolling(self, node: Any) -> bool:
        """Whether to unroll an operation on parameters alone."""
        op = getattr(node.op, "core_op", node.op)
        unread = [v for v in node.inputs if self._values[v] is _IN_PYTENSOR]
        if not all(map(_is_real, [*unread, *node.outputs])) or any(map(_is_size, unread)):
            return False
        if isinstance(op, OpFromGraph):
            return type(op).__name__ in _THIN_WRAPPERS and op is node.op
        if not (operations.is_supported(op) and all(map(_has_fixed_shape, unread))):
            return False
        if operations.is_indexing(op):
            # An array of variable indices would cost its length times the table's.
            arrays = [v for v in node.inputs[1:] if _is_real(v) and v.ndim and v.dtype[0] != "f"]
            return all(map(self._is_constant, arrays))
        if not any(name in type(op).__name__ for name in _MATRIX_ALGEBRA):
            return True
        return max(math.prod(self._shape(v)) for v in node.inputs) <= _LARGEST_UNROLLED

    def _is_constant(self, variable: Variable) -> bool:
        value = self._values[variable]
        return value is not _IN_PYTENSOR and all(item.is_constant for item in value.flat)

    def _shape(self, variable: Variable) -> tuple[int, ...]:
        value = self._values[variable]
        return shape_of(variable) if value is _IN_PYTENSOR else value.shape

    def _leave_to_pytensor(self, node: Any) -> None:
        """Compute a node now if its inputs are numbers; otherwise its outputs are parameters."""
        inputs = [self._values[v] for v in node.inputs]
        arrays = [value for value in inputs if isinstance(value, np.ndarray)]
        outputs: list[Any] | None
        if depends_on(arrays, _RANDOM):
            outputs = [np.full(shape_of(v), _RANDOM, dtype=object) for v in node.outputs]
        elif any(value is _IN_PYTENSOR for value in inputs) or not all(
            map(_is_foldable, node.outputs)
        ):
            outputs = None
        else:
            outputs = operations.fold(node, inputs)
        self._values.update(zip(node.outputs, outputs or [_IN_PYTENSOR] * len(node.outputs)))
