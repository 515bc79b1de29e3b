"""`GaussianFilter`: what the filters that carry one Gaussian have in common."""

import abc
import functools
from typing import Any, ClassVar

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.base import Filter
from pymc_nlfilter.filters.engine import Engine, FilterPass, SmoothPass, require_success
from pymc_nlfilter.filters.gaussian.kernels import recursion, smoother, update
from pymc_nlfilter.filters.gaussian.kernels import stage as gaussian_stage
from pymc_nlfilter.filters.gaussian.plan import Plan, Table
from pymc_nlfilter.filters.gaussian.rules import Rule, Transform, linearization
from pymc_nlfilter.filters.gaussian.stages import Stage, split, standard_transition
from pymc_nlfilter.kernels.spectra import root_of
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.statespace.families import FAMILIES_WITH_MOMENTS
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import Exprs


class GaussianFilter(Filter):
    """A filter that takes each period's state and observation to be jointly Gaussian.

    A subclass supplies only `_rule`: how to carry a Gaussian through a nonlinear function.
    Linear terms are carried exactly, and a function that has no others never reaches the rule.
    """

    _predicts_normal_errors: ClassVar[bool] = True

    @abc.abstractmethod
    def _rule(self, transform: Transform) -> Rule: ...

    @property
    def _needs_whole_function(self) -> bool:
        """Whether the rule would give another answer if the linear terms were taken out."""
        return False

    @property
    def _needs_leading_states(self) -> bool:
        """Whether the rule depends on the states before those that the function reads."""
        return False

    def _stages(self, model: TracedModel, states: Any = slice(None)) -> tuple[Stage, Stage]:
        """The transition of `states`, by default all, and the observation."""
        mean, cov = model.observation.mean, model.observation.cov
        assert mean is not None
        options = {"whole": self._needs_whole_function, "leading": self._needs_leading_states}
        transition = split(model, standard_transition(model)[states], None, **options)
        return transition, split(model, mean, cov, **options)

    def _transforms(self, model: TracedModel) -> list[Transform]:
        """What the rule will be asked, for a refusal by size."""
        return [s.transform for s in self._stages(model) if s.transform and not s.is_linear]

    def _refusal(self, model: TracedModel) -> str | None:
        if model.observation.mean is None or model.observation.cov is None:
            return (
                "it needs the observation's mean and covariance, which are known for "
                f"{', '.join(FAMILIES_WITH_MOMENTS)}, but not for {model.observation.family}"
            )
        return None

    def _update_reads(self, model: TracedModel) -> Exprs | None:
        return model.observation.mean

    def _is_exact(self, model: TracedModel) -> bool:
        return model.shock_dist is None and model.why_not_linear_gaussian is None

    def _build(self, model: TracedModel) -> Engine:
        return _GaussianEngine(self, model)


class _GaussianEngine(Engine):
    """States are reordered so that those the transition reads come first. The likelihood leaves
    out those that nothing reads."""

    def __init__(self, settings: GaussianFilter, model: TracedModel) -> None:
        self.model, self._settings = model, settings
        self._rules: dict[Any, Rule] = {}
        moving, seen = (stage.reads for stage in settings._stages(model))
        ranks = [0 if x in moving else 1 if x in seen else 2 for x in model.x]
        self._order = np.argsort(ranks, kind="stable").tolist()
        needed = self._order[: max(1, len(ranks) - ranks.count(2))]
        self.likelihood = self._plan(needed, describes=False).likelihood

    def _plan(self, order: list[int], describes: bool) -> Plan:
        stages = self._settings._stages(self.model, order)
        return Plan(self.model, order, stages, self._rule_for, describes)

    def _rule_for(self, stage: Stage) -> Rule:
        transform = stage.transform
        assert transform is not None
        key = transform.shape, *transform.variables, *transform.expressions
        if key not in self._rules:
            build = linearization if stage.is_linear else self._settings._rule
            self._rules[key] = build(transform)
        return self._rules[key]

    @functools.cached_property
    def _describing(self) -> Plan:
        return self._plan(self._order, describes=True)

    def _run(self, parameters: Floats, rows: Floats) -> tuple[Floats, Floats]:
        likelihood = self._describing.likelihood
        problem = likelihood.problem(parameters, rows)
        terms, workspace = recursion.forward(*problem)
        if not np.isfinite(problem[3][: likelihood.program.n_head]).all():
            terms[:] = np.nan
        return terms, workspace

    def _moments(
        self, workspace: Floats, table: Table, slots: Any, periods: int
    ) -> tuple[Floats, Floats]:
        """A mean and a covariance in every period, in the model's order."""
        plan = self._describing
        mean, cov = (
            plan.layout.read(workspace, table[s], periods) for s in (slots.MEAN, slots.COV)
        )
        places = np.arange(cov.shape[1]) if table is plan.observation else np.argsort(self._order)
        return mean[:, 0, places], cov[:, places[:, None], places]

    def filter(self, parameters: Floats, rows: Floats) -> FilterPass:
        terms, workspace = self._run(parameters, rows)
        plan, periods = self._describing, len(rows)
        moments: Any = [
            *self._moments(workspace, plan.state, update, periods),
            *self._moments(workspace, plan.transition, gaussian_stage, periods),
            *self._moments(workspace, plan.observation, gaussian_stage, periods),
        ]
        for moment in moments:
            moment[np.isnan(terms)] = np.nan
        return FilterPass(terms, *moments, outlives_failure=True)  # type: ignore[misc]

    def smooth(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> SmoothPass:
        terms, workspace = self._run(parameters, rows)
        require_success(terms)
        plan, periods = self._describing, len(rows)
        paths, scores = (
            rng.standard_normal((periods, len(names), padded(draws + 1)))
            for names in (self.model.states, self.model.observed)
        )
        paths[..., -1] = scores[..., -1] = 0
        smoother.smooth(plan.likelihood.sizes, workspace, rows, paths, scores)
        paths = paths[:, np.argsort(self._order)]
        mean, cov = self._moments(workspace, plan.state, update, periods)
        mean += paths[..., -1]
        return SmoothPass(mean, cov, mean + np.moveaxis(paths[..., :draws], -1, 0))

    def last_states(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        terms, workspace = self._run(parameters, rows)
        require_success(terms)
        means, covs = self._moments(workspace, self._describing.state, update, len(rows))
        root = root_of(covs[-1], covs[-1])
        return means[-1] + rng.standard_normal((draws, len(root))) @ root.T
