"""Stages and their rules, laid out for `kernels.recursion`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.compiler.program import Function, Kernels, Program
from pymc_nlfilter.filters.gaussian.kernels import recursion
from pymc_nlfilter.filters.gaussian.kernels import rule as rule_slots
from pymc_nlfilter.filters.gaussian.kernels import stage as slots
from pymc_nlfilter.filters.gaussian.kernels.recursion import GaussianSizes
from pymc_nlfilter.filters.gaussian.kernels.stage import StageSettings
from pymc_nlfilter.filters.gaussian.rules import Rule, pad
from pymc_nlfilter.filters.gaussian.stages import Stage
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.native.slots import Layout, Matrix
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import Expr, Exprs
from pymc_nlfilter.tracing.matrices import symmetric

Table = dict[Any, Any]


class GaussianPlan:
    """The recursion for the states `order`, of which the transition reads the leading ones.

    `stages` are the transition of these states and, unless the filter has an update of its own,
    the observation. A plan that `describes` keeps all that `filter` and `smooth` need; otherwise it
    keeps what the adjoint needs.
    """

    def __init__(
        self,
        model: TracedModel,
        order: list[int],
        stages: Sequence[Stage],
        rule_for: Callable[[Stage], Rule],
        describes: bool,
    ) -> None:
        self._parameters, self._describes = model.parameters, describes
        self._head: dict[Matrix, Exprs] = {}
        self._constants: dict[Matrix, Floats] = {}
        rules = {stage: rule_for(stage) for stage in stages if stage.transform}
        self._rules = list(rules.values())
        self.transition = self._transition(model, order, stages[0], rules.get(stages[0]))
        states = list(model.x[order])
        tables = [self.transition]
        tables += [self._stage(s, rules.get(s), states, describes) for s in stages[1:]]
        self.observation = tables[-1]
        self.layout = layout = Layout(self._head | self._constants, tables)
        starts = len(GaussianSizes._fields) + np.cumsum([0, *map(len, layout.tables)])
        self.sizes = GaussianSizes(
            states=len(order),
            series=sum(len(stage.intercept) for stage in stages[1:]),
            head=sum(matrix.size for matrix in self._head),
            shared=layout.shared_size,
            record=layout.record_size,
            describes=describes,
            transition=starts[0],
            observation=starts[1],
            own_sizes=starts[-1],
            own_functions=sum(1 + len(rule.functions) for rule in self._rules),
            own_settings=sum(matrix.size for matrix in self._constants),
        )

    def bind(
        self,
        forward: Any = recursion.forward,
        adjoint: Any = recursion.adjoint,
        functions: Sequence[Function] = (),
        sizes: Any = (),
        settings: Any = (),
        rows_vary: bool = False,
    ) -> CompiledFunction:
        """The likelihood. A filter with an update of its own gives its kernels, and what they read
        after the plan's own functions, integers and settings."""
        head = list(self._head.values())
        kernels = [
            Kernels(
                (rule.forward, rule_slots.RULE_FORWARD), (rule.adjoint, rule_slots.RULE_ADJOINT)
            )
            for rule in self._rules
        ]
        generated = [function for rule in self._rules for function in rule.functions]
        program = Program(self._parameters, head, [*kernels, *generated, *functions], rows_vary)
        constants = (values.ravel() for values in self._constants.values())
        numbers = np.concatenate(
            [self.sizes._replace(rows_vary=rows_vary), *self.layout.tables, sizes]
        )
        return CompiledFunction(
            forward, adjoint, program, numbers, np.concatenate([*constants, settings])
        )

    def _transition(
        self, model: TracedModel, order: list[int], stage: Stage, rule: Rule | None
    ) -> Table:
        states, reads = list(model.x[order]), stage.reads
        read = states[: max((i + 1 for i, x in enumerate(states) if x in reads), default=0)]
        additive = [w for w in model.w if w in reads and w not in stage.variables]
        table = self._stage(stage, rule, read, keeps_moments=True)
        is_checked = any(rule.may_be_indefinite for rule in self._rules)
        return table | {
            slots.LOADINGS: self._in_head(stage.slopes(additive)),
            slots.INITIAL_MEAN: self._in_head(model.initial_mean[order]),
            slots.INITIAL_COV: self._in_head(symmetric(model.initial_cov)[np.ix_(order, order)]),
            slots.SETTINGS: table[slots.SETTINGS]._replace(is_checked=is_checked),
        }

    def _in_head(self, expressions: Exprs) -> Matrix:
        matrix = Matrix(*np.atleast_2d(expressions).shape)
        self._head[matrix] = pad(expressions)
        return matrix

    def _own(self, item: Any) -> Any:
        if isinstance(item, Matrix) or item.dtype.kind in "iu":
            return item
        if item.dtype == object:
            return self._in_head(item)
        values = np.atleast_2d(item)
        matrix, spare = Matrix(*values.shape), padded(values.shape[1]) - values.shape[1]
        self._constants[matrix] = np.pad(values, [(0, 0), (0, spare)])
        return matrix

    def _stage(
        self, stage: Stage, rule: Rule | None, read: list[Expr], keeps_moments: bool
    ) -> Table:
        m, n = len(stage.intercept), len(read)
        inputs = [*read, *(v for v in stage.variables if v not in read)]
        linear = self._in_head(stage.slopes(inputs))
        noise = Matrix(m, m) if stage.noise is None else self._in_head(stage.noise)
        table = {
            slots.INTERCEPT: self._in_head(stage.intercept),
            slots.LINEAR: linear,
            slots.NOISE: noise,
            slots.SLOPE: Matrix(len(inputs), m, kept=True) if rule else linear,
            slots.RESIDUAL: Matrix(m, m, self._describes) if rule else noise,
            slots.MEAN: Matrix(1, m, keeps_moments),
            slots.COV: Matrix(m, m, keeps_moments),
            slots.CROSS: Matrix(m, n),
            slots.SCALE: Matrix(1, m),
            slots.SPARE: Matrix(m, m),
            slots.HALF_CROSS_BAR: Matrix(n, m),
            slots.PULLED: Matrix(n, m),
            slots.FLIPPED: Matrix(m, n),
            slots.SETTINGS: StageSettings(read=n),
        }
        return table | self._rule(stage, rule, inputs, n) if rule else table

    def _rule(self, stage: Stage, rule: Rule, inputs: list[Expr], n_read: int) -> Table:
        assert stage.transform is not None
        q, m, n_means = stage.transform.shape
        place = self._rules.index(rule)
        first = len(self._rules) + sum(len(other.functions) for other in self._rules[:place])
        is_checked = bool(stage.averaged) and not rule.may_be_indefinite
        variables = [inputs.index(v) for v in stage.variables]
        takes_all = variables == list(range(len(inputs)))
        table = {
            rule_slots.GIVEN: Matrix(q + 1, q, kept=not self._describes),
            rule_slots.RULE_MEAN: Matrix(1, n_means),
            rule_slots.RULE_SLOPE: Matrix(m, q),
            rule_slots.RULE_RESIDUAL: Matrix(m, m),
            slots.VARIABLES: variables,
            slots.OUTPUTS: stage.nonlinear,
            slots.AVERAGED: [index for place in stage.averaged for index in place],
            slots.SETTINGS: StageSettings(n_read, place, first, is_checked, takes_all),
        }
        return table | dict(enumerate(map(self._own, rule.slots), rule_slots.OWN_SLOTS))
