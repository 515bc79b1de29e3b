"""Two stages and their rules, laid out for `filters.gaussian.kernels.recursion`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.compiler.program import Program
from pymc_nlfilter.filters.gaussian.kernels import recursion, update
from pymc_nlfilter.filters.gaussian.kernels import rule as gaussian_rule
from pymc_nlfilter.filters.gaussian.kernels import stage as gaussian_stage
from pymc_nlfilter.filters.gaussian.rules import Rule, pad
from pymc_nlfilter.filters.gaussian.stages import Stage
from pymc_nlfilter.native import cache
from pymc_nlfilter.native.jit import address_of
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.native.slots import Layout, Matrix
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import Expr, Exprs
from pymc_nlfilter.tracing.matrices import symmetric

Table = dict[Any, Any]


class _ProgramWithRules(Program):
    """Its addresses start with a row for each rule's kernels."""

    def __init__(self, parameters: Exprs, head: Any, rules: Sequence[Rule]) -> None:
        super().__init__(parameters, head, [f for rule in rules for f in rule.functions])
        self._kernels = [(rule.forward, rule.adjoint) for rule in rules]

    @functools.cached_property
    def digest(self) -> str:
        names = [(forward.__module__, forward.__name__) for forward, _ in self._kernels]
        return cache.digest(super().digest, names)

    def addresses(self, adjoints: bool = False) -> Integers:
        rows = [
            (
                address_of(forward, gaussian_rule.RULE_FORWARD),
                address_of(adjoint, gaussian_rule.RULE_ADJOINT) if adjoints else 0,
            )
            for forward, adjoint in self._kernels
        ]
        return np.array([*rows, *super().addresses(adjoints)], dtype=np.int64)


class Plan:
    """The recursion for the states `order`, of which the transition reads the leading ones.

    `stages` are the transition of these states and the observation. A plan that `describes` keeps
    all that `filter` and `smooth` need; otherwise it keeps what the adjoint needs.
    """

    def __init__(
        self,
        model: TracedModel,
        order: list[int],
        stages: tuple[Stage, Stage],
        rule_for: Callable[[Stage], Rule],
        describes: bool,
    ) -> None:
        self._order, self._describes = order, describes
        self._head: dict[Matrix, Exprs] = {}
        self._constants: dict[Matrix, Floats] = {}
        rules = {stage: rule_for(stage) for stage in stages if stage.transform}
        self._rules = list(rules.values())
        states, reads = list(model.x[order]), stages[0].reads
        read = states[: max((i + 1 for i, x in enumerate(states) if x in reads), default=0)]
        additive = [w for w in model.w if w in reads and w not in stages[0].variables]

        self.transition = self._stage(stages[0], rules.get(stages[0]), read, keeps_moments=True)
        self.transition[gaussian_stage.LOADINGS] = self._in_head(stages[0].slopes(additive))
        self.observation = self._stage(stages[1], rules.get(stages[1]), states, describes)
        self.transition[gaussian_stage.SETTINGS][gaussian_stage.IS_CHECKED] = any(
            rule.may_be_indefinite for rule in self._rules
        )
        self.state = self._state(model)
        tables = [self.transition, self.observation, self.state]
        self.layout = layout = Layout(self._head | self._constants, tables)

        program = _ProgramWithRules(model.parameters, list(self._head.values()), self._rules)
        starts = recursion.HEADER + np.cumsum([0, *map(len, layout.tables[:-1])])
        header = [program.n_head, layout.shared_size, layout.record_size, describes, *starts]
        self.likelihood = CompiledFunction(
            recursion.forward,
            recursion.adjoint,
            program,
            sizes=np.concatenate([header, *layout.tables]),
            settings=np.concatenate([[], *(values.ravel() for values in self._constants.values())]),
        )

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
        slots, m, n = gaussian_stage, len(stage.intercept), len(read)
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
            slots.SETTINGS: [n, -1, 0, False],
        }
        return table | self._rule(stage, rule, inputs, n) if rule else table

    def _rule(self, stage: Stage, rule: Rule, inputs: list[Expr], n_read: int) -> Table:
        assert stage.transform is not None
        q, m, n_means = stage.transform.shape
        place = self._rules.index(rule)
        first = len(self._rules) + sum(len(other.functions) for other in self._rules[:place])
        is_checked = bool(stage.averaged) and not rule.may_be_indefinite
        table = {
            gaussian_rule.GIVEN: Matrix(q + 1, q, kept=not self._describes),
            gaussian_rule.RULE_MEAN: Matrix(1, n_means),
            gaussian_rule.RULE_SLOPE: Matrix(m, q),
            gaussian_rule.RULE_RESIDUAL: Matrix(m, m),
            gaussian_stage.VARIABLES: [inputs.index(v) for v in stage.variables],
            gaussian_stage.OUTPUTS: stage.nonlinear,
            gaussian_stage.AVERAGED: [index for place in stage.averaged for index in place],
            gaussian_stage.SETTINGS: [n_read, place, first, is_checked],
        }
        return table | dict(enumerate(map(self._own, rule.slots), gaussian_rule.OWN_SLOTS))

    def _state(self, model: TracedModel) -> Table:
        cov = symmetric(model.initial_cov)[np.ix_(self._order, self._order)]
        return update.matrices(len(self._order), len(model.observed)) | {
            update.INITIAL_MEAN: self._in_head(model.initial_mean[self._order]),
            update.INITIAL_COV: self._in_head(cov),
        }
