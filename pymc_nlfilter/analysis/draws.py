"""A posterior's draws of the free variables, and how much they are worth."""

from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.inference.space import Space


def read_draws(idata: Any, space: Space) -> Floats:
    """(chains, draws, the space's labels)."""
    try:
        posterior = idata["posterior"]
    except (KeyError, TypeError, IndexError):
        raise TypeError(
            f"Expected the result of nlf.sample or pm.sample, not {type(idata).__name__}."
        ) from None
    if missing := [name for name in space.shapes if name not in posterior]:
        raise ModelError(
            f"The posterior has no draws of {', '.join(missing)}. Is it this PyMC model's?"
        )
    return space.draws(posterior)


def effective_size(draws: Floats, method: str = "bulk") -> float:
    """For (chains, draws)."""
    import arviz

    return float(arviz.ess(draws, method=method)) if np.ptp(draws) else float(draws.size)


def r_hat(draws: Floats) -> float:
    """For (chains, draws). The halves of a single chain count as two."""
    import arviz

    split = draws if len(draws) > 1 else draws[:, draws.shape[1] % 2 :].reshape(2, -1)
    return float(arviz.rhat(split)) if np.ptp(draws) else np.nan
