"""Filtered and smoothed states, from the records of the linear filter.

The smoother is de Jong's, as in `gaussian.kernels.smoother`. A diffuse start borders its matrices
as it does the filter's (`kernels.diffuse`), which gives Durbin and Koopman's exact smoother.
"""

import functools
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.gaussian.linear.kernels import diffuse, system
from pymc_nlfilter.filters.gaussian.linear.kernels.system import LinearSizes
from pymc_nlfilter.kernels.linalg import ZERO_PIVOT
from pymc_nlfilter.kernels.spectra import root_of
from pymc_nlfilter.native.workspace import within

# De Jong's covariance is used while its rounding error is magnified by less than this.
_MOST_MAGNIFICATION = 1e3
_ALL = slice(None)


def _diagonal(squares: Floats) -> Floats:
    return np.abs(np.diagonal(squares, axis1=-2, axis2=-1))


def _norm(matrices: Floats) -> Floats:
    return np.linalg.norm(matrices, axis=(-2, -1))[..., None]


def with_infinities(cov: Floats, flat: Floats, reach: Floats) -> Floats:
    """`cov + kappa * flat.T @ flat` in the limit. `reach` is the size of what `flat` came from."""
    sizes = np.linalg.norm(flat, axis=-2)
    sizes = np.where(sizes > diffuse.NO_LOADING * reach, sizes, np.inf)
    correlation = flat.mT @ flat / sizes[..., None] / sizes[..., None, :]
    return np.where(np.abs(correlation) > diffuse.NO_LOADING, np.copysign(np.inf, correlation), cov)


