"""Array algebra that is recorded once, and then run and differentiated by `kernels.tape`.

A computation of a few hundred matrix operations would take PyTensor and Numba minutes to compile,
and NumPy a millisecond to dispatch. On a tape it needs no compiler and no Python.

An operation that can fail takes `explain`: a message, or a function of the memory that gives one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.arrays import Array, combination
from pymc_nlfilter.compiler.program import Function, Program
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.kernels import tape as machine
from pymc_nlfilter.kernels.roots import FIND_ROOT, find_root
from pymc_nlfilter.kernels.tape import FAILURE_CELL, ZERO_CELL
from pymc_nlfilter.native.jit import address_of
from pymc_nlfilter.tracing.expression import ZERO, as_exprs, elementwise, flatten

Explanation = str | Callable[[Floats], str]


def _is_dense(cells: Integers) -> bool:
    return not cells.size or bool(cells.flat[0] and (np.diff(cells.ravel()) == 1).all())


def _offsets(*operands: Array) -> tuple[int, list[Integers]]:
    """A number of rows, and each operand's cells as offsets of rows followed by those of columns.

    Cells that form no such grid are listed in one row, without those in which an operand is zero.
    """
    cells = np.broadcast_arrays(*(operand.cells for operand in operands))
    needed = np.logical_and.reduce([part != ZERO_CELL for part in cells])
    heights: Any = np.cumprod(needed.shape[:-1], dtype=int) if needed.size and needed.all() else []
    # A row costs more than a column, which is a step of the inner loop.
    for rows in sorted(heights, key=lambda rows: 8 * rows + needed.size // rows):
        grids = [part.reshape(rows, -1) for part in cells]
        sides = [(grid[:, 0], grid[0] - grid[0, 0]) for grid in grids]
        if all((np.add.outer(*side) == grid).all() for side, grid in zip(sides, grids)):
            return rows, [np.concatenate(side) for side in sides]
    return 1, [np.append(0, part[needed]) for part in cells]


class _TapeProgram(Program):
    """Its addresses start with a row for `find_root`, so its functions count from 1."""

    def __init__(self, parameters: Any, functions: Sequence[Function], has_root: bool) -> None:
        super().__init__(parameters, [], functions)
        self._has_root = has_root

    def addresses(self, adjoints: bool = False) -> Integers:
        search = address_of(find_root, FIND_ROOT) if self._has_root else 0
        return np.vstack([(search, 0), super().addresses(adjoints)])


class Tape:
    """A recording of operations on arrays, which depend on the symbols `parameters`."""

    def __init__(self, parameters: Any = ()) -> None:
        self._parameters = parameters
        self._size = FAILURE_CELL + 1
        self._constants = {0.0: ZERO_CELL}
        self._instructions: list[list[int]] = []
        self._tables: list[Integers] = []
        self._functions: list[Function] = []
        self._explanations: list[Explanation] = []

    def zeros(self, *shape: int) -> Array:
        """New cells, for an operation's result."""
        start, self._size = self._size, self._size + math.prod(shape)
        return Array(self, np.arange(start, self._size).reshape(shape))

    def constant(self, values: Any) -> Array:
        numbers = np.asarray(values, dtype=float)
        cells = [self._cell_of(number) for number in numbers.ravel().tolist()]
        return Array(self, np.array(cells, dtype=np.int64).reshape(numbers.shape))

    def _cell_of(self, number: float) -> int:
        if number not in self._constants:
            self._constants[number], self._size = self._size, self._size + 1
        return self._constants[number]

    def _start(self, array: Array) -> int:
        """Where the array, or else a copy of it, lies in C order."""
        cells = array.cells if _is_dense(array.cells) else combination((1, array)).cells
        return int(cells.flat[0]) if cells.size else ZERO_CELL

    def _record(self, *fields: int, table: Any = (), explain: Explanation = "") -> None:
        self._instructions.append([*fields, *[0] * (machine.WIDTH - len(fields))])
        self._tables.append(np.ravel(table).astype(np.int64))
        self._explanations.append(explain)

    def add(self, out: Array, source: Array, scale: float) -> None:
        rows, table = _offsets(out, source)
        self._record(machine.ADD, 0, 0, self._cell_of(scale), rows, len(table[0]), table=table)

    def add_product(self, out: Array, left: Array, right: Array) -> None:
        rows, table = _offsets(out, left, right)
        self._record(machine.MULTIPLY, 0, 0, 0, rows, len(table[0]), table=table)

    def matmul(self, out: Array, left: Array, right: Array) -> None:
        flips = [_is_dense(matrix.cells.T) for matrix in (left, right)]
        starts = [self._start(m.T if flip else m) for m, flip in zip((left, right), flips)]
        sizes = *left.shape, right.shape[1]
        self._record(machine.MATMUL, self._start(out), *starts, *sizes, table=flips)

    def inverse(self, matrix: Array, explain: Explanation) -> Array:
        out = self.zeros(*matrix.shape)
        starts = self._start(out), self._start(matrix)
        self._record(machine.INVERT, *starts, 0, len(matrix), explain=explain)
        return out

    def stein(
        self,
        constant: Array,
        matrices: Sequence[Array],
        explain: Explanation,
        differentiable: bool = True,
    ) -> Array:
        """The solution of `kernels.stein`'s equation. It has derivatives in `constant` only."""
        out = self.zeros(*constant.shape)
        if out.cells.size:
            table = [*out.shape, *map(self._start, matrices)]
            starts = self._start(out), self._start(constant)
            sizes = differentiable, out.cells.size, out.ndim
            self._record(machine.STEIN, *starts, *sizes, table=table, explain=explain)
        return out

    def evaluate(
        self, outputs: Sequence[Any], explain: Explanation, inputs: Any = (), at: Any = None
    ) -> list[Array]:
        """Arrays of expressions in the parameters and the symbols `inputs`, which are `at`.

        A value that is not finite is a failure.
        """
        distinct = list(dict.fromkeys(item for item in flatten(outputs) if item is not ZERO))
        out = self.zeros(len(distinct))
        self._functions.append(Function(inputs, distinct, vectorized=False))
        starts = self._start(out), self._start(at) if len(inputs) else 0
        self._record(machine.EVALUATE, *starts, len(self._functions), len(inputs))
        self._record(machine.REQUIRE_FINITE, 0, starts[0], 0, len(out), explain=explain)
        cells = {ZERO: ZERO_CELL, **dict(zip(distinct, out.cells))}
        found = (elementwise(cells.__getitem__, as_exprs(output)) for output in outputs)
        return [Array(self, part.astype(np.int64)) for part in found]

    def root(
        self, function: Function, places: Integers, guess: Array, explain: Explanation
    ) -> tuple[Array, Array, Array]:
        """What `kernels.roots` finds: the move, the residuals and the Jacobian's inverse.

        They have no derivatives.
        """
        n, start = len(guess), self._start(guess)
        move, residuals, inverse = self.zeros(n), self.zeros(n), self.zeros(n, n)
        self._functions.append(function)
        fields = self._start(move), start, len(self._functions), n, len(places)
        self._record(machine.ROOT, *fields, table=places, explain=explain)
        return move, residuals, inverse

    def saddle_path(
        self, blocks: Array, n_states: int, explain: Explanation
    ) -> tuple[Array, Array, Array]:
        """What `kernels.saddle_path` finds: status, moduli and rule. They have no derivatives."""
        size, start = blocks.shape[1] - len(blocks), self._start(blocks)
        status, moduli, rule = self.zeros(), self.zeros(size), self.zeros(size - n_states, n_states)
        fields = self._start(status), start, 0, len(blocks), size, n_states
        self._record(machine.SADDLE_PATH, *fields, explain=explain)
        return status, moduli, rule

    def finish(self, results: Array | None = None) -> None:
        """End the recording. It is then the function from the parameters to `results`."""
        start = ZERO_CELL if results is None else self._start(results)
        instructions = np.array(self._instructions, dtype=np.int64).reshape(-1, machine.WIDTH)
        lengths = [machine.HEADER + instructions.size, *map(len, self._tables)]
        instructions[:, -1] = np.cumsum(lengths)[:-1]
        header = [self._size, len(instructions), start]
        code = np.concatenate([header, instructions.ravel(), *self._tables])
        constants = np.ravel([(cell, value) for value, cell in self._constants.items()])
        self._tables.clear()
        program = _TapeProgram(
            self._parameters, self._functions, machine.ROOT in instructions[:, 0]
        )
        self.recording = program, code, constants

    def run(self, parameters: Any = ()) -> Floats:
        """The memory after a run. A failure raises a `ModelError` with its explanation."""
        program, code, constants = self.recording
        problem = program.addresses(), code, constants, program.theta(parameters)
        _, memory = machine.forward(*problem, np.empty((0, 0)))
        if memory[FAILURE_CELL]:
            explain = self._explanations[int(memory[FAILURE_CELL]) - 1]
            raise ModelError(explain if isinstance(explain, str) else explain(memory))
        return memory
