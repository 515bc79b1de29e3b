"""A function as constant matrices times a few features, as a polynomial is, for sigma points.

Generated code then gives only the features, and `kernels.features` multiplies them.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_nlfilter.filters.gaussian.kernels.features import FeatureBlock
from pymc_nlfilter.filters.gaussian.rules import Transform
from pymc_nlfilter.filters.gaussian.stages import as_matrix, linear_terms
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.expression import ONE, PARAMETER, ZERO, Expr, Exprs, substitute

# A matrix product pays if features serve this many outputs on average, and this share of them.
_LEAST_USES, _LEAST_DENSITY = 3, 0.2
# A product of its own pays for this many features, and to skip this many outputs.
_LEAST_FEATURES, _LEAST_GAP = 8, 3


@dataclass(eq=False)
class Features:
    """Each block multiplies some of `general` by rows of `mixing`, to add to some outputs.

    Without blocks, `general` holds the outputs themselves.

    A sigma point moves either the states or one shock. So a feature that is zero without shocks
    is needed at only two points for each. `shocked` lists those by shock, up to its item of
    `ends`, with the other shocks at zero. They multiply `shocked_mixing`.
    """

    general: list[Expr]
    mixing: Exprs
    shocked_mixing: Exprs
    blocks: list[FeatureBlock] = field(default_factory=list)
    shocked: list[Expr] = field(default_factory=list)
    ends: list[int] = field(default_factory=list)


def factor_out(transform: Transform) -> Features:
    outputs = transform.expressions
    parts = linear_terms(outputs, lambda node: node.depends > PARAMETER)
    coefficients = [terms | ({} if rest is ZERO else {ONE: rest}) for terms, rest in parts]
    found = list(dict.fromkeys(feature for terms in coefficients for feature in terms))
    nothing = matrices.zeros(0, len(outputs))
    result = Features(list(outputs), nothing, nothing)
    if sum(map(len, coefficients)) >= len(found) * max(_LEAST_USES, _LEAST_DENSITY * len(outputs)):
        features, mixing = np.array(found, dtype=object), as_matrix(coefficients, found)
        shocks = transform.variables[len(transform.variables) - transform.n_shocks :]
        is_calm = substitute(features, dict.fromkeys(shocks, ZERO)) != ZERO
        if is_calm.any() and (~is_calm).sum() >= _LEAST_FEATURES:
            _sort_by_shock(features[~is_calm], mixing[~is_calm], shocks, result)
            features, mixing = features[is_calm], mixing[is_calm]
        _sort_by_outputs(features, mixing, result)
    return result


def _sort_by_shock(features: Exprs, mixing: Exprs, shocks: Exprs, result: Features) -> None:
    for shock in shocks:
        alone = substitute(features, {other: ZERO for other in shocks if other is not shock})
        result.shocked += list(alone[alone != ZERO])
        result.shocked_mixing = np.vstack([result.shocked_mixing, mixing[alone != ZERO]])
        result.ends.append(len(result.shocked))


def _sort_by_outputs(features: Exprs, mixing: Exprs, result: Features) -> None:
    """Features that serve the same outputs share blocks, which skip the other outputs."""
    is_used = mixing != ZERO
    _, kinds, counts = np.unique(is_used, axis=0, return_inverse=True, return_counts=True)
    kinds = np.where(counts[kinds.ravel()] < _LEAST_FEATURES, -1, kinds.ravel())
    parts: list[Exprs] = []
    result.general = []
    for members in (kinds == kind for kind in np.unique(kinds)):
        first, used = len(result.general), np.flatnonzero(is_used[members].any(axis=0))
        result.general += list(features[members])
        for run in np.split(used, np.flatnonzero(np.diff(used) > _LEAST_GAP) + 1):
            low, high = (run[0], run[-1] + 1) if len(run) else (0, 0)
            row = sum(map(len, parts))
            result.blocks.append(FeatureBlock(first, len(result.general), low, high, row))
            parts.append(mixing[members, low:high])
    result.mixing = matrices.zeros(sum(map(len, parts)), max(part.shape[1] for part in parts))
    for block, part in zip(result.blocks, parts):
        result.mixing[block.row : block.row + len(part), : part.shape[1]] = part
