"""What a class of models may know exactly of its dynamics, where others must be simulated."""

from collections.abc import Mapping
from typing import Any, Protocol

from pymc_nlfilter.array_types import Floats


class ClosedForms(Protocol):
    """Each method has a result for each of `limit` draws of `at`, as `parameter_values` thins them.

    States are those of the model for results, hidden ones included. Its last states are the
    period's own shocks, which may be correlated.
    """

    def steady_states(self, at: Any, limit: int) -> Floats:
        """(draws, states)."""

    def loadings(self, at: Any, limit: int) -> Floats:
        """The shocks in their own units are this, (draws, shocks, shocks), times `w`."""

    def responses(self, at: Any, limit: int, periods: int, size: float, start: str) -> Floats:
        """Generalised impulse responses, (draws, periods, shocks, states that are not hidden)."""

    def moved(self, steady_states: Floats, levels: Mapping[str, float]) -> Floats:
        """Steady states, (draws, states), with some variables moved to these levels."""
