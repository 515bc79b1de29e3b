"""Assumed-density filtering on dense grids, and the true likelihood by importance sampling."""

import numpy as np
from scipy import linalg, special, stats


def tilt(mean, cov, loadings, log_density, points):
    """The log mass and the state's moments after a density in the signals `loadings @ x`."""
    root = np.linalg.cholesky(loadings @ cov @ loadings.T)
    axis = np.linspace(-9, 9, points)
    z = np.array(np.meshgrid(*[axis] * len(root))).reshape(len(root), -1)
    with np.errstate(all="ignore"):
        heights = log_density(*((loadings @ mean)[:, None] + root @ z))
    heights = heights + (stats.norm.logpdf(z) + np.log(axis[1] - axis[0])).sum(axis=0)
    term = special.logsumexp(heights)
    weights, gain = np.exp(heights - term), np.linalg.solve(root, loadings @ cov)
    spread = np.cov(z, aweights=weights, bias=True) - np.eye(len(root))
    return term, mean + z @ weights @ gain, cov + gain.T @ spread @ gain


def run(transition, noise, start, sites, y, points=4001):
    """`sites` has for each series its loadings, and its log density in y and the signals."""
    (mean, cov), history = start, []
    for row in y:
        predicted, total = (mean, cov), 0.0
        for value, (loadings, density) in zip(row, sites):
            if not np.isnan(value):
                given = lambda *signals, f=density, v=value: f(v, *signals)  # noqa: E731
                term, mean, cov = tilt(mean, cov, np.atleast_2d(loadings), given, points)
                total += term
        history.append((total, mean, cov, *predicted))
        mean, cov = transition @ mean, transition @ cov @ transition.T + noise
    names = "loglik", "state_mean", "state_cov", "predicted_state_mean", "predicted_state_cov"
    return dict(zip(names, map(np.array, zip(*history))))


def poisson_loglik(transition, noise, start, design, y, draws=20_000):
    """The whole path of log rates is Gaussian, and is sampled from its Laplace approximation."""
    (mean, cov), periods, k = start, len(y), len(design)
    prior, centre = np.zeros((periods, k, periods, k)), np.zeros((periods, k))
    for t in range(periods):
        centre[t], carried = design @ mean, cov
        for later in range(t, periods):
            prior[later, :, t] = design @ carried @ design.T
            prior[t, :, later], carried = prior[later, :, t].T, transition @ carried
        mean, cov = transition @ mean, transition @ cov @ transition.T + noise
    values, vectors = np.linalg.eigh(prior.reshape(periods * k, -1))
    root, centre, y = (vectors * np.sqrt(abs(values)))[:, values > 1e-12], centre.ravel(), y.ravel()
    mode = np.zeros(root.shape[1])
    for _ in range(30):
        rates = np.exp(centre + root @ mode)
        curvature = np.eye(len(mode)) + root.T * rates @ root
        step = np.linalg.solve(curvature, root.T @ (y - rates) - mode)
        mode += step / max(1, abs(root @ step).max())
    factor = np.linalg.cholesky(curvature)
    noise = np.random.default_rng(0).normal(size=(len(mode), draws // 2))
    noise = np.hstack([noise, -noise])
    z = mode[:, None] + linalg.solve_triangular(factor.T, noise)
    signals = centre[:, None] + root @ z
    weights = y @ signals - np.exp(signals).sum(axis=0) + 0.5 * (noise**2 - z**2).sum(axis=0)
    constant = special.gammaln(y + 1).sum() + np.log(np.diagonal(factor)).sum() + np.log(draws)
    return special.logsumexp(weights) - constant
