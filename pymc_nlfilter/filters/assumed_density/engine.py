"""The assumed-density filter on one model: its likelihood, and its passes over the data."""

import functools
from typing import Any, NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.assumed_density import smoother
from pymc_nlfilter.filters.assumed_density.clouds import SignalClouds, normal_clouds
from pymc_nlfilter.filters.assumed_density.kernels import layout, recursion
from pymc_nlfilter.filters.assumed_density.predictions import Predictor, SignalLaw
from pymc_nlfilter.filters.assumed_density.sites import Sites
from pymc_nlfilter.filters.engine import (
    Clouds,
    Engine,
    FilterPass,
    SmoothPass,
    first_failure,
    require_success,
)
from pymc_nlfilter.filters.gaussian.kernels import stage
from pymc_nlfilter.filters.gaussian.plan import GaussianPlan
from pymc_nlfilter.filters.gaussian.rules import Rule, linearization
from pymc_nlfilter.filters.gaussian.stages import Stage, order_of
from pymc_nlfilter.filters.resuming import after_a_blank, packed, unpacked
from pymc_nlfilter.filters.sigma_points import CDKF
from pymc_nlfilter.kernels.spectra import root_of
from pymc_nlfilter.native.workspace import Room, measuring, used, within
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import symbols_in

# The lattice's nodes on a smooth density.
_USUAL_NODES = 48


def _rule_for(transition: Stage) -> Rule:
    assert transition.transform is not None
    return (linearization if transition.is_linear else CDKF()._rule)(transition.transform)


class _Passes:
    """The kernels, bound to some of the model's states in some order."""

    def __init__(self, model: TracedModel, order: list[int], nodes: int | None) -> None:
        self.plan = GaussianPlan(model, order, [CDKF()._transition(model, order)], _rule_for, False)
        self.sites = sites = Sites(model, model.x[order], nodes)
        own = sites.functions, sites.numbers, sites.settings
        self.likelihood = self.plan.bind(
            recursion.forward, recursion.adjoint, *own, rows_vary=model.row.varies
        )

    def lay_out(self, room: Room, periods: int) -> tuple[Floats, layout.SiteRecords]:
        plan, sizes = self.plan.sizes, self.sites.sizes
        (stages,) = recursion.lay_out_stages.py_func(room, plan, periods)
        return stages, layout.lay_out_records.py_func(room, sizes, plan.states, periods)


class _AssumedPass(NamedTuple):
    """A run's moments, in the model's order of states."""

    terms: Floats
    filtered: tuple[Floats, Floats]
    predicted: tuple[Floats, Floats]
    slopes: Floats  # of each state on the one before, transposed
    records: layout.SiteRecords


