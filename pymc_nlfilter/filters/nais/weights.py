"""How far a set of importance weights can be trusted."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.special

from pymc_nlfilter._compat import pareto_smooth
from pymc_nlfilter.array_types import Floats

# Weights are poor if the standard error is above the first. With a heavy tail it is itself too low,
# so the second applies.
_LARGE_ERROR, _LARGE_ERROR_IF_HEAVY, _HEAVY_TAIL = 0.22, 0.15, 0.7


def weight_diagnostics(log_weights: Floats) -> dict[str, float]:
    """The effective sample size, Pareto k, and the standard error of the log of the mean."""
    count, ess = len(log_weights), 1 / np.sum(scipy.special.softmax(log_weights) ** 2)
    return {
        "ess": float(ess),
        "pareto_k": pareto_smooth(log_weights)[1],
        "loglik_se": math.sqrt(max(count / ess - 1, 0) / (count - 1)),
    }


def are_poor(diagnostics: Mapping[Any, Any]) -> bool:
    is_heavy = diagnostics["pareto_k"] > _HEAVY_TAIL
    return bool(diagnostics["loglik_se"] > (_LARGE_ERROR_IF_HEAVY if is_heavy else _LARGE_ERROR))


def complaint(name: str, draws: int, advice: str, diagnostics: Mapping[Any, Any]) -> str:
    ess, k, error = (float(diagnostics[key]) for key in ("ess", "pareto_k", "loglik_se"))
    return (
        f"{name} is unreliable at these parameters: its {draws} importance weights have an "
        f"effective sample size of {ess:.1f} and a Pareto k of {k:.2f}. The log-likelihood has a "
        f"standard error of at least {error:.2f}, and is probably too low. Try {advice}, or "
        'nlf.Particle(proposal="nais"), which resamples.'
    )
