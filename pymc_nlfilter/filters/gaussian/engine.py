"""The shared recursion on one model: its likelihood, and its passes over the data."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.filters.engine import Engine, FilterPass, SmoothPass, require_success
from pymc_nlfilter.filters.gaussian.kernels import recursion, smoother, stage
from pymc_nlfilter.filters.gaussian.kernels.recursion import GaussianRecords
from pymc_nlfilter.filters.gaussian.plan import GaussianPlan, Table
from pymc_nlfilter.filters.gaussian.rules import Rule, Transform, linearization
from pymc_nlfilter.filters.gaussian.stages import Stage, order_of
from pymc_nlfilter.kernels.spectra import root_of
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.native.workspace import measuring, used, within
from pymc_nlfilter.statespace.traced import TracedModel

_MOMENTS, _START = (stage.MEAN, stage.COV), (stage.INITIAL_MEAN, stage.INITIAL_COV)


class GaussianEngine(Engine):
    """States are reordered so that those the transition reads come first. The likelihood leaves
    out those that nothing reads.

    `stages(model, states)` and `rule(transform)` are the filter's.
    """

    def __init__(
        self,
        model: TracedModel,
        stages: Callable[..., Sequence[Stage]],
        rule: Callable[[Transform], Rule],
    ) -> None:
        self.model, self._stages, self._rule = model, stages, rule
        self._rules: dict[Any, Rule] = {}

    @functools.cached_property
    def _ordering(self) -> tuple[list[int], int]:
        return order_of(self.model, *(part.reads for part in self._stages(self.model)))

    @property
    def _order(self) -> list[int]:
        return self._ordering[0]

    def _plan(self, order: list[int], describes: bool) -> GaussianPlan:
        return GaussianPlan(
            self.model, order, self._stages(self.model, order), self._rule_for, describes
        )

    def _rule_for(self, stage: Stage) -> Rule:
        transform = stage.transform
        assert transform is not None
        key = transform.shape, *transform.variables, *transform.expressions
        if key not in self._rules:
            self._rules[key] = (linearization if stage.is_linear else self._rule)(transform)
        return self._rules[key]

    @functools.cached_property
    def _lean(self) -> GaussianPlan:
        return self._plan(self._order[: self._ordering[1]], describes=False)

    @functools.cached_property
    def _describing(self) -> GaussianPlan:
        return self._plan(self._order, describes=True)

    @functools.cached_property
    def likelihood(self) -> CompiledFunction:  # type: ignore[override]
        return self._lean.bind(rows_vary=self.model.row.varies)

    @functools.cached_property
    def _description(self) -> CompiledFunction:
        return self._describing.bind()

    def bytes_for(self, periods: int, for_results: bool = False) -> int:
        room, plan = measuring(), self._describing if for_results else self._lean
        recursion.lay_out.py_func(room, plan.sizes, periods)
        return 8 * int(used(room) + plan.sizes.shared + plan.sizes.record)

    def cost(self, periods: int) -> float:
        n, k = self._lean.sizes.states, self._lean.sizes.series
        # Generated code runs at about two points for each variable of a rule, four at a time.
        variables = max((shape[0] for shape, *_ in self._rules), default=0)
        operations = sum(self.likelihood.program.n_operations) * (1 + variables / 2)
        return periods * (3e-7 + 1e-10 * (n + k) ** 3 + 2e-10 * operations)

    @functools.cached_property
    def _places(self) -> Integers:
        """Where each of the model's states is in the kernels' order."""
        return np.argsort(self._order)

    @functools.cached_property
    def _resuming(self) -> Integers:
        sizes = self._describing.sizes._replace(resumes=True)
        return np.concatenate([sizes, self._description.sizes[len(sizes) :]])

    def _run(
        self, parameters: Floats, rows: Floats, last: Floats | None = None
    ) -> tuple[Floats, Floats, GaussianRecords]:
        """With `last`, that takes the place of the start."""
        plan = self._describing
        functions, numbers, settings, theta, _ = self._description.problem(parameters, rows)
        if last is not None:
            mean, cov = self._outputs(theta, plan.transition, _START, 1)
            numbers, places = self._resuming, self._places
            mean[0, 0, places], cov[0, places[:, None], places] = self._unpacked(last)
        terms, workspace = recursion.forward(functions, numbers, settings, theta, rows)
        if not np.isfinite(theta[: plan.sizes.head]).all():
            terms[:] = np.nan
        return terms, workspace, recursion.lay_out.py_func(within(workspace), plan.sizes, len(rows))

    def _in_order(self, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """The states' moments in every period, in the model's order and without padding."""
        places = self._places
        return mean[:, 0].take(places, 1), cov.take(places, 1).take(places, 2)

    def _outputs(self, buffer: Floats, table: Table, slots: Any, periods: int) -> list[Floats]:
        """Some matrices of a stage, in every period."""
        return [self._describing.layout.read(buffer, table[slot], periods) for slot in slots]

    @functools.cached_property
    def _triangle(self) -> tuple[Integers, ...]:
        return np.tril_indices(len(self.model.states))

    def _packed(self, mean: Floats, cov: Floats) -> Floats | None:
        """`FilterPass.last`: the mean, and the lower triangle of the covariance."""
        last = np.concatenate([mean, cov[self._triangle]])
        return last if np.isfinite(last).all() else None

    def _unpacked(self, last: Floats) -> tuple[Floats, Floats]:
        n, (i, j) = len(self.model.states), self._triangle
        cov = np.empty((n, n))
        cov[i, j] = cov[j, i] = last[n:]
        return last[:n], cov

    def _described(self, terms: Floats, records: GaussianRecords, first: int = 0) -> FilterPass:
        """The periods from `first` on."""
        plan, k = self._describing, self._describing.sizes.series
        predicted, observed = (
            self._outputs(records.stages, table, _MOMENTS, len(terms))
            for table in (plan.transition, plan.observation)
        )
        moments: Any = [
            *self._in_order(records.mean[first:], records.cov[first:]),
            *self._in_order(predicted[0][first:], predicted[1][first:]),
            observed[0][first:, 0, :k].copy(),
            observed[1][first:, :, :k].copy(),
        ]
        terms = terms[first:]
        for moment in moments if np.isnan(terms[-1]) else ():
            moment[np.isnan(terms)] = np.nan
        last = self._packed(moments[0][-1], moments[1][-1])
        return FilterPass(terms, *moments, outlives_failure=True, last=last)  # type: ignore[misc]

    def filter(self, parameters: Floats, rows: Floats) -> FilterPass:
        terms, _, records = self._run(parameters, rows)
        return self._described(terms, records)

    def resume(self, parameters: Floats, rows: Floats, last: Floats) -> FilterPass:
        """The last estimate is the start of a run whose first period has no data."""
        k, longer = len(self.model.observed), np.concatenate([rows[:1], rows])
        longer[0, : 2 * k] = 0
        terms, _, records = self._run(parameters, longer, last)
        return self._described(terms, records, first=1)

    def smooth(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> SmoothPass:
        terms, workspace, records = self._run(parameters, rows)
        require_success(terms)
        paths, scores = (
            rng.standard_normal((len(rows), len(names), padded(draws + 1)))
            for names in (self.model.states, self.model.observed)
        )
        paths[..., -1] = scores[..., -1] = 0
        smoother.smooth(self._description.sizes, workspace, rows, paths, scores)
        paths = paths[:, self._places]
        mean, cov = self._in_order(records.mean, records.cov)
        mean += paths[..., -1]
        return SmoothPass(mean, cov, mean + np.moveaxis(paths[..., :draws], -1, 0))

    def last_moments(self, parameters: Floats, rows: Floats) -> tuple[Floats, Floats]:
        terms, _, records = self._run(parameters, rows)
        require_success(terms)
        (mean,), (cov,) = self._in_order(records.mean[-1:], records.cov[-1:])
        return mean, cov

    def last_states(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        return _draw(*self.last_moments(parameters, rows), draws, rng)

    def states_of(
        self, parameters: Floats, last: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        return _draw(*self._unpacked(last), draws, rng)


def _draw(mean: Floats, cov: Floats, draws: int, rng: np.random.Generator) -> Floats:
    return mean + rng.standard_normal((draws, len(mean))) @ root_of(cov, cov).T
