"""One series' predictive distribution in each period, for one draw of the parameters.

Each class knows the lower tail of `sign` times the series, so an upper tail is a lower one too.
"""

import math
from typing import Any, Protocol

import numpy as np
import scipy.special

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.program import ArrayFunction, Function, Program
from pymc_nlfilter.errors import UnsupportedModelError
from pymc_nlfilter.filters.engine import Clouds
from pymc_nlfilter.filters.results.kernels import tails
from pymc_nlfilter.statespace.distributions.distribution import Distribution
from pymc_nlfilter.statespace.single_path import has_location_and_scale
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import (
    ONE,
    PARAMETER,
    ZERO,
    Expr,
    flatten,
    log,
    sqrt,
    substitute,
    symbols,
)

_CELLS = 2048
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# The outermost cells reach to infinity, and are cut into halves, quarters and so on.
_HALVINGS = 40
# Counts that spread more widely than this are integrated, to a relative error of about 1e-4.
_MOST_SUMMED, _RULE_STEP = 1000, 0.08
_POINT = symbols("noise", 1)[0]


class Predictive(Protocol):
    """`q` is (periods,), with NaN where nothing is asked."""

    is_discrete: bool
    # A rough centre and width of each period's distribution.
    centre: Floats
    width: Floats

    def tail(self, sign: int, q: Floats) -> Floats:
        """The probability at or below `q`, and the density there or NaN: (2, periods)."""

    def excess(self, sign: int, q: Floats, width: Floats) -> Floats:
        """The mean of max(q - Y, 0)."""


class Normal:
    is_discrete = False

    def __init__(self, mean: Floats, variance: Floats) -> None:
        self.centre, self.width = mean, np.sqrt(variance)

    def tail(self, sign: int, q: Floats) -> Floats:
        z = (q - sign * self.centre) / self.width
        return np.array([scipy.special.ndtr(z), np.exp(-z * z / 2) / math.tau**0.5 / self.width])

    def excess(self, sign: int, q: Floats, width: Floats) -> Floats:
        probability, density = self.tail(sign, q)
        return (q - sign * self.centre) * probability + self.width**2 * density


def _marginal(model: TracedModel, series: int) -> tuple[Distribution, int]:
    """The distribution that a series belongs to, and its place there."""
    for part in model.observation.independent_parts:
        if series < part.size:
            return part, series
        series -= part.size
    raise IndexError(series)


def _alone(model: TracedModel, series: int, expression: Expr, value: Expr) -> Expr:
    """The expression when only this series is seen, with this value."""
    others = dict.fromkeys(flatten([model.row.y, model.row.seen]), ZERO)
    return substitute(
        expression, others | {model.row.y[series]: value, model.row.seen[series]: ONE}
    ).item()


class _Form:
    """What is compiled for one series of a model. Function 0 gives a centre and a width."""

    def __init__(self, model: TracedModel, series: int) -> None:
        part, place = _marginal(model, series)
        self.support, self.standard = part.support, None
        if placed := _location_and_scale(model, series):
            location, scale, log_density = placed
            self.standard = ArrayFunction([model.parameters, _POINT], log_density)
            functions = [Function(model.x, [location, scale])]
        elif part.tails is None:
            raise UnsupportedModelError(
                f"Quantiles need a distribution function, which PyMC lacks for {part.family}."
            )
        else:
            moments: Any = [np.nan, np.nan]
            if part.mean is not None and part.cov is not None:
                moments = [part.mean[place], sqrt(part.cov[place, place])]
            # For counts, P(Y <= q) is P(Y < q + 1), and P(-Y <= q) is P(Y > -q - 1).
            edge = _POINT + 1.0 * part.support.is_discrete
            sides = [
                _alone(model, series, *side) for side in zip(part.tails[:, place], (edge, -edge))
            ]
            functions = [
                Function(model.x, moments),
                *(Function([model.x, _POINT], s) for s in sides),
            ]
        self.program = Program(model.parameters, [], functions)
        self.addresses = self.program.addresses()[:, 0]