class LinearPass:
    """One run of a plan that describes, without padding and time first. States are rows.

    Covariances are the finite parts. The diffuse part of each is the square of its `flat` rows.
    """

    def __init__(self, sizes: LinearSizes, terms: Floats, workspace: Floats) -> None:
        n, r, k, periods = sizes.states, sizes.read, sizes.series, len(terms)
        records = system.lay_out.py_func(within(workspace), sizes, periods)
        self.terms, self._read, self._is_valid = terms, r, np.isfinite(terms)
        first = system.lay_out_system.py_func(within(records.first[0]), sizes, n, 0)
        later = [
            system.lay_out_system.py_func(within(buffer), sizes, r, sizes.shocks)
            for buffer in records.later[sizes.varies :]
        ]

        def by_period(name: str, columns: int, opening: Floats) -> Floats:
            matrices = [opening] * sizes.varies + [getattr(item, name) for item in later]
            return np.broadcast_to(matrices, (periods, *opening.shape))[..., :columns]

        motion = by_period("motion", n, np.zeros((r + sizes.shocks, first.motion.shape[1])))
        self._transition, self._loadings = motion[:, :r], motion[:, r:]
        self._design = by_period("design", k, first.design)
        self._noise = by_period("noise", k, first.noise)
        self.predicted_mean, self.expected = records.predicted[:, :n], records.expected[:, :k]
        self._error, source = records.error[:, None, :k], records.source[:periods]
        self._whitener, self._gain = records.whitener[source, :, :k], records.gain[source, :, :r]
        self._cov, self._start_cov = records.cov[source, :, :r], records.start_cov[:, :n]

        end, rank = records.phase[:2]
        self._start_flat = records.start_flat[:rank, :n]
        shapes = (rank, r), (k, rank), (rank, r), (rank, rank)
        self._border = diffuse.Border(*(np.zeros((periods, *shape)) for shape in shapes))
        for t in range(end):
            kept = diffuse.lay_out.py_func(within(records.extra[t]), sizes, rank)
            for whole, part in zip(self._border, kept):
                whole[t] = part[:, : whole.shape[2]]

    @functools.cached_property
    def _precision(self) -> Floats:
        return self._whitener.mT @ self._whitener

    @functools.cached_property
    def _seen(self) -> Floats:
        return self._transition @ self._design

    @functools.cached_property
    def _closed_loop(self) -> Floats:
        return self._transition[..., : self._read] - self._seen @ self._gain

    @functools.cached_property
    def predicted_flat(self) -> Floats:
        later = self._border.loadings[:-1] @ self._transition[1:]
        return np.concatenate([self._start_flat[None], later])

    @property
    def reach(self) -> Floats:
        return _norm(self.predicted_flat)

    def flat_after(self, periods: Any = _ALL) -> Floats:
        """Each period's diffuse part, given the data up to itself or else up to `periods`."""
        return self._border.hidden[periods] @ self.predicted_flat

    def predicted_cov(self, periods: slice = _ALL) -> Floats:
        t = np.arange(len(self.terms))[periods]
        transition, loadings = self._transition[periods], self._loadings[periods]
        cov = transition.mT @ self._cov[t - 1] @ transition + loadings.mT @ loadings
        cov[t == 0] = self._start_cov
        return cov

    def observed_cov(self, predicted_cov: Floats) -> Floats:
        """The series' predicted covariance, with its infinities."""
        design = self._design
        reach = self.reach * np.linalg.norm(design, axis=1)
        cov = design.mT @ predicted_cov @ design + self._noise
        return with_infinities(cov, self.predicted_flat @ design, reach)

    def cancellation(self) -> float:
        """The most by which the states' variances exceed that of a series, which they sum to."""
        weights = np.diagonal(self._whitener, axis1=1, axis2=2) ** 2
        sizes = _diagonal(self._cov)[:-1, None] @ self._seen[1:] ** 2
        return float(np.max(sizes[:, 0] * weights[1:], initial=0, where=self._is_valid[1:, None]))

    def filtered(self, predicted_cov: Floats, periods: slice = _ALL) -> tuple[Floats, Floats]:
        """The mean and the covariance of all states."""
        design, whitener = self._design[periods], self._whitener[periods]
        gain = whitener.mT @ (whitener @ (design.mT @ predicted_cov))
        gain += self._border.estimator[periods] @ self.predicted_flat[periods]
        floor = gain.mT @ self._noise[periods] @ gain
        kept = predicted_cov - predicted_cov @ design @ gain
        cov = kept - gain.mT @ (design.mT @ kept) + floor
        # A state that is known exactly gets the zeros that rounding denied it.
        error = ZERO_PIVOT * _diagonal(predicted_cov)
        is_open = (_diagonal(cov) > error) | (_diagonal(floor) > ZERO_PIVOT * error)
        cov = np.where(is_open[:, None] & is_open[..., None], (cov + cov.mT) / 2, 0.0)
        return self.predicted_mean[periods] + (self._error[periods] @ gain)[:, 0], cov

    def _revisions(self, errors: Floats) -> Floats:
        """The smoothed less the predicted states, for (periods, samples, series) of errors."""
        border, r = self._border, self._read
        scores = errors @ self._precision
        direct, gradients = scores @ self._seen.mT, np.zeros((*errors.shape[:2], r))
        for t in range(len(errors) - 1, 0, -1):
            gradients[t - 1] = direct[t] + gradients[t] @ self._closed_loop[t].T
        flat = errors @ border.estimator - gradients @ border.pull.mT
        flat = np.cumsum(flat[::-1], axis=0)[::-1]
        before = (scores - gradients @ self._gain.mT) @ self._design.mT
        before[..., :r] += gradients
        revisions = before @ self._loadings.mT @ self._loadings
        revisions[0] = before[0] @ self._start_cov
        revisions[1:] += gradients[:-1] @ self._cov[:-1] @ self._transition[1:]
        return revisions + flat @ self.predicted_flat

    def smoothed_mean(self) -> Floats:
        return self.predicted_mean + self._revisions(self._error)[:, 0]

    def smoothing_errors(self, draws: int, rng: np.random.Generator) -> Floats:
        """The smoother's errors on data simulated from the model, (periods, draws, states)."""
        (periods, n, k), r = self._design.shape, self._read
        states = rng.standard_normal((periods, draws, self._loadings.shape[1])) @ self._loadings
        states[0] = rng.standard_normal((draws, n)) @ root_of(self._start_cov, self._start_cov).T
        errors = rng.standard_normal((periods, draws, k)) @ root_of(self._noise, self._noise).mT
        for t in range(periods):
            if t:
                filtered = states[t - 1, :, :r] - errors[t - 1] @ self._gain[t - 1]
                states[t] += filtered @ self._transition[t]
            errors[t] += states[t] @ self._design[t]
        return states - self._revisions(errors)

    def _information(self, predicted_cov: Floats) -> Floats:
        """What the later data tell of each period's leading states and of the diffuse part."""
        border, seen, design = self._border, self._seen, self._design
        variance = design.mT @ predicted_cov @ design + self._noise
        mixed, spread = seen @ border.estimator, border.estimator.mT @ variance @ border.estimator
        direct = np.block([[seen @ self._precision @ seen.mT, mixed], [mixed.mT, -spread]])
        identity = np.broadcast_to(np.eye(spread.shape[1]), spread.shape)
        steps = np.block([[self._closed_loop, np.zeros_like(mixed)], [-border.pull, identity]])
        information = np.zeros_like(direct)
        for t in range(len(direct) - 1, 0, -1):
            information[t - 1] = direct[t] + steps[t] @ information[t] @ steps[t].T
        return information

    def smoothed_cov(self) -> Floats:
        predicted, r = self.predicted_cov(), self._read
        filtered, information = self.filtered(predicted)[1], self._information(predicted)
        rows = np.concatenate([filtered[:, :r], self.flat_after()], axis=1)
        cov = filtered - rows.mT @ information @ rows
        peak = np.maximum.accumulate(_diagonal(information)[::-1, :r])[::-1, :, None]
        size = (filtered[:, :r] ** 2 * peak).sum(axis=1)
        is_vague = (size > _MOST_MAGNIFICATION * _diagonal(filtered)).any(axis=1)
        # The information on the diffuse part keeps the rounding error of any later vague period.
        pending = self._border.hidden - self._border.hidden[-1]
        ranks = np.rint(np.trace(pending, axis1=1, axis2=2)).astype(int)
        is_vague |= (ranks > 0) & np.logical_or.accumulate(is_vague[::-1])[::-1]
        for t in np.flatnonzero(is_vague)[::-1]:
            flat = pending[t] @ self.predicted_flat[t]
            transition, loadings = self._transition[t + 1], self._loadings[t + 1]
            gain = _regression(filtered[t], flat, ranks[t], transition, predicted[t + 1])
            kept = np.eye(len(gain))
            kept[:r] -= transition @ gain
            following = loadings.T @ loadings + cov[t + 1]
            cov[t] = kept.T @ filtered[t] @ kept + gain.T @ following @ gain
        return (cov + cov.mT) / 2


def _regression(cov: Floats, flat: Floats, rank: int, transition: Floats, ahead: Floats) -> Floats:
    """Rauch, Tung and Striebel's gain: the slopes of a state in the next, of covariance `ahead`."""
    r, unit = len(transition), np.sqrt(_diagonal(ahead))
    unit = np.where(unit > 0, unit, 1.0)[:, None]
    left, sizes, basis = np.linalg.svd(flat[:, :r] @ transition / unit.T, full_matrices=False)
    basis, flat = basis[:rank], left[:, :rank].T @ flat / sizes[:rank, None]
    bordered = np.block([[ahead / unit / unit.T, basis.T], [basis, np.zeros((rank, rank))]])
    cross = np.vstack([transition.T @ cov[:r] / unit, flat])
    return np.linalg.lstsq(bordered, cross, rcond=ZERO_PIVOT)[0][: len(unit)] / unit