class AssumedDensityEngine(Engine):
    """As in the Gaussian filters, the likelihood leaves out the states that nothing reads."""

    def __init__(self, model: TracedModel, nodes: int | None) -> None:
        self.model, self._nodes = model, nodes
        moving, seen = CDKF()._transition(model).reads, symbols_in(model.observation.log_densities)
        self._order, n_needed = order_of(model, moving, seen)
        self._lean = _Passes(model, self._order[:n_needed], nodes)
        self.likelihood = self._lean.likelihood

    @functools.cached_property
    def _whole(self) -> _Passes:
        is_whole = self._lean.plan.sizes.states == len(self._order)
        return self._lean if is_whole else _Passes(self.model, self._order, self._nodes)

    @functools.cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.model)

    def bytes_for(self, periods: int, for_results: bool = False) -> int:
        room = measuring()
        (self._whole if for_results else self._lean).lay_out(room, periods)
        # The smoother holds a few more covariances than the run that it reads.
        return 8 * int(used(room)) * (4 if for_results else 1)

    def cost(self, periods: int) -> float:
        n, sites = self._lean.plan.sizes.states, self._lean.sites.sites
        nodes = sum(site.n_nodes or _USUAL_NODES for site in sites)
        operations = sum(self.likelihood.program.n_operations)
        updates = len(sites) * (3e-7 + 3e-10 * n * n) + 6e-9 * nodes
        return periods * (1e-10 * n**3 + 3e-10 * operations + updates)

    def _problem(self, parameters: Floats, rows: Floats, last: Floats | None) -> tuple[Any, ...]:
        """The kernel's arguments. `last` takes the place of the start."""
        plan, places = self._whole.plan, np.argsort(self._order)
        functions, numbers, settings, theta, _ = self._whole.likelihood.problem(parameters, rows)
        if last is not None:
            mean, cov = (
                plan.layout.read(theta, plan.transition[slot], 1)[0]
                for slot in (stage.INITIAL_MEAN, stage.INITIAL_COV)
            )
            mean[0, places], cov[places[:, None], places] = unpacked(last, len(places))
            numbers = np.r_[plan.sizes._replace(resumes=True), numbers[len(plan.sizes) :]]
            rows = after_a_blank(rows, len(self.model.observed))
        return functions, numbers, settings, theta, rows

    def _run(self, parameters: Floats, rows: Floats, last: Floats | None = None) -> _AssumedPass:
        bound, problem = self._whole, self._problem(parameters, rows, last)
        terms, workspace = recursion.forward(*problem)
        if not np.isfinite(problem[3][: bound.plan.sizes.head]).all():
            terms[:] = np.nan
        stages, records = bound.lay_out(within(workspace), len(terms))
        table, places, own = bound.plan.transition, np.argsort(self._order), slice(-len(rows), None)
        records = layout.SiteRecords(*(record[own] for record in records))
        mean, cov, slope = (
            bound.plan.layout.read(stages, table[slot], len(terms))[own]
            for slot in (stage.MEAN, stage.COV, stage.SLOPE)
        )
        slopes, read = np.zeros_like(records.cov), table[stage.SETTINGS].read
        slopes[:, :read] = slope[:, :read]
        square = slice(None), places[:, None], places
        filtered = records.mean[:, 0, places], records.cov[square]
        predicted = mean[:, 0, places], cov[square]
        if (failure := first_failure(terms[own])) is not None:
            filtered[0][failure:] = predicted[0][failure:] = np.nan
            predicted[1][failure:] = 0
        return _AssumedPass(terms[own], filtered, predicted, slopes[square], records)

    def _laws(self, records: layout.SiteRecords, is_known: np.ndarray) -> list[SignalLaw]:
        """Nothing was written for a series that is missing, or after a failure."""
        laws = []
        for site, known in zip(self._whole.sites.sites, is_known.T):
            own = np.s_[:, site.first_signal : site.first_signal + site.depth]
            root, spread = (part[own][..., : site.depth] for part in (records.root, records.spread))
            law = SignalLaw(records.centre[own], root, records.shift[own], spread)
            for part in law:
                part[~known] = np.nan
            laws.append(law)
        return laws

    def filter(self, parameters: Floats, rows: Floats) -> FilterPass:
        return self.resume(parameters, rows, None)

    def resume(self, parameters: Floats, rows: Floats, last: Floats | None) -> FilterPass:
        run = self._run(parameters, rows, last)
        is_known = self.model.row.seen_in(rows) & np.isfinite(run.filtered[0][:, :1])
        observed = self._predictor.moments(parameters, rows, *run.predicted)
        laws = self._laws(run.records, is_known)
        tails = self._predictor.tails(parameters, rows, laws, run.records.terms)
        last = packed(run.filtered[0][-1], run.filtered[1][-1])
        return FilterPass(run.terms, *run.filtered, *run.predicted, *observed, tails, last=last)

    def clouds(self, parameters: Floats, rows: Floats, last: Floats | None) -> Clouds:
        predicted = self._run(parameters, rows, last).predicted
        if self.model.why_not_linear_gaussian is None:
            return normal_clouds(self.model, *self._predictor.moments(parameters, rows, *predicted))
        return self.model.once(SignalClouds, SignalClouds)(parameters, rows, *predicted)

    def smooth(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> SmoothPass:
        run = self._run(parameters, rows)
        require_success(run.terms)
        cross = run.filtered[1][:-1] @ run.slopes[1:]
        return smoother.smooth(run.filtered, run.predicted, cross, draws, rng)

    def last_moments(self, parameters: Floats, rows: Floats) -> tuple[Floats, Floats]:
        run = self._run(parameters, rows)
        require_success(run.terms)
        return run.filtered[0][-1], run.filtered[1][-1]

    def last_states(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        return _draw(*self.last_moments(parameters, rows), draws, rng)

    def states_of(
        self, parameters: Floats, last: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        return _draw(*unpacked(last, len(self._order)), draws, rng)


def _draw(mean: Floats, cov: Floats, draws: int, rng: np.random.Generator) -> Floats:
    return mean + rng.standard_normal((draws, len(mean))) @ root_of(cov, cov).T
