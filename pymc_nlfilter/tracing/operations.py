"""PyTensor's operations on arrays of scalar expressions.

Operations are looked up by class name, because the classes move between PyTensor's versions. A rule
is exact or raises `UnsupportedOperation`; `scalars` and `indexing` hold those of their kinds.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Apply
from pytensor.tensor.blockwise import Blockwise

from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.expression import (
    ONE,
    ZERO,
    Expr,
    Exprs,
    as_exprs,
    constant,
    elementwise,
    exp,
    log,
    select,
    total,
)
from pymc_nlfilter.tracing.indexing import gather, numbers, scatter
from pymc_nlfilter.tracing.scalars import (
    UnsupportedOperation,
    cast,
    chain,
    has_scalar_form,
    is_standard,
    scalar_function,
    stored_as,
)

# For graphs that run once: no rewriting and no compiler.
PLAIN_MODE = pytensor.compile.Mode(linker="py", optimizer=None)


def _log_sum_exp(*args: Expr) -> Expr:
    top = chain("max")(*args)
    shift = select(abs(top) < math.inf, top, 0)
    return shift + log(total(exp(arg - shift) for arg in args))


def _perform(node: Apply, inputs: list[Any]) -> list[np.ndarray]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [np.asarray(cell[0]) for cell in storage]


def _along(function: Callable[[Exprs], Any], array: Exprs, axis: Any, reduces: bool) -> Exprs:
    """Apply a function of a vector over some axes, which `axis=None` makes all of them."""
    axes = list(range(array.ndim)) if axis is None else list(np.atleast_1d(axis).astype(int))
    last = list(range(-len(axes), 0))
    moved = np.moveaxis(array, axes, last)
    kept = moved.shape[: array.ndim - len(axes)]
    vectors = moved.reshape(math.prod(kept), math.prod(moved.shape[len(kept) :]))
    results = as_exprs([function(vector) for vector in vectors])
    return (
        results.reshape(kept) if reduces else np.moveaxis(results.reshape(moved.shape), last, axes)
    )


def _elementwise(node: Apply, inputs: list[Exprs]) -> Exprs:
    op = getattr(node.op, "scalar_op", node.op)
    return elementwise(scalar_function(op, node.inputs[0].dtype, node.outputs[0].dtype), *inputs)


def _reduce(node: Apply, inputs: list[Exprs]) -> Exprs:
    op, dtype = node.op, node.outputs[0].dtype
    accumulator = getattr(op, "acc_dtype", None) or dtype
    function = scalar_function(op.scalar_op, accumulator, accumulator)

    def reduced(vector: Exprs) -> Expr:
        if not len(vector):
            return cast("float64", dtype, constant(op.scalar_op.identity))
        is_binary = type(op.scalar_op).__name__ == "XOR"
        result = functools.reduce(function, vector) if is_binary else function(*vector)
        return cast(accumulator, dtype, result)

    return _along(reduced, inputs[0], op.axis, reduces=True)


def _cumulate(node: Apply, inputs: list[Exprs]) -> Exprs:
    dtype = node.outputs[0].dtype
    if np.cumsum(np.ones(1, dtype)).dtype != dtype:
        # PyTensor's back ends disagree on whether the result keeps this type.
        raise UnsupportedOperation(f"CumOp on {dtype}, rather than on int64 or float64,")
    accumulate: Any = np.cumsum if node.op.mode == "add" else np.cumprod
    return _stored(node, accumulate(inputs[0], axis=node.op.axis))


def _stored(node: Apply, result: Any) -> Exprs:
    return elementwise(functools.partial(stored_as, node.outputs[0].dtype), result)


def _if_else(op: Any, test: Exprs, then: Exprs, otherwise: Exprs) -> Exprs:
    if then.shape != otherwise.shape:
        raise UnsupportedOperation("IfElse with branches of different shapes")
    return elementwise(select, test, then, otherwise)


def _check(op: Any, value: Exprs, *conditions: Exprs) -> Exprs:
    """A failed check makes a density zero, and anything else undefined."""
    holds = chain("and")(ONE, *(item for condition in conditions for item in condition.flat))
    is_density = type(op).__name__ == "CheckParameterValue" and op.can_be_replaced_by_ninf
    return elementwise(select, holds, value, -math.inf if is_density else math.nan)


def _log_softmax(op: Any, array: Exprs) -> Exprs:
    return _along(lambda v: v - _log_sum_exp(*v), array, op.axis, reduces=False)


def _solve_triangular(op: Any, matrix: Exprs, right: Exprs) -> Exprs:
    if op.unit_diagonal:
        matrix = np.where(np.eye(len(matrix), dtype=bool), as_exprs(1), matrix)
    return matrices.solve_triangular(matrix, right, lower=op.lower)


def _solve_factored(lower: Exprs, right: Exprs) -> Exprs:
    return matrices.solve_triangular(lower.T, matrices.solve_triangular(lower, right), lower=False)


def _solve(op: Any, matrix: Exprs, right: Exprs) -> Exprs:
    """Of a matrix that is declared to have a form, only the part that defines it is read."""
    if op.assume_a in ("sym", "her", "pos"):
        matrix = matrices.symmetric(matrix if op.lower else matrix.T)
    if op.assume_a == "pos":
        return _solve_factored(matrices.cholesky(matrix), right)
    width = {"diagonal": 0, "tridiagonal": 1}.get(op.assume_a, len(matrix))
    distances = abs(np.subtract(*np.indices(matrix.shape)))
    return matrices.solve(np.where(distances <= width, matrix, as_exprs(0)), right)


def _same(op: Any, value: Exprs, *_: Exprs) -> Exprs:
    return value


# Rules that take the Op and its inputs.
_ARRAY: dict[str, Callable[..., Any]] = {
    "CheckAndRaise": _check,
    "Softmax": lambda op, x: elementwise(exp, _log_softmax(op, x)),
    "LogSoftmax": _log_softmax,
    "Cholesky": lambda op, x: matrices.cholesky(x) if op.lower else matrices.cholesky(x.T).T,
    "SolveTriangular": _solve_triangular,
    "CholeskySolve": lambda op, factor, b: _solve_factored(factor if op.lower else factor.T, b),
    "Solve": _solve,
    "MatrixInverse": lambda op, x: matrices.solve(x, as_exprs(np.eye(len(x)))),
    "Det": lambda op, x: matrices.determinant(x),
    "IfElse": _if_else,
    "Shape": lambda op, x: x.shape,
    "Shape_i": lambda op, x: x.shape[op.i],
    **dict.fromkeys(("SpecifyShape", "ScalarFromTensor", "TensorFromScalar"), _same),
    **dict.fromkeys(("ViewOp", "DeepCopyOp", "TypeCastingOp"), _same),
}
# Rules that take the node, whose types they heed, and a list of its inputs.
_TYPED: dict[str, Callable[[Apply, list[Any]], Any]] = {
    **dict.fromkeys(("Elemwise", "ScalarOp"), _elementwise),
    "CAReduce": _reduce,
    "CumOp": _cumulate,
    "Dot": lambda node, inputs: _stored(node, matrices.matmul(*inputs)),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), gather),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), scatter),
}
# Operations that only move elements, and which of their inputs hold them. The others are sizes.
_FIRST, _ALL = slice(1), slice(None)
_MOVES = {
    **dict.fromkeys(("DimShuffle", "Reshape", "JoinDims", "SplitDims", "Alloc"), _FIRST),
    **dict.fromkeys(("ExtractDiag", "Split", "Repeat"), _FIRST),
    **dict.fromkeys(("MakeVector", "BlockDiagonal", "Join"), _ALL),
}
# They inherit from `ViewOp`, but change the gradient.
_NOT_VIEWS = ("ZeroGrad", "DisconnectedGrad", "UndefinedGrad", "GradClip", "GradScale")


def _move(node: Apply, inputs: list[Any], data: range) -> list[Exprs]:
    """Let PyTensor move the elements' serial numbers, then look the elements up."""
    pool, arguments = [ZERO], list(inputs)
    for i, variable in enumerate(node.inputs):
        if i in data:
            arguments[i] = len(pool) + np.arange(float(inputs[i].size)).reshape(inputs[i].shape)
            pool.extend(inputs[i].flat)
        elif isinstance(inputs[i], np.ndarray):
            arguments[i] = numbers(inputs[i], variable.dtype)
            if arguments[i] is None:
                raise UnsupportedOperation(f"{type(node.op).__name__} with a variable size")
    elements = as_exprs(pool)
    return [as_exprs(elements[serials.astype(int)]) for serials in _perform(node, arguments)]


