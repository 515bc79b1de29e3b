"""Textbook versions of the Gaussian filters, and the joint Gaussian of a linear model."""

import numpy as np
import scipy.linalg
from scipy import stats


def central_differences(h):
    """Equations 19 to 28 of Andreasen (2010)."""

    def rule(f, mean, root):
        centre = f(mean)
        up, down = (np.array([f(mean + side * s) for s in root.T]).T for side in (h, -h))
        first = (up - down) / (2 * h)
        second = np.sqrt(h**2 - 1) / (2 * h**2) * (up + down - 2 * centre[:, None])
        average = (h**2 - len(mean)) / h**2 * centre + (up + down).sum(axis=1) / (2 * h**2)
        return average, first @ first.T + second @ second.T, root @ first.T

    return rule


def unscented(alpha, beta, kappa):
    def rule(f, mean, root):
        n = len(mean)
        size = alpha**2 * (n + kappa)
        steps = np.sqrt(size) * np.vstack([np.zeros(n), root.T, -root.T])
        weights = np.r_[1 - n / size, np.full(2 * n, 0.5 / size)]
        values = np.array([f(mean + step) for step in steps])
        average = weights @ values
        weights[0] += 1 - alpha**2 + beta
        weighted = weights[:, None] * (values - average)
        return average, (values - average).T @ weighted, steps.T @ weighted

    return rule


def extended(order):
    """Derivatives by Cauchy's integral on a circle, along the root's columns and their sums."""
    circle = 0.1 * np.exp(2j * np.pi * np.arange(10) / 10)

    def rule(f, mean, root):
        def coefficient(direction, power):
            return np.mean([f(mean + z * direction) / z**power for z in circle], axis=0).real

        first = np.array([coefficient(s, 1) for s in root.T]).T
        if order == 1:
            return f(mean), first @ first.T, root @ first.T
        own = [coefficient(s, 2) for s in root.T]
        half = np.empty((len(own), len(own), len(first)))
        for a, b in zip(*np.triu_indices(len(own))):
            both = coefficient(root[:, a] + root[:, b], 2)
            half[a, b] = half[b, a] = (both - own[a] - own[b]) / 2
        cov = first @ first.T + 2 * np.einsum("abi,abj->ij", half, half)
        return f(mean) + np.einsum("aai->i", half), cov, root @ first.T

    return rule


def lower_root(cov):
    """The Cholesky factor, with a column of zeros for each variable that earlier ones fix."""
    rest, root = cov.copy(), np.zeros_like(cov)
    for j in range(len(cov)):
        if rest[j, j] > 1e-11:
            root[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest -= np.outer(root[:, j], root[:, j])
    return root


def run_filter(rule, transition, n_shocks, observe, noise, mean, cov, y, additive=0.0):
    """Terms, filtered moments and Rauch-Tung-Striebel's smoothed moments."""
    n, terms, filtered, predicted = len(mean), [], [], []
    for t, row in enumerate(y):
        if t:
            root = scipy.linalg.block_diag(lower_root(cov), np.eye(n_shocks))
            joint = np.r_[mean, np.zeros(n_shocks)]
            mean, cov, cross = rule(lambda v: transition(v[:n], v[n:]), joint, root)
            cov = cov + additive
            predicted.append((mean, cov, cross[:n]))
        seen = ~np.isnan(row)
        terms.append(0.0)
        if seen.any():
            expected, spread, cross = rule(observe, mean, lower_root(cov))
            average = rule(lambda x: noise(x).ravel(), mean, lower_root(cov))[0]
            spread = (spread + average.reshape(spread.shape))[np.ix_(seen, seen)]
            terms[t] = stats.multivariate_normal(expected[seen], spread).logpdf(row[seen])
            gain = cross[:, seen] @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (row - expected)[seen], cov - gain @ spread @ gain.T
        filtered.append((mean, cov))
    smoothed = [filtered[-1]]
    for (mean, cov), (ahead, ahead_cov, cross) in zip(filtered[-2::-1], predicted[::-1]):
        gain, (later, later_cov) = cross @ np.linalg.pinv(ahead_cov, 1e-11), smoothed[-1]
        smoothed.append(
            (mean + gain @ (later - ahead), cov + gain @ (later_cov - ahead_cov) @ gain.T)
        )
    return np.array(terms), *(
        [np.array(part) for part in zip(*moments)] for moments in (filtered, smoothed[::-1])
    )


def joint_gaussian(mean, cov, steps, views, y):
    """The log density of `y`, and the mean and covariance of all states given it.

    `steps[t]` and `views[t]` are an intercept, a matrix and a covariance. `steps[0]` is unused.
    """
    n = len(mean)
    for intercept, matrix, noise in steps[1:]:
        cross = matrix @ cov[-n:]
        mean = np.r_[mean, intercept + matrix @ mean[-n:]]
        cov = np.block([[cov, cross.T], [cross, cross[:, -n:] @ matrix.T + noise]])
    seen = ~np.isnan(y.ravel())
    intercepts, designs, noises = zip(*views)
    design = scipy.linalg.block_diag(*designs)[seen]
    spread = design @ cov @ design.T + scipy.linalg.block_diag(*noises)[np.ix_(seen, seen)]
    error = (y - np.array(intercepts)).ravel()[seen] - design @ mean
    gain = np.linalg.solve(spread, design @ cov).T
    density = stats.multivariate_normal(cov=spread).logpdf(error) if seen.any() else 0.0
    return density, (mean + gain @ error).reshape(-1, n), cov - gain @ design @ cov


def diagonal_blocks(cov, n):
    return np.einsum("titj->tij", cov.reshape(len(cov) // n, n, -1, n))


def flat_prior(mean, cov, flat, steps, views, y):
    """`joint_gaussian` when `flat` times a vector without a prior is added to the first state.

    That vector is estimated by generalised least squares. A finite variance in its directions
    changes nothing, and keeps the data's covariance regular.
    """
    cov, nothing = cov + flat @ flat.T, np.nan * y
    density, fitted, spread = joint_gaussian(mean, cov, steps, views, y)
    linear = [[(0 * np.array(shift), *rest) for shift, *rest in part] for part in (steps, views)]
    effects = [joint_gaussian(column, cov, *linear, 0 * y) for column in flat.T]
    prior_mean, prior = joint_gaussian(mean, cov, steps, views, nothing)[1:]
    paths = np.array([joint_gaussian(v, cov, *linear, nothing)[1].ravel() for v in flat.T]).T
    seen = ~np.isnan(y.ravel())
    intercepts, designs, noises = zip(*views)
    design = scipy.linalg.block_diag(*designs)[seen]
    variance = design @ prior @ design.T + scipy.linalg.block_diag(*noises)[np.ix_(seen, seen)]
    error = (y - np.array(intercepts)).ravel()[seen] - design @ prior_mean.ravel()
    weighted = np.linalg.solve(variance, design @ paths)
    information, score = (design @ paths).T @ weighted, weighted.T @ error
    estimate = np.linalg.solve(information, score)
    slopes = np.array([effect[1].ravel() for effect in effects]).T
    density += (score @ estimate - np.linalg.slogdet(information)[1]) / 2
    fitted = fitted + (slopes @ estimate).reshape(fitted.shape)
    return density, fitted, spread + slopes @ np.linalg.solve(information, slopes.T)
