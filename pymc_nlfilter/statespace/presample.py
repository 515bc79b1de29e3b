"""The state before the first period, for models in which that period has shocks of its own."""

from dataclasses import dataclass

from pymc_nlfilter.statespace.traced import Capability
from pymc_nlfilter.tracing.expression import Exprs


@dataclass(frozen=True, eq=False)
class Presample(Capability):
    """The first state is the transition of an earlier one, as in a DSGE model.

    `mean` is that state's mean, in the parameters. Elements that the transition does not read may
    be anything finite. `is_active` is False for each shock that is declared but has no variance.
    """

    mean: Exprs
    is_active: tuple[bool, ...]
