"""Models that several of these tests fit."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.stats

import pymc_nlfilter as nlf

FAST = nlf.MixtureGaussian(components=1)


def volatility(y, filter=FAST, observe=False):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 2)
        phi = pm.Beta("phi", 20, 1.5)
        sigma = pm.HalfNormal("sigma", 0.5)
        rho = pm.Uniform("rho", -1, 1)
        ssm = nlf.models.stochastic_volatility(mu, phi, sigma, rho)
        if observe:
            filter.observe("y", ssm, y)
        else:
            pm.Potential("y", filter.loglik(ssm, y))
    return model


def noisy_ar(mean=1.0, phi=0.8, state_sd=1.0, noise_sd=0.7):
    return nlf.LinearQuadratic(phi, state_sd**2, 1.0, noise_sd**2, obs_intercept=mean)


def noisy_ar_cov(periods, phi=0.8, state_sd=1.0, noise_sd=0.7):
    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    return state_sd**2 / (1 - phi**2) * phi**lags + noise_sd**2 * np.eye(periods)


@functools.cache
def noisy_ar_data(periods=200, seed=0):
    noise = np.random.default_rng(seed).standard_normal(periods)
    return 1 + np.linalg.cholesky(noisy_ar_cov(periods)) @ noise


def unknown_mean(y, filter=None, wrap=lambda terms: terms):
    """A model whose posterior is normal: see `posterior_of_mean`."""
    with pm.Model() as model:
        ssm = noisy_ar(pm.Normal("mean", 0, 2))
        pm.Potential("y", wrap((filter or nlf.Kalman()).loglik(ssm, y)))
    return model


def posterior_of_mean(y, prior_sd=2.0, power=1.0):
    """By generalised least squares."""
    weights = power * np.linalg.solve(noisy_ar_cov(len(y)), np.ones(len(y)))
    precision = weights.sum() + prior_sd**-2
    return scipy.stats.norm(weights @ y / precision, precision**-0.5)


COUNTS = [85, 101, 140, 176, 117, 104, 94, 120, 73, 89, 92, 131, 154, 206, 115,
          223, 133, 218, 180, 129, 129, 91, 120, 119, 202, 97, 102, 96, 131, 68]  # fmt: skip


def wandering_counts(sd, states=1):
    """The sum of `states` random walks is one random walk, whatever their number."""
    share = states**-0.5
    return nlf.StateSpace(
        lambda x, w: x + share * sd * w,
        lambda x: pm.Poisson.dist(pt.exp(x.sum())),
        pm.Normal.dist(np.full(states, np.log(100) / states), share),
    )


def counts(filter, y=COUNTS, states=1):
    """By a dense grid, the likelihood of `COUNTS` peaks at an `sd` of 0.3313, with error 0.0517."""
    with pm.Model() as model:
        pm.Potential("y", filter.loglik(wandering_counts(pm.HalfNormal("sd", 0.5), states), y))
    return model


def squares(filter, states=1):
    """The EKF linearises a square at zero, and so takes all of the data for noise."""

    def ssm(noise):
        one = np.eye(states)
        return nlf.LinearQuadratic(
            0.9 * one, 0.5 * one, np.zeros((1, states)), noise**2, quadratic=one[None] / states
        )

    y = ssm(1.0).simulate(60, random_seed=0)["observed"][0]
    with pm.Model() as model:
        pm.Potential("y", filter.loglik(ssm(pm.HalfNormal("noise", 5)), y))
    return model
