"""The exact diffuse start: no prior at all in the directions of the unit roots."""

from dataclasses import dataclass

from pymc_nlfilter.statespace.traced import Capability
from pymc_nlfilter.tracing.expression import Exprs


@dataclass(frozen=True, eq=False)
class DiffuseStart(Capability):
    """The first state has the covariance `initial_cov + kappa * cov`, as kappa grows without bound.

    `cov`, Durbin and Koopman's P_inf, holds expressions in the parameters. It is positive
    semidefinite, of any rank, and of order 1: a variance below 1e-12 in it is rounding error.
    """

    cov: Exprs
