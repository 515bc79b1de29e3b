"""Quantiles and expected shortfalls: of a filter's predictive distribution, or of drawn paths."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import UnsupportedModelError
from pymc_nlfilter.filters.results.cases import Case
from pymc_nlfilter.filters.results.predictive import Normal, Predictive, on_clouds
from pymc_nlfilter.progress import track

NAMES = "predicted_quantile", "predicted_shortfall"
DIMS = "time", "level", "observed_state"
_LEAST_LEVEL, _MOST_STEPS = 1e-6, 200
# From a relative error of this size in the probability, one more step is exact enough.
_CLOSE_FOR_NEWTON, _CLOSE_FOR_SECANT = 1e-4, 1e-7
# A posterior's distributions are kept between steps up to this size, and beyond it made again.
_KEPT_BYTES = 1e9
# A long posterior's quantiles are first found on so many of its draws.
_PILOT_DRAWS = 12


def read_levels(levels: Any) -> Floats:
    values = np.atleast_1d(np.array(() if levels is None else levels, dtype=float))
    is_inside = (values >= _LEAST_LEVEL) & (values <= 1 - _LEAST_LEVEL)
    if values.ndim != 1 or not is_inside.all() or len(set(values)) < len(values):
        raise ValueError(
            f"levels must be distinct probabilities between {_LEAST_LEVEL:g} and 1 - "
            f"{_LEAST_LEVEL:g}, such as [0.01, 0.05], not {levels!r}."
        )
    return values


class Mixture:
    """Some draws' predictive distributions of the periods from `first` on, one for each series.

    `weights`, (draws, periods), sum to 1 in each period. By default they are equal.
    """

    def __init__(self, case: Case, first: int, draws: range, weights: Floats | None = None) -> None:
        self._case, self._first, self._draws = case, first, draws
        self._weights = np.full((len(draws), 1), 1 / len(draws)) if weights is None else weights
        self._kept: dict[int, list[Predictive]] = {}
        self._bytes = 0

    def _of(self, draw: int) -> list[Predictive]:
        if draw in self._kept:
            return self._kept[draw]
        case, first, series = self._case, self._first, range(len(self._case.model.observed))
        parameters, rows = case.parameters[draw], case.rows[draw]
        clouds = case.engine.clouds(parameters, rows, case.last(draw))
        each: list[Predictive]
        if clouds is None:
            run = case.run(draw)
            if run.tails is not None:
                raise UnsupportedModelError(f"{case.name} gives no quantiles.")
            mean, cov = run.predicted_observed_mean[first:], run.predicted_observed_cov[first:]
            each = [Normal(mean[:, j], cov[:, j, j]) for j in series]
        else:
            clouds = clouds._replace(ends=clouds.ends[first:])
            each = [on_clouds(clouds, j, parameters, rows[first:]) for j in series]
            self._bytes += 32 * len(each) * int(clouds.ends[-1] - clouds.ends[0])
        if self._bytes < _KEPT_BYTES or not self._kept:
            self._kept[draw] = each
        return each

    def mean(self, ask: Callable[[Predictive, int, int], Floats], n_levels: int) -> Floats:
        """Of `ask(distribution, level, series)` over the draws: (levels, series, ..., periods)."""
        total: Any = 0.0
        for draw, weights in zip(track(self._draws, "Finding quantiles"), self._weights):
            each = self._of(draw)
            answers = [[ask(p, i, j) for j, p in enumerate(each)] for i in range(n_levels)]
            total += np.where(weights > 0, weights * np.array(answers), 0)
        return total

    def tails(self, signs: Any, q: Floats) -> Floats:
        """`Predictive.tail` at `q`, (levels, series, periods)."""
        return np.moveaxis(self.mean(lambda p, i, j: p.tail(signs[i], q[i, j]), len(signs)), 2, 0)

    @property
    def _is_discrete(self) -> np.ndarray:
        return np.array([p.is_discrete for p in self._of(self._draws[0])])[:, None]

    def transforms(self, y: Floats, rng: np.random.Generator) -> Floats:
        """The probability below each of y, (periods, series). A count's own is split at random."""
        steps = np.array(
            [0 * self._is_discrete, 1 * self._is_discrete][: 1 + self._is_discrete.any()]
        )
        with np.errstate(all="ignore"):
            reached = self.tails([1] * len(steps), y.T - steps)[0]
        return (reached[0] + rng.random(y.shape).T * (reached[-1] - reached[0])).T + 0 * y

    def figures(self, levels: Floats) -> tuple[Floats, Floats]:
        """Quantiles and shortfalls, (periods, levels, series)."""
        if not len(levels):
            shape = len(self._case.rows[0]) - self._first, 0, len(self._case.model.observed)
            return np.empty(shape), np.empty(shape)
        signs, shares = (
            np.where(levels <= 0.5, 1, -1),
            np.minimum(levels, 1 - levels)[:, None, None],
        )
        pilot, stride = self, len(self._draws) // _PILOT_DRAWS
        if stride > 2:
            pilot = Mixture(self._case, self._first, self._draws[::stride])
            pilot._kept = self._kept
        # NaN marks the periods after a failure, and infinity those of a diffuse start.
        with np.errstate(all="ignore"):
            rough = pilot.mean(lambda p, i, j: np.array([p.centre, p.width]), 1)[0]
            centre, width = (
                np.nan_to_num(rough[:, 0], posinf=0, neginf=0),
                np.nan_to_num(rough[:, 1], nan=1, posinf=1),
            )
            q = signs[:, None, None] * centre + scipy.special.ndtri(shares) * width
            for each in dict.fromkeys([pilot, self]):
                q = _solve(each, signs, shares, q, width, self._is_discrete)
            excess = self.mean(lambda p, i, j: p.excess(signs[i], q[i, j], width[j]), len(signs))
            results = signs[:, None, None] * np.array([q, q - excess / shares]) + 0.0
        quantiles, shortfalls = np.moveaxis(results, -1, 1)
        return quantiles, shortfalls


