"""An observation that is a list of distributions, which are independent given the state."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.statespace.distributions.distribution import (
    EXACT,
    Distribution,
    elliptical,
    size_of,
    trace_distribution,
)
from pymc_nlfilter.statespace.distributions.families import Support
from pymc_nlfilter.statespace.distributions.sampling import Sampler
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.expression import Exprs, as_exprs
from pymc_nlfilter.tracing.scalarize import Scalarizer


def trace_independent(
    variables: Sequence[Variable], scalarize: Scalarizer, y: Exprs, seen: Exprs, what: str
) -> Distribution:
    """The joint distribution of the variables, which take the elements of `y` in order."""
    ends = np.cumsum([size_of(variable, what) for variable in variables])[:-1]
    parts = tuple(
        trace_distribution(variable, scalarize, values, is_seen, what)
        for variable, values, is_seen in zip(variables, np.split(y, ends), np.split(seen, ends))
    )
    if len(parts) == 1:
        return parts[0]
    mean, cov = _joined([part.mean for part in parts]), _block_diagonal(parts)
    families = list(dict.fromkeys(part.family for part in parts))
    if {*families} <= {"Normal", "MvNormal", EXACT}:
        assert mean is not None and cov is not None
        normal = elliptical(mean, cov, y, seen)
        if EXACT in families:
            return replace(normal, family=EXACT, log_densities=None, tails=None)
        return normal
    supports = [part.support for part in parts]
    draws = [(part.sampler, part.size, len(part.parameters)) for part in parts]
    return Distribution(
        family=" and ".join(families),
        size=len(y),
        parameters=tuple(parameter for part in parts for parameter in part.parameters),
        sampler=functools.partial(_draw_each, draws),
        support=Support(
            min(support.low for support in supports),
            max(support.high for support in supports),
            is_discrete=all(support.is_discrete for support in supports),
        ),
        mean=mean,
        cov=cov,
        log_densities=_joined([part.log_densities for part in parts]),
        tails=_tails(parts),
        allows_partial_rows=all(part.allows_partial_rows for part in parts),
        parts=parts,
    )


def _joined(vectors: list[Any]) -> Exprs | None:
    return None if any(vector is None for vector in vectors) else np.concatenate(vectors)


def _block_diagonal(parts: Sequence[Distribution]) -> Exprs | None:
    if any(part.cov is None for part in parts):
        return None
    size = sum(part.size for part in parts)
    cov, start = matrices.zeros(size, size), 0
    for part in parts:
        cov[start : start + part.size, start : start + part.size] = part.cov
        start += part.size
    return cov


def _tails(parts: Sequence[Distribution]) -> Exprs | None:
    """NaN for the series that have no distribution function, unless none has."""
    if all(part.tails is None for part in parts):
        return None
    blocks = [np.full((2, p.size), np.nan) if p.tails is None else p.tails for p in parts]
    return as_exprs(np.hstack(blocks))


def _draw_each(
    parts: list[tuple[Sampler, int, int]], rng: Any, shape: tuple[int, ...], *parameters: Floats
) -> Floats:
    """Each of `parts` is a sampler, its number of series and its number of parameters."""
    draws = []
    for sampler, size, count in parts:
        own, parameters = parameters[:count], parameters[count:]
        draws.append(sampler(rng, (shape[0], size), *own))
    return np.hstack(draws)
