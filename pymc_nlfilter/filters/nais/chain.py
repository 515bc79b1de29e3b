"""The importance density of one group of latent states, as stages for `compiler.sweeps`.

It is the model's own transition, *tilted* by a Gaussian guess at the density of the data from
period t on: q(x[t] | x[t-1]) is p(x[t] | x[t-1]) exp(g'd - d'Wd / 2) / chi(x[t-1]), where d is x[t]
less a centre. The tilt of period t is fitted to that period's log density plus log chi of the next,
so a site spans two periods wherever the transition is not linear.

The fit takes place on nodes centre + spread @ z, and in the units of z. That makes it, and the
floor that keeps W positive, independent of the states' units.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_nlfilter.compiler.sweeps import SweepStage, SweepTape, moved_to, shifted
from pymc_nlfilter.filters.nais.algebra import floored, inverse, inverse_root, spread_of, whitener
from pymc_nlfilter.filters.nais.kernels.contract import BATCH
from pymc_nlfilter.filters.nais.targets import Latent, Signal, exponents
from pymc_nlfilter.tracing.calculus import jacobian
from pymc_nlfilter.tracing.expression import (
    ONE,
    ZERO,
    Expr,
    Exprs,
    as_exprs,
    elementwise,
    log,
    select,
    sqrt,
    substitute,
    total,
)
from pymc_nlfilter.tracing.matrices import from_lower, gram, identity, matmul, sandwich, symmetric

# The floor of a tilt's precision, relative to the nodes' own precision.
_FLOOR = 0.005
# The most that one iteration changes an exponent at the centre.
_REACH = 2.0


class PathTilt(NamedTuple):
    centre: Exprs
    slope: Exprs
    precision: Exprs

    def slope_at(self, x: Exprs) -> Exprs:
        return self.slope - matmul(self.precision, x - self.centre)

    def _shock_precision(self, loadings: Exprs) -> Exprs:
        return identity(loadings.shape[1]) + sandwich(loadings.T, self.precision)

    def shock_cov(self, loadings: Exprs) -> Exprs:
        """The shocks' covariance under the tilt."""
        return inverse(self._shock_precision(loadings))

    def shocks(self, mean: Exprs, loadings: Exprs) -> tuple[Exprs, Exprs]:
        """Under the tilt, the shocks' mean and an upper triangular root of their covariance."""
        root = inverse_root(self._shock_precision(loadings)).T
        return matmul(root, matmul(root.T, matmul(loadings.T, self.slope_at(mean)))), root

    def draw(self, mean: Exprs, loadings: Exprs, normals: Exprs) -> tuple[Exprs, Expr]:
        """The next states, and the log of their density in the model over that under the tilt."""
        expected, root = self.shocks(mean, loadings)
        shocks, ratio = _shifted_shocks(expected, root, normals)
        return mean + matmul(loadings, shocks), ratio + _log_determinant(root)

    def log_normaliser(self, mean: Exprs, loadings: Exprs) -> Expr:
        """log chi."""
        slope, root = self.slope_at(mean), self.shocks(mean, loadings)[1]
        pull = matmul(root.T, matmul(loadings.T, slope))
        level = total((mean - self.centre) * (self.slope + slope))
        return 0.5 * (level + total(pull * pull)) + _log_determinant(root)


def _log_determinant(triangular: Exprs) -> Expr:
    return log(math.prod(np.diagonal(triangular), start=ONE))


def _shifted_shocks(expected: Exprs, root: Exprs, normals: Exprs) -> tuple[Exprs, Expr]:
    """The shocks, and the log of their standard normal density over that of the `normals`."""
    shocks = expected + matmul(root, normals)
    return shocks, 0.5 * (total(normals * normals) - total(shocks * shocks))


def _finite_or_zero(values: Exprs) -> Exprs:
    """Nodes at which the density is zero or overflows say nothing: the period gets no site."""
    return elementwise(select, abs(total(values)) < math.inf, values, 0)


