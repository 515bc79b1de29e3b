"""Taylor filters without Taylor arithmetic, and Romero's models in his own form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_nlfilter as nlf


def gauss_hermite(cov, nodes):
    """Points, (variables, count), and weights. Complex points serve an indefinite `cov`."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.indices([nodes] * len(cov)).reshape(len(cov), -1)
    variances, axes = np.linalg.eigh(cov)
    return axes * np.sqrt(variances + 0j) @ points[picks], (weights / weights.sum())[picks].prod(0)


def along_rays(f, mean, steps, order):
    """Terms of each degree in f(mean + step), by Cauchy's integral: (degree, outputs, count)."""
    radius = 0.2
    circle = radius * np.exp(2j * np.pi * np.arange(32) / 32)
    values = f(mean[:, None, None] + steps[..., None] * circle)
    terms = np.fft.fft(values)[..., : order + 1] / 32 / radius ** np.arange(order + 1)
    return np.moveaxis(terms, -1, 0)


def polynomial(order):
    def rule(f, mean, cov):
        steps, weights = gauss_hermite(cov, order + 1)
        values = along_rays(f, mean, steps, order).sum(axis=0)
        centred = values - (values @ weights)[:, None]
        return values @ weights, centred * weights @ centred.T, steps * weights @ centred.T

    return rule


def truncated(order):
    """A gradient to `order` is, by Stein's lemma, the product with the step to two degrees more."""

    def rule(f, mean, cov):
        steps, weights = gauss_hermite(cov, order // 2 + 2)
        terms = along_rays(f, mean, steps, order + 1)
        average = terms[:-1].sum(axis=0) @ weights
        squares = sum(
            terms[d] * weights @ terms[: order - d + 1].sum(0).T for d in range(order + 1)
        )
        return average, squares - np.outer(average, average), steps * weights @ terms.sum(0).T

    return rule


def exact(nodes):
    def rule(f, mean, cov):
        steps, weights = gauss_hermite(cov, nodes)
        values = f(mean[:, None] + steps)
        centred = values - (values @ weights)[:, None]
        return values @ weights, centred * weights @ centred.T, steps * weights @ centred.T

    return rule


def run_filter(rule, model, y):
    """The terms and the filtered means and covariances, for a model with one shock."""
    mean, cov, n, results = model.mean, model.cov, len(model.mean), []
    for t, row in enumerate(y):
        if t:
            joint = np.eye(n + 1)
            joint[:n, :n] = cov
            moments = rule(lambda v: model.transition(v[:n], v[n:]), np.r_[mean, 0], joint)
            mean, cov, _ = map(np.real, moments)
        seen, term = ~np.isnan(row), 0.0
        if seen.any():
            expected, spread, cross = map(np.real, rule(model.observe, mean, cov))
            noise = np.diag(rule(lambda x: model.sd(x) ** 2, mean, cov)[0].real)
            spread = (spread + noise)[np.ix_(seen, seen)]
            term = stats.multivariate_normal(expected[seen], spread).logpdf(row[seen])
            gain = cross[:, seen] @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (row - expected)[seen], cov - gain @ spread @ gain.T
        results.append((term, mean, cov))
    return [np.array(part) for part in zip(*results)]


def romero_volatility(phi, sigma, scale, rho):
    """Equation 22, with the states (s, eta) and an observation without noise."""
    shared = rho * sigma
    return nlf.StateSpace(
        lambda x, w: [phi * x[0] + sigma * w[0], rho * w[0] + pt.sqrt(1 - rho**2) * w[1]],
        lambda x: scale * pt.exp(x[0]) * x[1],
        pm.MvNormal.dist(
            np.zeros(2), pt.stacklists([[sigma**2 / (1 - phi**2), shared], [shared, 1.0]])
        ),
    )


def volatility_closed_form(phi, sigma, scale, rho, y):
    """The terms and the filtered s, with the exact moments of appendix G."""
    mean, variance, shared, results = 0.0, sigma**2 / (1 - phi**2), rho * sigma, []
    for value in y:
        level = scale * np.exp(mean + variance / 2)
        expected = level * shared
        spread = level**2 * np.exp(variance) * (1 + 4 * shared**2) - expected**2
        cross = level * shared * (1 + variance)
        mean += cross / spread * (value - expected)
        results.append((stats.norm.logpdf(value, expected, np.sqrt(spread)), mean))
        mean, variance = phi * mean, phi**2 * (variance - cross**2 / spread) + sigma**2
    return np.array(results).T


def five_state_matrices(transition, sigma, rho, rho_mu, rho_sigma):
    """The transition and the shocks' loadings of equation 30, and the stationary covariance."""
    matrix = np.zeros((5, 5))
    matrix[:2, 3:], matrix[3:, 3:] = np.eye(2), transition
    correlations = [[1, rho_mu, rho_sigma], [rho_mu, 1, rho], [rho_sigma, rho, 1]]
    loadings = np.vstack([np.zeros((2, 3)), np.c_[[1, *sigma]] * np.linalg.cholesky(correlations)])
    cov = np.linalg.solve(np.eye(25) - np.kron(matrix, matrix), (loadings @ loadings.T).ravel())
    return matrix, loadings, cov.reshape(5, 5)


def romero_risk_return(mu_bar, sigma_bar, matrix, loadings, cov):
    """Equations 29 and 30."""
    return nlf.StateSpace(
        lambda x, w: pt.dot(matrix, x) + pt.dot(loadings, w),
        lambda x: mu_bar * pt.exp(x[0]) + sigma_bar * pt.exp(x[1]) * x[2],
        pm.MvNormal.dist(np.zeros(5), cov),
        shocks=3,
    )


def risk_return_closed_form(mu_bar, sigma_bar, matrix, loadings, cov, y):
    """The terms of the five-state filter. Weighting a Gaussian by exp(a @ x) shifts its mean."""
    mean, terms, (m, v) = np.zeros(5), [], np.eye(5)[:2]

    def tilted(a):
        return np.exp(a @ mean + a @ cov @ a / 2), (mean + cov @ a)[2]

    for value in y:
        premium, (level, shock) = mu_bar * tilted(m)[0], tilted(v)
        expected = premium + sigma_bar * level * shock
        square = mu_bar**2 * tilted(2 * m)[0] + 2 * mu_bar * sigma_bar * np.prod(tilted(m + v))
        square += sigma_bar**2 * tilted(2 * v)[0] * (tilted(2 * v)[1] ** 2 + cov[2, 2])
        spread = square - expected**2
        cross = cov[:, :3] @ [premium, sigma_bar * level * shock, sigma_bar * level]
        terms.append(stats.norm.logpdf(value, expected, np.sqrt(spread)))
        mean = matrix @ (mean + cross / spread * (value - expected))
        cov = matrix @ (cov - np.outer(cross, cross) / spread) @ matrix.T + loadings @ loadings.T
    return np.array(terms)
