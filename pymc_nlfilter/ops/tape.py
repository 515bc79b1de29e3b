"""A recorded `Tape` as a PyTensor Op."""

import functools
from typing import Any

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.compiler.tape import Tape
from pymc_nlfilter.kernels import tape as machine
from pymc_nlfilter.ops.compiled import ValueOp


class TapeOp(ValueOp):
    """(parameters, a row for each result) -> (results, memory). A failure makes them all -inf."""

    def __init__(self, subject: str, tape: Tape) -> None:
        self._recording, self._tape = tape.recording, tape
        super().__init__(subject)

    @functools.cached_property
    def function(self) -> CompiledFunction:
        return CompiledFunction(machine.forward, machine.adjoint, *self._recording)

    def explain(self, parameters: Floats) -> None:
        """Raise a `ModelError` that says why the results are -inf, if they are."""
        if self._tape is not None:
            self._tape.run(parameters)

    def __getstate__(self) -> dict[str, Any]:
        # The tape's explanations are local functions, which do not pickle.
        state = {name: value for name, value in self.__dict__.items() if name != "function"}
        return state | {"_tape": None}