def of_predictions(case: Case, levels: Floats, first: int = 0) -> tuple[Floats, Floats]:
    """`Mixture.figures`, over all the case's draws."""
    return Mixture(case, first, range(len(case.parameters))).figures(levels)


def _solve(
    mixture: Mixture, signs: Any, shares: Floats, q: Floats, width: Floats, is_discrete: Any
) -> Floats:
    """The least q whose lower tail reaches its share, (levels, series, periods).

    Newton's method on the tail's logarithm, or without a density the secant, inside a bracket.
    """
    low, high, found = (np.full(q.shape, start) for start in (-np.inf, np.inf, np.nan))
    q, stride = np.where(is_discrete, np.floor(q), q), np.maximum(width, 1.0 * is_discrete)
    before, gap_before = found, found
    for _ in range(_MOST_STEPS):
        probability, density = mixture.tails(signs, q)
        gap, has_density = np.log(probability / shares), ~np.isnan(density)
        low, high = np.where(gap < 0, q, low), np.where(gap >= 0, q, high)
        slope = np.where(has_density, density / probability, (gap - gap_before) / (q - before))
        guess = np.where(is_discrete, np.nan, q - gap / slope)
        is_close = np.abs(gap) < np.where(has_density, _CLOSE_FOR_NEWTON, _CLOSE_FOR_SECANT)
        is_close &= np.isfinite(guess)
        is_tight = high - low <= np.where(is_discrete, 1, 1e-14 * (np.abs(q) + width))
        found = np.where(is_close, guess, np.where(is_tight, high, found))
        is_open = ~(is_close | is_tight | np.isnan(gap + q * 0))
        if not is_open.any():
            break
        is_trusted = (guess > low) & (guess < high) & (np.abs(guess - q) < 4 * stride)
        following = np.where(is_trusted, guess, _between(low, high, stride))
        stride, before, gap_before = np.where(np.isinf(high - low), 2 * stride, stride), q, gap
        q = np.where(is_open, np.where(is_discrete, np.floor(following), following), np.nan)
    return found


def _between(low: Floats, high: Floats, stride: Floats) -> Floats:
    """The middle of a bracket, or a stride into its open end."""
    middle = np.where(np.isinf(high), low + stride, (low + high) / 2)
    return np.where(np.isinf(low), high - stride, middle)


def of_paths(observed: Floats, levels: Floats) -> list[Floats]:
    """Quantiles, shortfalls and the standard errors of both, from (draws, periods, series)."""
    results, count = [], len(observed)
    for level in levels:
        sign, share = (1, level) if level <= 0.5 else (-1, 1 - level)
        values, reach = sign * observed, (share * (1 - share) / count) ** 0.5
        places = np.clip([share - reach, share, share + reach], 0, 1)
        below, q, above = np.quantile(values, places, axis=0, method="inverted_cdf")
        excess = np.maximum(q - values, 0) / share
        shortfall_error = excess.std(axis=0) / count**0.5
        results.append(
            [sign * q, sign * (q - excess.mean(axis=0)), (above - below) / 2, shortfall_error]
        )
    return list(np.transpose(results, (1, 2, 0, 3)))
