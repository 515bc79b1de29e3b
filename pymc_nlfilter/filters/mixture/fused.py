"""A one-state component's whole step as expressions, for `filters.mixture.kernels.fused`."""

import math
from functools import partial, reduce
from typing import Any

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.compiler.program import Function, Program
from pymc_nlfilter.filters.mixture.kernels import fused
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.calculus import degree, jacobian, pullback, unguarded_pullback
from pymc_nlfilter.tracing.expression import (
    POINT,
    ROW,
    Expr,
    Exprs,
    ancestry,
    apply,
    as_exprs,
    elementwise,
    exp,
    select,
    sqrt,
    substitute,
    symbols,
    total,
)

# Above this many operations, a step is no faster for being unrolled and is slow to compile.
_LONGEST_STEP = 1500


def _root(variance: Expr) -> Expr:
    return select(apply("eq", variance, 0), 0, sqrt(variance))


def _at_nodes(expression: Expr, x: Expr, sd: Expr, mean: Expr, z: Floats) -> Exprs:
    """The expression where x is mean + sd z. What is linear in x costs one operation a node, and
    its exponential at a node gives that at the opposite one."""
    nodes = ancestry(expression)
    lines = [node for node in nodes if degree(node, x) == 1]
    levels = substitute(lines, {x: mean})
    steps = jacobian(lines, x)[:, 0] * sd
    growing = {node.args[0]: node for node in nodes if node.op == "exp"}

    def at_node(position: float) -> Expr:
        values = dict(zip(lines, levels + steps * position))
        for line, level, step in zip(lines, levels, steps):
            if line in growing and position:
                offset = step * abs(position)
                factor = exp(offset) if position > 0 else apply("exp_of_minus", offset, exp(offset))
                values[growing[line]] = exp(level) * factor
        return substitute([expression], values)[0]

    return as_exprs([at_node(position) for position in z])


def fused_likelihood(
    model: TracedModel, head: Any, moments: list[Expr], rule: Floats, first_weights: Floats
) -> CompiledFunction | None:
    """`moments` are the next state's mean and variance. None if the step is too long to unroll."""
    (x,), log_density = model.x, model.observation.log_density
    weights, z = rule[:, rule[0] > 0]
    varying = [node for node in ancestry([moments, log_density]) if node.depends >= POINT]
    if len(z) * (len(varying) + 15) > _LONGEST_STEP:
        return None

    def at_nodes(expression: Expr, sd: Expr, mean: Expr) -> Exprs:
        return _at_nodes(expression, x, sd, mean, z)

    def average(values: Exprs, power: int = 0) -> Expr:
        """Of z^power times the values. Nodes come in pairs that share a multiplication."""
        half = len(z) // 2
        left, right = values[:half], values[::-1][:half]
        paired = [*(left - right if power % 2 else left + right), *values[half : len(z) - half]]
        return total(weight * value for weight, value in zip(weights * z**power, paired))

    def predict(sd: Expr, mean: Expr) -> tuple[Expr, Expr]:
        following, noise = (at_nodes(moment, sd, mean) for moment in moments)
        centre = average(following)
        gaps, is_even = following - centre, moments[1].depends < POINT
        return _root(average(gaps * gaps) + (noise[0] if is_even else average(noise))), centre

    def update(sd: Expr, mean: Expr) -> list[Expr]:
        densities = at_nodes(log_density, sd, mean)
        top = reduce(partial(apply, "greater"), densities)
        top = select(top > -math.inf, top, 0)
        factors = elementwise(exp, densities - top)
        mass, first, second = (average(factors, power) for power in range(3))
        # A component that has died stays where it was.
        scale = select(mass, sd / mass, 0)
        # This is a sum of squares, and negative only by rounding when one node has all the mass.
        spread = _root(abs(second * mass - first * first))
        return [scale * spread, mean + scale * first, mass, top]

    last, is_first = symbols("gaussian", 2), symbols("row", 1, ROW, len(model.row.symbols))[0]
    step = update(*elementwise(select, is_first, last, as_exprs(predict(*last))))
    functions = [
        Function(last, step, side_by_side=True, pullback=p) for p in (unguarded_pullback, pullback)
    ]
    program = Program(model.parameters, head, functions)
    sizes = [len(model.observed), len(first_weights), len(last) + program.n_outputs[0]]
    return CompiledFunction(fused.forward, fused.adjoint, program, sizes, first_weights)
