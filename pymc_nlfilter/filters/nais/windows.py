"""Filtering by NAIS: each period's states come from a density fitted to the data up to then.

On a long sample that would take a time quadratic in its length, and the weights would collapse. So
the paths cover a *window* of the last periods, which starts from a normal distribution with the
moments that the filter predicted there. A new window takes over only if it agrees with the old one
about the periods that they share. Otherwise the old one grows.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.filters.engine import Clouds, FilterFailure, FilterPass
from pymc_nlfilter.filters.nais.kernels.contract import NaisSizes
from pymc_nlfilter.filters.nais.kernels.density import fitted_density
from pymc_nlfilter.filters.nais.kernels.draws import draw_ends
from pymc_nlfilter.filters.nais.targets import Target
from pymc_nlfilter.filters.weighted import PassRecorder, layout_of, partly_seen, thinned_clouds
from pymc_nlfilter.kernels.likelihood import LOWEST_TERM
from pymc_nlfilter.native.workspace import named

# A window has between one and two times this many periods.
OVERLAP = 64
# The least number of draws for each period, and how many times more go into a window's start.
LEAST_DRAWS, _START_MULTIPLE = 2000, 4
# Windows agree within this many standard errors, plus this much in the log-likelihood.
_ERRORS, _SLACK = 4, 0.1


class _Ends(NamedTuple):
    """Weighted draws of a window's last two periods."""

    earlier: Floats
    last: Floats
    log_weights: Floats
    weights: Floats
    log_mean: float

    @property
    def ess(self) -> float:
        return 1 / float(self.weights @ self.weights)

    def lag(self, periods: int) -> tuple[Floats, Floats]:
        return self.earlier if periods else self.last, self.weights


def _weighted(earlier: Floats, last: Floats, log_weights: Floats) -> _Ends:
    weights = np.exp(log_weights - (top := log_weights.max()))
    return _Ends(earlier, last, log_weights, weights / weights.sum(), top + np.log(weights.mean()))


class _Window:
    """The periods from `start` on. Its random numbers are its own."""

    def __init__(
        self, likelihood: CompiledFunction, parameters: Floats, rows: Floats, start: int, draws: int
    ) -> None:
        self._functions, sizes, *self._numbers, self._rows = likelihood.problem(parameters, rows)
        sizes = named(NaisSizes, sizes)
        self._sizes, self.start = sizes._replace(key=sizes.key ^ start, draws=draws), start

    def ends(self, t: int, seen: int, multiple: int = 1) -> _Ends:
        """Of paths up to period t, of which only the first `seen` series count."""
        rows = self._rows[self.start : t + 1].copy()
        rows[-1] = partly_seen(rows[-1], seen, self._sizes.series)
        sizes = np.array(self._sizes._replace(draws=multiple * self._sizes.draws))
        problem = self._functions, sizes, *self._numbers, rows
        log_weights, (earlier, last) = draw_ends(*problem, fitted_density(*problem))
        if not LOWEST_TERM < log_weights.max() < math.inf:
            raise FilterFailure(t if seen else max(t - 1, 0))
        return _weighted(earlier, last, log_weights)


class WindowedFilter:
    """At one vector of parameters. `restarted` makes the likelihood of `target.restarted`.

    `worst` are the draws with the poorest weights that any result rests on.
    """

    def __init__(
        self,
        target: Target,
        likelihood: CompiledFunction,
        restarted: Callable[[], CompiledFunction],
        parameters: Floats,
        rows: Floats,
    ) -> None:
        self._target, self._restarted, self._layout = target, restarted, layout_of(target.model)
        self._parameters, self._rows, self._k = parameters, rows, len(target.model.observed)
        self._draws = max(named(NaisSizes, likelihood.sizes).draws, LEAST_DRAWS)
        self._window = _Window(likelihood, parameters, rows, 0, self._draws)
        self.worst: _Ends | None = None

    def _used(self, ends: _Ends) -> _Ends:
        if self.worst is None or ends.ess < self.worst.ess:
            self.worst = ends
        return ends

    def _stretches(self) -> Iterator[range]:
        """The periods for which each window serves. It is in place when they are yielded."""
        periods = len(self._rows)
        for first, stop in itertools.pairwise([0, *range(2 * OVERLAP, periods, OVERLAP), periods]):
            if first:
                self._try_restart(first - OVERLAP, first)
            yield range(first, stop)

    def _try_restart(self, start: int, now: int) -> None:
        origin = self._window.ends(start, 0, _START_MULTIPLE)
        values = self._target.restart_values(*self._layout.moments(*origin.lag(0)))
        parameters = np.r_[self._parameters, values]
        window = _Window(self._restarted(), parameters, self._rows, start, self._draws)
        old = self._window.ends(now, 0)
        try:
            new = window.ends(now, 0)
        except FilterFailure:
            return
        if self._agree(old, new, old.log_mean - origin.log_mean - new.log_mean):
            self._window = window
            self._used(origin)

    def _agree(self, old: _Ends, new: _Ends, gap: float) -> bool:
        """In the states' means and sds, and in the log-likelihood, of which `gap` is the change."""
        error = _ERRORS * math.sqrt(1 / old.ess + 1 / new.ess)
        means, covs = zip(*(self._layout.moments(*ends.lag(0)) for ends in (old, new)))
        sds = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
        room = error * sds.max(axis=0) + 1e-12 * np.abs(means[0])
        are_close = (abs(means[1] - means[0]) <= room) & (abs(sds[1] - sds[0]) <= room)
        return bool(are_close.all()) and abs(gap) <= error + _SLACK

    def filter(self) -> FilterPass:
        """One set of paths gives a period's filtered states and the next one's predicted states."""
        recorder = PassRecorder(self._layout, self._parameters, self._rows)
        # After a failure the recorder's terms stay at -inf.
        with contextlib.suppress(FilterFailure):
            for periods in self._stretches():
                before = self._window.ends(periods.start, 0)
                for t in periods:
                    lag = int(t + 1 < len(self._rows))
                    after = self._used(self._window.ends(t + lag, 0 if lag else self._k))
                    recorder.record(t, before.lag(0), after.lag(lag))
                    if self._layout.has_tails and not self._layout.n_linear:
                        self._mend_tails(recorder, t, before)
                    recorder.terms[t], before = after.log_mean - before.log_mean, after
        return recorder.result()

    def clouds(self) -> Clouds:
        each = (self._used(self._window.ends(t, 0)).lag(0) for ts in self._stretches() for t in ts)
        return thinned_clouds(self._layout, each, len(self._rows))

    def _mend_tails(self, recorder: PassRecorder, t: int, predicted: _Ends) -> None:
        """Fit again wherever the row's earlier series leave few of the predicted draws."""
        ends, is_refitted = predicted, False
        for series in range(1, self._k):
            log_weights = ends.log_weights + recorder.log_density(t, series - 1, ends.last)
            ends = _weighted(ends.earlier, ends.last, np.fmax(log_weights, -np.inf))
            if not ends.ess >= predicted.ess / 4:
                ends, is_refitted = self._window.ends(t, series), True
            if is_refitted:
                recorder.replace_tails(t, series, ends.lag(0), ends.log_mean - predicted.log_mean)

    def _final(self) -> _Ends:
        for _ in self._stretches():
            pass
        return self._used(self._window.ends(len(self._rows) - 1, self._k, _START_MULTIPLE))

    def last_moments(self) -> tuple[Floats, Floats]:
        return self._layout.moments(*self._final().lag(0))

    def last_states(self, draws: int, rng: np.random.Generator) -> Floats:
        return self._layout.sample(self._parameters, *self._final().lag(0), draws, rng)
