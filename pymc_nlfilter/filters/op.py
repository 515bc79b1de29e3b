"""A filter's likelihood as a PyTensor Op."""

from typing import TYPE_CHECKING

from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.ops.compiled import ValueOp
from pymc_nlfilter.statespace.data.observations import Data
from pymc_nlfilter.statespace.traced import TracedModel

if TYPE_CHECKING:
    from pymc_nlfilter.filters.base import Filter


class FilterOp(ValueOp):
    """(parameters, rows) -> (terms, workspace). `data` are those the term was built with."""

    def __init__(self, filter: "Filter", model: TracedModel, data: Data) -> None:
        self.filter, self.model, self.data = filter, model.detached, data
        super().__init__(str(filter))

    @property
    def function(self) -> CompiledFunction:
        return self.filter._engine(self.model).likelihood
