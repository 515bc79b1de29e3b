"""What enters a `pm.Data` that a term reads.

Compiled code never sees a mask, so it must become NaN on the way into the variable's storage. The
storage's type does that, and is copied and pickled with the graph.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors

from pymc_nlfilter.errors import DataError
from pymc_nlfilter.statespace.data.requirements import Requirements, check_inputs
from pymc_nlfilter.statespace.data.tables import read_table
from pymc_nlfilter.statespace.traced import TracedModel


class _Storage(pt.TensorType):
    """The type of a variable's storage, not of the variable: it only admits new values.

    Where a term reads the variable as it is, bad data are refused at once, and by their label.
    """

    as_y: frozenset[Requirements] = frozenset()
    is_inputs = False

    def filter(self, data: Any, *arguments: Any, **options: Any) -> np.ndarray:
        for requirements in self.as_y:
            requirements.check(read_table(data, "y"))
        if self.is_inputs:
            check_inputs(read_table(data, "inputs"))
        return super().filter(self.unmasked(data), *arguments, **options)

    def unmasked(self, data: Any) -> Any:
        if not np.ma.is_masked(data):
            return data.data if np.ma.isMaskedArray(data) else data
        if not self.dtype.startswith("float"):
            raise DataError(
                f"pm.Data of type {self.dtype} cannot hold a gap. Create it from floats."
            )
        return data.astype(self.dtype).filled(np.nan)


def _storage_of(variable: SharedVariable) -> _Storage:
    container = variable.container
    if not isinstance(container.type, _Storage):
        container.type = _Storage(variable.type.dtype, shape=variable.type.shape)
        container.storage[0] = container.type.unmasked(container.storage[0])
    return container.type


def admit_masks(graphs: Iterable[Variable]) -> None:
    """From now on, a masked value in the `pm.Data` behind these graphs is NaN."""
    for variable in ancestors(graphs):
        if isinstance(variable, SharedVariable) and isinstance(variable.type, pt.TensorType):
            _storage_of(variable)


class _AdmitMasks(GraphRewriter):
    """Reaches the variables that `pm.do` puts in the place of a term's own."""

    def apply(self, fgraph: Any) -> None:
        checks = (n for n in fgraph.apply_nodes if getattr(n.op, "exc_type", None) is DataError)
        admit_masks(node.inputs[0] for node in checks)


optdb.register("pymc_nlfilter_masks", _AdmitMasks(), "fast_run", "fast_compile", position=0.01)


def watch(model: TracedModel, y: Any, inputs: Any) -> None:
    """Check what `pm.set_data` gives to `y` and `inputs`, as it was checked when they were read."""
    if isinstance(y, SharedVariable):
        _storage_of(y).as_y |= {Requirements.of(model)}
    if isinstance(inputs, SharedVariable):
        _storage_of(inputs).is_inputs = True