class Chain:
    """The variables of one group of states on the tapes, and the stages that fill them.

    Sites span the first `n_spanned` states. `site` is for the caller to fill: the b and the lower
    triangle of the C that fit the data's log density at the nodes with b'z - z'Cz / 2.
    """

    def __init__(
        self,
        latent: Latent,
        n_spanned: int,
        exponents: list[Exprs],
        placement: SweepTape,
        fit: SweepTape,
    ) -> None:
        self.latent, self.exponents, self._fit = latent, exponents, fit
        self.size, self.n_spanned = len(latent.x), n_spanned
        self.centre, self.spread = placement.scalars(self.size), placement.lower(n_spanned)
        self.site = fit.scalars(n_spanned * (n_spanned + 3) // 2)
        self.tilt = PathTilt(
            fit.scalars(self.size), fit.scalars(self.size), fit.lower(self.size, True)
        )
        self.n_shocks = max(latent.loadings.shape[1], latent.initial_root.shape[1])
        self._shock_cov = fit.lower(self.n_shocks, symmetric=True)
        self._jacobian = jacobian(latent.mean, latent.x)

    def _at(self, expressions: Exprs, x: Exprs) -> Exprs:
        return substitute(expressions, dict(zip(self.latent.x, x)))

    def _stored_cov(self, loadings: Exprs) -> Exprs:
        return self._shock_cov[: loadings.shape[1], : loadings.shape[1]]

    def _step(self, last: Exprs | None) -> tuple[Exprs, Exprs]:
        """The model's mean and loadings, given the last states if there are any."""
        if last is None:
            return self.latent.initial_mean, self.latent.initial_root
        return self._at(self.latent.mean, last), self._at(self.latent.loadings, last)

    def nodes(self, z: Exprs, lag: int = 0) -> Exprs:
        """The states at the nodes. Those that no site spans stay at their centre."""
        x = shifted(self.centre, lag)
        spread = from_lower(shifted(self.spread[np.tril_indices(len(z))], lag), len(z))
        x[: len(z)] += matmul(spread, z)
        return x

    def _placed(self, centre: Exprs, spread: Exprs) -> tuple[list[Exprs], list[Exprs]]:
        return [moved_to("result", self.centre), moved_to("result", self.spread)], [centre, spread]

    def _spread(self, cov: Exprs) -> Exprs:
        return spread_of(cov[: self.n_spanned, : self.n_spanned])

    def start(self, tape: SweepTape, signals: list[Signal]) -> list[SweepStage]:
        """The first nodes come from an extended Kalman filter. It reads the series that measure
        the states, and takes each exponent to be known to within 1."""
        latent, cov = self.latent, tape.lower(self.size, symmetric=True)
        last = shifted(moved_to("result", self.centre), -1)
        mean, transition = self._at(latent.mean, last), self._at(self._jacobian, last)
        if exponents(latent.mean, latent.x):
            # Unchecked by data, a path through exponentials can run away.
            mean, transition = last, identity(self.size)
        noise = gram(self._at(latent.loadings, last))
        predictions: dict[Any, tuple[Exprs, Exprs]] = {
            "first": (latent.initial_mean, gram(latent.initial_root)),
            "later": (mean, sandwich(transition, shifted(cov, -1)) + noise),
        }
        stages = []
        for periods, moments in predictions.items():
            for signal in signals:
                fitted, variance = self._at(as_exprs([signal.mean, signal.variance]), moments[0])
                slope = jacobian(signal.mean, latent.x)
                moments = _updated(*moments, slope, signal.y - fitted, variance, signal.seen)
            for slope in self.exponents:
                moments = _updated(*moments, slope, 0, ONE, ONE)
            targets, values = self._placed(moments[0], self._spread(moments[1]))
            stages.append(SweepStage([targets, cov], [values, moments[1]], periods=periods))
        return stages

    def _split(self, site: Exprs) -> tuple[Exprs, Exprs]:
        return site[: self.n_spanned], from_lower(site[self.n_spanned :], self.n_spanned, True)

    def refit(self, z: Exprs, regression: Exprs | None) -> list[SweepStage]:
        """For a backward sweep. A transition that is not linear needs the `regression`."""
        if self.latent.is_linear:
            slope, precision = self._fit.scalars(self.size), self._fit.lower(self.size, True)
            tilt = self._tilted(
                _finite_or_zero(self.site), shifted(slope, 1), shifted(precision, 1)
            )
            ahead = [slope, precision]
        else:
            ahead = [self._fit.scalars(len(self.site))]
            site = _finite_or_zero(self.site) + _finite_or_zero(shifted(ahead[0], 1))
            tilt = self._tilted(site, 0 * self.centre, 0 * identity(self.size))
        last = shifted(self.centre, -1)
        root, loadings = self.latent.initial_root, self._at(self.latent.loadings, last)
        cov = tilt.shock_cov(loadings)
        targets, values = [self.tilt, self._stored_cov(loadings)], [tilt, cov]
        first = [self.tilt, self._stored_cov(root)], [tilt, tilt.shock_cov(root)]
        stages = [SweepStage(*first, periods="first")]
        if self.latent.is_linear:
            carried = self._carried_back(tilt, loadings, cov)
            return [*stages, SweepStage([targets, ahead], [values, carried], periods="later")]
        assert regression is not None
        fitted = regression * self.tilt.log_normaliser(*self._step(self.nodes(z, -1)))
        return [
            *stages,
            SweepStage(targets, values, periods="later"),
            SweepStage(ahead, fitted, self._fit.lanes, "later"),
        ]

    def _tilted(self, site: Exprs, slope: Exprs, precision: Exprs) -> PathTilt:
        """A site added to what later periods contribute. If the site spans all states, only the
        sum must be positive, which costs less accuracy than to make each site so."""
        p, (linear, quadratic) = self.n_spanned, self._split(site)
        undo, slope, precision = whitener(self.spread), slope.copy(), precision.copy()
        if p == self.size:
            quadratic, precision = quadratic + sandwich(self.spread.T, precision), 0 * precision
        slope[:p] += matmul(undo.T, linear)
        precision[:p, :p] += sandwich(undo.T, floored(quadratic, _FLOOR))
        return PathTilt(self.centre, slope, precision)

    def _carried_back(self, tilt: PathTilt, loadings: Exprs, shock_cov: Exprs) -> list[Exprs]:
        """The slope at the last centre, and the precision, of log chi for a linear transition."""
        slope = tilt.slope_at(self._at(self.latent.mean, shifted(self.centre, -1)))
        cross = matmul(tilt.precision, loadings)
        gain = matmul(cross, shock_cov)
        slope = slope - matmul(gain, matmul(loadings.T, slope))
        precision = symmetric(tilt.precision - matmul(gain, cross.T))
        return [matmul(self._jacobian.T, slope), sandwich(self._jacobian.T, precision)]

    def move(self, damping: Expr) -> list[SweepStage]:
        """For a forward sweep: the nodes go part of the way to the new density's marginals."""
        latent, tilt = self.latent, self.tilt
        mean, cov = self._fit.scalars(self.size), self._fit.lower(self.size, symmetric=True)
        last = shifted(mean if latent.is_linear else self.centre, -1)
        transition = self._at(self._jacobian, last)
        predicted = self._at(latent.mean, last) + matmul(transition, shifted(mean, -1) - last)
        steps: dict[Any, tuple[Exprs, Exprs]] = {
            "first": (latent.initial_mean, latent.initial_root),
            "later": (predicted, self._at(latent.loadings, last)),
        }
        stages = []
        for periods, (prior, loadings) in steps.items():
            own = sandwich(loadings, self._stored_cov(loadings))
            new_mean, new_cov = prior + matmul(own, tilt.slope_at(prior)), own
            if periods == "later":
                kept = matmul(identity(self.size) - matmul(own, tilt.precision), transition)
                new_cov = own + sandwich(kept, shifted(cov, -1))
            targets, values = self._placed(
                self.centre + self._limited(new_mean - self.centre, damping),
                self.spread + damping * (self._spread(new_cov) - self.spread),
            )
            stages.append(SweepStage([targets, mean, cov], [values, new_mean, new_cov], 1, periods))
        return stages

    def _limited(self, step: Exprs, damping: Expr) -> Exprs:
        """A Newton step from the flat side of an exponential overshoots by orders of magnitude."""
        limited = step * damping
        for i, move in enumerate(step):
            if squares := [e[i] * e[i] for e in self.exponents if e[i] is not ZERO]:
                stiffness = total(squares) * (1 / _REACH**2 / len(squares))
                limited[i] /= sqrt(1 + stiffness * (move * move))
        return limited

    def draws(
        self, path: Exprs, noise: Exprs, log_weight: Exprs
    ) -> tuple[list[SweepStage], list[SweepStage]]:
        """Stages that run once on the fit's tape, and those that then draw a batch's `path`. They
        add the log of its density in the model, over that under the tilts, to `log_weight`."""
        shared, drawing = [], []
        for periods, last in kinds_of_period(path):
            mean, loadings = self._step(last)
            # All that the draws have in common is worked out beforehand.
            if last is not None and self.latent.has_varying_noise:
                tilt = PathTilt(*(moved_to("given", part) for part in self.tilt))
                expected, root = tilt.shocks(mean, loadings)
                log_determinant = _log_determinant(root)
            else:
                offset, root = self.tilt.shocks(0 * mean, loadings)
                gain = -matmul(self._stored_cov(loadings), matmul(loadings.T, self.tilt.precision))
                values = [offset, gain, root, as_exprs([_log_determinant(root)])]
                stored = [self._fit.like(value) for value in values]
                shared.append(SweepStage(stored, values, periods=periods))
                offset, gain, root, (log_determinant,) = (moved_to("given", s) for s in stored)
                expected = offset + matmul(gain, mean)
            shocks, ratio = _shifted_shocks(expected, root, noise[: len(root)])
            outputs = [path, log_weight], [mean + matmul(loadings, shocks), ratio + log_determinant]
            drawing.append(SweepStage(*outputs, BATCH, periods))
        return shared, drawing


def kinds_of_period(carried: Exprs) -> list[tuple[Any, Exprs | None]]:
    """The kinds of period that differ, each with what it inherits from the one before."""
    return [("first", None), ("later", shifted(carried, -1))] if len(carried) else [("all", None)]


def _updated(
    mean: Exprs, cov: Exprs, slope: Exprs, error: Any, variance: Expr, seen: Expr
) -> tuple[Exprs, Exprs]:
    """A Kalman update, left out if the measurement is unseen or has no finite variance."""
    cross = matmul(cov, slope)
    spread = total(slope * cross) + variance
    counts = seen & (spread > 0) & (spread < math.inf)
    gain = elementwise(select, counts, cross * (1 / spread), 0)
    return mean + gain * error, symmetric(cov - np.outer(gain, cross))
