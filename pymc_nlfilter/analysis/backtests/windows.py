"""A filter's term, fitted to some periods and predicting those that follow."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
from scipy.special import logsumexp

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import UnsupportedModelError
from pymc_nlfilter.filters.engine import first_failure
from pymc_nlfilter.filters.results import risk
from pymc_nlfilter.filters.results.cases import Case
from pymc_nlfilter.inference.terms import Term


class Predictions(NamedTuple):
    """The last axis has each unit's series in turn."""

    loglik: Floats  # (periods, units)
    pit: Floats  # (periods, columns)
    quantiles: Floats  # (periods, levels, columns)
    shortfalls: Floats


@dataclass(frozen=True)
class Stretch:
    """The periods from `start` up to `end`, and the fit that predicts them."""

    start: int
    end: int
    estimates: Floats | None
    predictions: Predictions | None
    problem: str = ""
    # In leave-future-out validation, each period's Pareto k.
    pareto_k: Floats | None = None


class Windows:
    """`model` is a copy of the term's, and reads the periods that `show` last named."""

    def __init__(self, term: Term, window: int | None, levels: Floats) -> None:
        self.op, self._window, self.levels = term.op, window, levels
        data, rows = term.op.data, term.data()[0]
        self.n_units = 1 if data.units is None else len(data.units)
        self._rows = rows.reshape(self.n_units, -1, rows.shape[1])
        self.periods = self._rows.shape[1]
        # `pm.set_data` may have brought another number of periods, which then have no labels.
        self.index = (
            data.y.index if len(data.y.index) == self.periods else pd.RangeIndex(self.periods)
        )
        self._shown = pytensor.shared(rows, shape=(None, rows.shape[1]))
        self.model = term.with_rows(self._shown)

    @functools.cached_property
    def y(self) -> Floats:
        return np.hstack([self.op.model.row.y_in(rows) for rows in self._rows])

    def first(self, origin: int) -> int:
        """The first period of the sample that ends before `origin`."""
        return 0 if self._window is None else max(origin - self._window, 0)

    def _cut(self, origin: int, end: int) -> Floats:
        row, span = self.op.model.row, slice(self.first(origin), end)
        return np.vstack([row.following(0 * rows[0], rows[span]) for rows in self._rows])

    def show(self, origin: int) -> None:
        self._shown.set_value(self._cut(origin, origin))

    def terms(self, parameters: Floats, origin: int, end: int) -> Floats:
        """The log densities from `origin` up to `end`: (draws, periods, units)."""
        engine, rows = self.op.filter._engine(self.op.model), self._cut(origin, end)
        if self.op.filter._is_joint:
            terms = [engine.filter(draw, rows).loglik for draw in parameters]
        else:
            terms = [engine.likelihood.value(draw, rows)[0] for draw in parameters]
        by_unit = np.reshape(terms, (len(parameters), self.n_units, -1))
        return np.swapaxes(by_unit[..., origin - end :], 1, 2)

    def predict(
        self, parameters: Floats, log_weights: Floats, terms: Floats, origin: int, seed: Any
    ) -> Predictions:
        """From draws whose weights, (draws, periods), sum to 1 in each period of `terms`."""
        end, count = origin + terms.shape[1], len(parameters)
        op, first = self.op, origin - self.first(origin)
        data = replace(op.data, y=replace(op.data.y, index=self.index[self.first(origin) : end]))
        fixed: dict[str, Any] = {
            "rows": [self._cut(origin, end)] * count,
            "future": [data.inputs[:0]] * count,
        }
        engine = op.filter._engine(op.model)
        case = Case(
            str(op.filter), op.model, data, None, engine=engine, parameters=parameters, **fixed
        )
        weights, rng, parts = np.exp(log_weights), np.random.default_rng(seed), []
        for unit, y in zip(case.by_unit(), np.split(self.y[origin:end], self.n_units, axis=1)):
            mixture = risk.Mixture(unit, first, range(count), weights)
            figures = mixture.figures(self.levels)
            try:
                pit = mixture.transforms(y, rng)
            except UnsupportedModelError:
                # Without a distribution function there is still the log score.
                pit = np.nan * y
            parts.append([pit, *figures])
        loglik = logsumexp(terms + log_weights[..., None], axis=0)
        return Predictions(loglik, *(np.concatenate(arrays, axis=-1) for arrays in zip(*parts)))


def failure_in(terms: Floats) -> bool:
    return first_failure(terms.ravel()) is not None