def _location_and_scale(model: TracedModel, series: int) -> tuple[Expr, Expr, Expr] | None:
    """And the standard log density at `_POINT`, if its shape depends on the parameters alone."""
    part, place = _marginal(model, series)
    if part.is_normal:
        assert part.mean is not None and part.cov is not None
        log_density = -0.5 * (math.log(math.tau) + _POINT * _POINT)
        return part.mean[place], sqrt(part.cov[place, place]), log_density
    if not has_location_and_scale(part):
        return None
    *shapes, locations, scales = part.parameters
    if any(shape.depends > PARAMETER for shape in flatten(shapes)):
        return None
    location, scale = (
        locations[place],
        scales[place] if scales.ndim == 1 else sqrt(scales[place, place]),
    )
    # Any state and row will do to standardise the model's own density.
    assert part.log_densities is not None
    own = _alone(model, series, part.log_densities[place], location + scale * _POINT) + log(scale)
    anywhere = dict(zip(model.x, model.initial_mean + 0.1)) | dict.fromkeys(model.row.symbols, ONE)
    return location, scale, substitute(own, anywhere).item()


def _table(density: ArrayFunction, parameters: Floats, sign: int) -> Floats:
    """For `tails.of_scaled`, by Gauss-Legendre quadrature of the density over each cell."""
    knots, step = np.linspace(-1, 1, _CELLS + 1), 2 / _CELLS
    # Distances from -1 keep their digits where u itself would not.
    edges = np.concatenate(
        [step * 0.5 ** np.arange(_HALVINGS, 0, -0.5), 1 + knots[1 : _CELLS // 2 + 1]]
    )

    def half(side: int) -> Floats:
        """Probability and mean from minus infinity up to each knot, and the density: side * z."""
        widths = np.diff(edges)[:, None] / 2
        v = np.append(edges[:-1, None] + widths * (1 + _NODES), edges[-_CELLS // 2 :])
        z = 1 - 1 / v
        heights = np.exp(density(parameters[:, None], side * z[None])[0])
        inner = slice(widths.size * len(_NODES))
        masses = (heights / v**2)[inner].reshape(-1, len(_NODES)) * widths * _WEIGHTS
        means = (masses * z[inner].reshape(masses.shape)).sum(axis=1)
        # A mean whose parts do not shrink towards infinity does not exist.
        means[0] = -np.inf if means[0] and means[0] / means[2] > 0.98 else means[0]
        sums = np.cumsum([masses.sum(axis=1), means], axis=1)[:, -_CELLS // 2 :]
        return np.pad(np.vstack([sums, heights[inner.stop :]]), ((0, 0), (1, 0)))

    lower, upper = half(sign), half(-sign)[:, ::-1]
    probability = np.append(lower[0], 1 - upper[0, 1:])
    mean = np.append(lower[1], lower[1, -1] - upper[1, 0] + upper[1, 1:])
    heights, inside = (
        np.append(lower[2], upper[2, 1:]),
        np.pad(1 - abs(knots[1:-1]), 1, constant_values=1),
    )
    slopes = step * heights / inside**2
    return np.array([probability, slopes, mean, slopes * knots / inside, heights])


class _OnCloud:
    def __init__(self, form: _Form, parameters: Floats, rows: Floats, clouds: Clouds) -> None:
        self._form, self._parameters, self._rows = form, parameters, np.ascontiguousarray(rows)
        self._theta, self.is_discrete = form.program.theta(parameters), form.support.is_discrete
        span = slice(clouds.ends[0], clouds.ends[-1])
        self._ends, self._weights = clouds.ends - clouds.ends[0], np.array(clouds.weights[span])
        self._points = np.ascontiguousarray(clouds.points[:, span])
        arguments = self._theta, self._rows, self._ends, self._points
        self._centres, self._scales = tails.at_points(form.addresses[0], *arguments, 2)
        self.centre = self._mean(self._centres)
        spread = (self._centres - np.repeat(self.centre, np.diff(self._ends))) ** 2
        self.width = np.sqrt(self._mean(self._scales**2 + spread))

    def _mean(self, values: Floats) -> Floats:
        totals = np.add.reduceat(
            np.append(np.where(self._weights, self._weights * values, 0), 0), self._ends[:-1]
        )
        return np.where(np.diff(self._ends), totals, np.nan)


class Scaled(_OnCloud):
    """A mixture of one standard distribution at many locations and scales."""

    def __init__(self, form: _Form, parameters: Floats, rows: Floats, clouds: Clouds) -> None:
        super().__init__(form, parameters, rows, clouds)
        self._tables: dict[int, Floats] = {}
        self._points = self._points[:0]

    def _all(self, sign: int, q: Floats) -> Floats:
        if sign not in self._tables:
            assert self._form.standard is not None
            self._tables[sign] = _table(self._form.standard, self._parameters, sign)
        centres = self._centres if sign > 0 else -self._centres
        return tails.of_scaled(
            self._tables[sign], self._ends, centres, self._scales, self._weights, q
        )

    def tail(self, sign: int, q: Floats) -> Floats:
        return self._all(sign, q)[: tails.EXCESS]

    def excess(self, sign: int, q: Floats, width: Floats) -> Floats:
        excess = self._all(sign, q)[tails.EXCESS]
        return excess if np.isfinite(self._tables[sign][2, 1]) else np.inf + q


class General(_OnCloud):
    """A mixture of any family that has a distribution function."""

    def _probability(self, sign: int, q: Floats) -> Floats:
        support, address = self._form.support, self._form.addresses[1 if sign > 0 else 2]
        low, high = sorted((sign * support.low, sign * support.high))
        is_inside = (q >= low if self.is_discrete else q > low) & (q < high)
        arguments = self._theta, self._rows, self._ends, self._points, self._weights
        inside = tails.averaged(address, *arguments, np.where(is_inside, q, np.nan))
        return np.where(q >= high, 1.0, inside)

    def tail(self, sign: int, q: Floats) -> Floats:
        return np.array([self._probability(sign, q[:, None])[:, 0], np.nan + q])

    def excess(self, sign: int, q: Floats, width: Floats) -> Floats:
        """The integral of the distribution function up to q."""
        is_summed = self.is_discrete & (width < _MOST_SUMMED)
        total = self._summed(sign, np.where(is_summed, q, np.nan))
        if is_summed.all():
            return total
        # The double-exponential rule, on distances from q up to the support's end.
        steps = np.arange(-3.2, 3.21, _RULE_STEP)
        sizes = np.exp(np.pi / 2 * np.sinh(steps))
        reach = (q - min(sign * self._form.support.low, sign * self._form.support.high))[:, None]
        shrink = 1 / (1 + width[:, None] * sizes / reach)
        places = np.where(is_summed, np.nan, q)[:, None] - width[:, None] * sizes * shrink
        heights = self._probability(sign, np.floor(places) if self.is_discrete else places)
        integral = (heights * shrink**2) @ (sizes * np.pi / 2 * np.cosh(steps)) * _RULE_STEP * width
        return np.where(is_summed, total, integral)

    def _summed(self, sign: int, q: Floats) -> Floats:
        total, length = np.zeros(len(q)), 4
        while not np.isnan(q).all():
            terms = self._probability(sign, q[:, None] - np.arange(1, length + 1))
            total += terms.sum(axis=1)
            q = np.where(terms[:, -1] > 1e-11 * total, q - length, np.nan)
            length = min(2 * length, 256)
        return total


def on_clouds(clouds: Clouds, series: int, parameters: Floats, rows: Floats) -> Predictive:
    form = clouds.observer.once((_Form, series), lambda model: _Form(model, series))
    return (General if form.standard is None else Scaled)(form, parameters, rows, clouds)
