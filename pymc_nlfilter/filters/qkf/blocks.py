"""Which states of a model that is at most quadratic get multiplied."""

import numpy as np

from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.calculus import degree
from pymc_nlfilter.tracing.expression import Expr, ancestry, depends_on


class Blocks:
    """`first` lists the states whose products are carried, and `second` the others.

    Where the transition is linear all states are multiplied, as in the paper. Otherwise only those
    are that must be. No derivative is taken, so that a large model is refused at once.
    """

    def __init__(self, model: TracedModel) -> None:
        n = len(model.states)
        # The variables that each node reads, as the bits of an integer.
        reads = {variable: 1 << i for i, variable in enumerate([*model.x, *model.w])}
        curved: set[Expr] = set()
        factors = 0
        for node in ancestry([model.transition, model.observation.mean], reads.__contains__):
            parts = [reads[arg] for arg in node.args]
            reads.setdefault(node, 0)
            for part in parts:
                reads[node] |= part
            if node.op in ("mul", "guarded") and all(parts):
                factors |= reads[node]
                curved.add(node)
            elif not curved.isdisjoint(node.args):
                curved.add(node)
        self.is_linear = not curved
        self.is_nonlinear = np.array([state in curved for state in model.transition])
        feeds = np.array([_bits(reads[state], n) for state in model.transition])
        multiplied = _bits(factors, n) | (not self.is_nonlinear.any())
        while (further := feeds[multiplied].any(axis=0) & ~multiplied).any():
            multiplied |= further
        self.first, self.second = np.flatnonzero(multiplied), np.flatnonzero(~multiplied)
        self.size = n + len(self.first) * (len(self.first) + 1) // 2


def _bits(mask: int, count: int) -> np.ndarray:
    return np.array([mask >> i & 1 for i in range(count)], dtype=bool)


def blocks_of(model: TracedModel) -> Blocks:
    return model.once(Blocks, Blocks)


def structure_refusal(model: TracedModel) -> str | None:
    """Why no augmented state makes the model linear. Its observation must have moments."""
    if degree(model.transition, [model.x, model.w]) > 2:
        return "its transition is neither linear nor quadratic in the states and the shocks"
    if degree(model.observation.mean, model.x) > 2:
        return "the mean of its observation is not quadratic in the states"
    if depends_on(model.observation.cov, model.x):
        return "the variance of its observation depends on the states"
    blocks = blocks_of(model)
    if culprits := [model.states[i] for i in blocks.first if blocks.is_nonlinear[i]]:
        return (
            f"the transition of {culprits[0]} is not linear, as it must be for a state that "
            "enters a product or feeds one that does"
        )
    return None
