"""Graphs of a model's free variables as scalar expressions, if they are small enough."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import TensorType

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.program import ArrayFunction
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.tracing.expression import (
    ONE,
    PARAMETER,
    Expr,
    Exprs,
    ancestry,
    apply,
    as_exprs,
    elementwise,
    exp,
    log,
    symbols,
    total,
)
from pymc_nlfilter.tracing.scalarize import Scalarizer

# Translating and compiling this many operations on elements takes about a second.
_MOST_WORK = 20_000
_MOST_ELEMENTS = 2_000
_FREE_OF_WORK = ("Shape", "SpecifyShape", "Reshape", "DimShuffle", "Join", "Subtensor")
_MATRIX_ALGEBRA = ("Dot", "Solve", "Cholesky", "Inverse", "Det")


class Untranslatable(Exception):
    """A graph is too large for scalar code, or holds an operation that has no scalar form."""


def slots(count: int, start: int = 0) -> Exprs:
    """Symbols for places in a memory that starts with the position."""
    return symbols("slot", count, PARAMETER, start)


class Translator(Scalarizer):
    """Translates graphs of `inputs`, whose elements, in order, are the first `slots`.

    Shared variables are taken at their present values.
    """

    def __init__(self, inputs: Sequence[Variable], shapes: Sequence[tuple[int, ...]]) -> None:
        sizes = [math.prod(shape) for shape in shapes]
        if sum(sizes) > _MOST_ELEMENTS:
            raise Untranslatable
        parts = np.split(slots(sum(sizes)), np.cumsum(sizes)[:-1])
        super().__init__({v: part.reshape(s) for v, part, s in zip(inputs, parts, shapes)})
        self._work = 0.0

    def translate(self, graphs: Sequence[Variable]) -> list[Exprs]:
        for source in ancestors(graphs, blockers=list(self._values)):
            if isinstance(source, Constant | SharedVariable) and source not in self._values:
                self._admit(source)
        try:
            results = [self(graph) for graph in graphs]
        except ModelError as error:
            raise Untranslatable from error
        if self.leaves:
            raise Untranslatable
        return _stabilised(results)

    def _admit(self, source: Any) -> None:
        if isinstance(source.type, TensorType):
            value = source.data if isinstance(source, Constant) else source.get_value()
            if np.size(value) > _MOST_ELEMENTS:
                raise Untranslatable
            if isinstance(source, SharedVariable):
                self.bind(source, as_exprs(np.asarray(value, dtype=float)))

    def _compute(self, variable: Variable) -> None:
        """Counts the work first, because unrolling a large operation would take minutes."""
        node = variable.owner
        values = [self._values[v] for v in node.inputs]
        shapes = [value.shape for value in values if isinstance(value, np.ndarray)]
        self._work += _work(type(getattr(node.op, "core_op", node.op)).__name__, shapes)
        if self._work > _MOST_WORK:
            raise Untranslatable
        super()._compute(variable)


def _work(op: str, shapes: list[tuple[int, ...]]) -> float:
    """Roughly, the scalar operations in an operation on arrays of these shapes."""
    if op.startswith(_FREE_OF_WORK):
        return 0
    if op == "Elemwise":
        return math.prod(np.broadcast_shapes(*shapes))
    sizes = sorted(map(math.prod, shapes)) or [0]
    is_algebra = any(name in op for name in _MATRIX_ALGEBRA)
    return sizes[-1] * (math.sqrt(sizes[0]) if is_algebra else 1)


def _stabilised(arrays: list[Exprs]) -> list[Exprs]:
    """PyMC's densities count on PyTensor to rewrite logarithms that would overflow or cancel."""
    new: dict[Expr, Expr] = {}
    for node in ancestry(arrays):
        args = [new[arg] for arg in node.args]
        stable = None
        if node.op in ("log", "log1p"):
            stable = _stable_log(_addends(args[0]) + [ONE] * (node.op == "log1p"))
        is_same = all(a is b for a, b in zip(args, node.args))
        new[node] = stable if stable is not None else node if is_same else apply(node.op, *args)
    return [elementwise(new.__getitem__, array) for array in arrays]


def _addends(x: Expr) -> list[Expr]:
    addends: list[Expr] = []
    waiting = [x]
    while waiting and len(addends) < _MOST_ELEMENTS:
        node = waiting.pop()
        if node.op in ("add", "sub"):
            waiting += [node.args[0], node.args[1] if node.op == "add" else -node.args[1]]
        else:
            addends.append(node)
    return addends + waiting


def _stable_log(addends: list[Expr]) -> Expr | None:
    """The logarithm of a sum, if that is a sigmoid, its complement or a sum of exponentials."""
    first, *others = sorted(addends, key=lambda addend: addend.is_constant)
    if first.op == "expit" and not others:
        return -apply("softplus", -first.args[0])
    if len(others) == 1 and others[0] is ONE:
        if (negated := -first).op == "expit":
            return -apply("softplus", negated.args[0])
        if first.op == "exp":
            return apply("softplus", first.args[0])
    if others and all(a.op == "exp" or (a.is_constant and a.value > 0) for a in addends):
        exponents = [log(addend) for addend in addends]
        top = exponents[0]
        for exponent in exponents[1:]:
            top = apply("max", top, exponent)
        top = apply("select", abs(top) < math.inf, top, 0)
        return top + log(total(exp(exponent - top) for exponent in exponents))
    return None


def compile_graphs(
    inputs: Sequence[Variable], shapes: Sequence[tuple[int, ...]], graphs: Sequence[Variable]
) -> Callable[[Floats], Floats]:
    """A function from positions, (count, coordinates), to the graphs' elements, (count, any)."""
    outputs = Translator(inputs, shapes).translate(graphs)
    function = ArrayFunction(slots(sum(map(math.prod, shapes))), outputs)
    return lambda positions: function(positions.T).T
