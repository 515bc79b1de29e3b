"""Exact answers for the particle filter's tests, and its estimates over seeds."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.stats

import pymc_nlfilter as nlf
from pymc_nlfilter.statespace.data.observations import read_inputs
from pymc_nlfilter.statespace.parameters import parameter_values


@functools.cache
def inflation():
    from statsmodels.datasets import macrodata

    return macrodata.load_pandas().data["infl"].to_numpy()[1:]


@functools.cache
def example(name):
    return nlf.dsge.read_mod(Path(__file__).parents[3] / f"examples/models/{name}.mod")


def nk_small(order, *errors):
    """With these sds of its three measurement errors. None keeps the file's."""
    pairs = zip(("ygr", "infl", "int"), errors)
    params = {f"stderr_{name}_obs": sd for name, sd in pairs if sd is not None}
    return example("nk_small").state_space(order=order, params=params)


def estimates(filter, ssm, y, seeds, inputs=None):
    """The log-likelihood for each seed, without a PyTensor graph for each."""
    model, data, _ = filter._bind(ssm, y, read_inputs(inputs))
    parameters = parameter_values(model.leaves, None)[0]
    engines = (dataclasses.replace(filter, random_seed=s)._engine(model) for s in range(seeds))
    return np.array([engine.likelihood.value(parameters, data.rows)[0].sum() for engine in engines])


def assert_unbiased(values, truth, precision, truth_error=0.0):
    """The mean likelihood is the true one, and its relative error is below `precision`."""
    ratios = np.exp(values - truth)
    error = np.hypot(ratios.std(ddof=1) / np.sqrt(len(ratios)), truth_error)
    assert error < precision
    assert abs(ratios.mean() - 1) < 3.5 * error


class JointGaussian:
    """All states and observations of a linear model as one normal vector: no recursion.

    `dynamics` lists (intercept, transition, covariance) for each period, the first being the
    start, and `measurements` lists (intercept, design, covariance).
    """

    def __init__(self, dynamics, measurements, y):
        intercepts, transitions, covs = zip(*dynamics)
        self.y, self.n = np.reshape(y, (len(dynamics), -1)), len(covs[0])
        lagged = np.zeros((len(y) * self.n,) * 2)
        lagged[self.n :, : -self.n] = scipy.linalg.block_diag(*transitions[1:])
        propagate = np.linalg.inv(np.eye(len(lagged)) - lagged)
        offsets, designs, noises = zip(*measurements)
        loadings = np.vstack([propagate, scipy.linalg.block_diag(*designs) @ propagate])
        self._start = len(lagged)
        self.mean = loadings @ np.concatenate(intercepts)
        self.mean[self._start :] += np.concatenate(offsets)
        self.cov = loadings @ scipy.linalg.block_diag(*covs) @ loadings.T
        self.cov[self._start :, self._start :] += scipy.linalg.block_diag(*noises)
        self._seen = np.flatnonzero(~np.isnan(self.y))

    def _whitened(self, seen):
        places = self._start + seen
        factor = np.linalg.cholesky(self.cov[np.ix_(places, places)])
        errors = np.linalg.solve(factor, self.y.flat[seen] - self.mean[places])
        return factor, errors, np.linalg.solve(factor, self.cov[places])

    def loglik(self):
        factor, errors, _ = self._whitened(self._seen)
        return scipy.stats.norm.logpdf(errors).sum() - np.log(np.diag(factor)).sum()

    def quantile_residuals(self):
        residuals = np.full(self.y.shape, np.nan)
        residuals.flat[self._seen] = self._whitened(self._seen)[1]
        return residuals

    def given(self, periods):
        """The mean and covariance of everything, given that many periods of data."""
        _, errors, cross = self._whitened(self._seen[self._seen < periods * self.y.shape[1]])
        return self.mean + errors @ cross, self.cov - cross.T @ cross

    def moments(self, lead, observed=False):
        """Each period's states, or observations, given the data up to `lead` periods later."""
        size, start = (self.y.shape[1], self._start) if observed else (self.n, 0)
        means, covs = [], []
        for t in range(len(self.y)):
            mean, cov = self.given(t + 1 + lead)
            own = slice(start + t * size, start + (t + 1) * size)
            means.append(mean[own])
            covs.append(cov[own, own])
        return np.array(means), np.array(covs)


def assert_moments(mean, cov, expected, tolerance):
    """Errors are below `tolerance`, in units of the expected standard deviations."""
    sd = np.sqrt(np.diagonal(expected[1], axis1=-2, axis2=-1))
    assert np.abs((np.asarray(mean) - expected[0]) / sd).max() < tolerance
    assert (
        np.abs((np.asarray(cov) - expected[1]) / sd[..., None] / sd[..., None, :]).max() < tolerance
    )
