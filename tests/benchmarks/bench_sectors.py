"""`Kalman`'s value and gradient in all 36 drivers' paths: 17 sectors and 258 quarters."""

import numpy as np

import pymc_nlfilter as nlf
from tests.benchmarks.harness import Result, compiled, difference, jax_value_and_grad, race

SECTORS, PERIODS = 17, 258
DRIVERS, LOADINGS = 2 * SECTORS + 2, 2 * SECTORS


def equicorrelated(loadings):
    return nlf.models.mucsv_ec(
        0.15, 0.15, sigma_cycle_correlation=0.1, sigma_trend_correlation=0.1, observed=SECTORS
    )


def equicorrelated_covariances(jnp, loadings, h):
    def covariances(drivers):
        sd = jnp.exp(drivers[:, :-1] / 2)
        link = jnp.exp(drivers[:, -1, None, None])
        rho = (1 - link / (SECTORS - 1)) / (1 + link)
        return sd[:, :, None] * sd[:, None] * (rho + (1 - rho) * jnp.eye(SECTORS))

    return 100 * jnp.eye(SECTORS), *map(covariances, jnp.split(h, 2, axis=1))


def common(loadings):
    sigmas = {"sigma_common_cycle": 0.15, "sigma_common_trend": 0.15}
    return nlf.models.mucsv_sw(loadings[:SECTORS], loadings[SECTORS:], 0.15, 0.15, **sigmas)


def common_covariances(jnp, loadings, h):
    def covariances(loadings, variances):
        shared = variances[:, :1, None] * jnp.outer(loadings, loadings)
        return shared + variances[:, 1:, None] * jnp.eye(SECTORS)

    cycles, trends = jnp.split(jnp.exp(h), 2, axis=1)
    start = covariances(loadings[SECTORS:], jnp.full((1, SECTORS + 1), 100.0))[0]
    return start, covariances(loadings[:SECTORS], cycles), covariances(loadings[SECTORS:], trends)


def unpack(p):
    return p[:LOADINGS], p[LOADINGS:].reshape((PERIODS, DRIVERS))


def jax_local_level(covariances, y):
    """Like ours, it filters the sectors' total trends, so that dynamics and design drop out."""
    import jax
    import jax.numpy as jnp

    def step(moments, period):
        (mean, cov), (seen, noise, shock) = moments, period
        root = jnp.linalg.cholesky(cov + noise)
        white = jax.scipy.linalg.solve_triangular(root, jnp.c_[seen - mean, cov], lower=True)
        error, gain = white[:, 0], white[:, 1:]
        term = -jnp.log(jnp.diag(root) * np.sqrt(2 * np.pi)).sum() - error @ error / 2
        return (mean + error @ gain, cov - gain.T @ gain + shock), term

    def loglik(p):
        start, noises, shocks = covariances(jnp, *unpack(p))
        return jax.lax.scan(step, (jnp.zeros(SECTORS), start), (y, noises, shocks))[1].sum()

    return jax_value_and_grad(loglik)


def compare(name, build, covariances):
    loadings = np.random.default_rng(0).normal(1, 0.3, LOADINGS)
    truth = build(loadings).simulate(PERIODS, random_seed=0)
    y, h = truth["observed"].values[0], truth["states"].values[0, :, -DRIVERS:]
    point = np.r_[loadings, h.ravel()]
    ours, seconds = compiled(
        nlf.Kalman(), lambda p: build(unpack(p)[0]).given(unpack(p)[1]), point, y
    )
    theirs = jax_local_level(covariances, y)
    times = race(lambda: ours(point), lambda: theirs(point))
    gap = difference(ours(point), theirs(point))
    return Result(f"`Kalman`, `{name}` given its drivers", "JAX", *times, gap, seconds)


def run():
    yield compare("mucsv_ec", equicorrelated, equicorrelated_covariances)
    yield compare("mucsv_sw", common, common_covariances)