def _blockwise(node: Apply, inputs: list[Exprs]) -> list[Exprs]:
    core = node.op._create_dummy_core_node(node.inputs)
    n_batch = node.op.batch_ndim(node)
    batch = np.broadcast_shapes(*(array.shape[:n_batch] for array in inputs))
    spread = [np.broadcast_to(array, batch + array.shape[n_batch:]) for array in inputs]
    results = [compute(core, [a[(*i, ...)] for a in spread]) for i in np.ndindex(batch)]
    return [np.stack(parts).reshape(batch + parts[0].shape) for parts in zip(*results)]


def _rule_name(op: Any) -> str | None:
    if not is_standard(op) or type(op).__name__ in _NOT_VIEWS:
        return None
    names = (cls.__name__ for cls in type(op).__mro__)
    return next(
        (name for name in names if name in _ARRAY or name in _TYPED or name in _MOVES), None
    )


def is_supported(op: Any) -> bool:
    return bool(_rule_name(op)) and (not hasattr(op, "scalar_op") or has_scalar_form(op.scalar_op))


def is_indexing(op: Any) -> bool:
    return _TYPED.get(str(_rule_name(op))) in (gather, scatter)


def compute(node: Apply, inputs: list[Any]) -> list[Exprs]:
    """The outputs of a PyTensor node. Raises `UnsupportedOperation`, or an error about shapes."""
    if isinstance(node.op, Blockwise):
        return _blockwise(node, inputs)
    name = _rule_name(node.op)
    if name in _MOVES:
        # PyTensor 2 passes Join's axis as its first input.
        skipped = name == "Join" and not hasattr(node.op, "axis")
        return _move(_in_floats(node), inputs, range(skipped, len(inputs))[_MOVES[name]])
    if name is None or len(node.outputs) > 1:
        raise UnsupportedOperation(type(getattr(node.op, "scalar_op", node.op)).__name__)
    result = _TYPED[name](node, inputs) if name in _TYPED else _ARRAY[name](node.op, *inputs)
    return [as_exprs(result)]


def _in_floats(node: Apply) -> Apply:
    """The node with outputs that can hold serial numbers, as booleans and bytes cannot."""
    outputs = [output.type.clone(dtype="float64")() for output in node.outputs]
    return Apply(node.op, node.inputs, outputs)


def fold(node: Apply, inputs: list[Any]) -> list[Any] | None:
    """The outputs of any node whose inputs are all numbers; None if they are not."""
    arguments = []
    for variable, value in zip(node.inputs, inputs):
        is_array = isinstance(value, np.ndarray)
        arguments.append(numbers(value, variable.dtype) if is_array else value)
        if is_array and arguments[-1] is None:
            return None
    constants = [
        variable.type.make_constant(value) if isinstance(value, np.ndarray) else variable
        for variable, value in zip(node.inputs, arguments)
    ]
    outputs = node.clone_with_new_inputs(constants, strict=False).outputs
    values = pytensor.function([], outputs, mode=PLAIN_MODE)()
    return [value if isinstance(value, slice) else as_exprs(value) for value in values]
