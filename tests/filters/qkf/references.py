"""The quadratic Kalman filter as its sources print it, in NumPy."""

import numpy as np
from numpy import eye, kron


def vec(matrix):
    return matrix.ravel(order="F")


def unvec(vector, rows):
    return vector.reshape((rows, -1), order="F")


def commutation(n):
    return np.block([[np.outer(eye(n)[j], eye(n)[i]) for j in range(n)] for i in range(n)])


def augmented_dynamics(mu, Phi, Sigma):
    """Propositions 3.1 and 3.2: the intercept, the transition, and the noise as a function."""
    n = len(mu)
    swap, column = commutation(n), mu[:, None]
    both, stacked = eye(n * n) + swap, kron(vec(eye(n))[:, None], eye(n))
    intercept = np.r_[mu, vec(np.outer(mu, mu) + Sigma)]
    transition = np.block(
        [[Phi, np.zeros((n, n * n))], [kron(column, Phi) + kron(Phi, column), kron(Phi, Phi)]]
    )
    # Equation 3 has these two the other way round, which contradicts Proposition 3.1.
    lower = kron(Sigma, both) @ stacked
    upper = kron(both, Sigma) @ kron(eye(n), swap) @ stacked
    spread = kron(kron(eye(n), swap), eye(n)) @ kron(vec(Sigma)[:, None], eye(n * n))
    corner, constant = kron(both, both) @ spread, kron(eye(n * n), both) @ vec(kron(Sigma, Sigma))

    def noise(Z):
        first, second = mu + transition[:n] @ Z, kron(mu, mu) + transition[n:] @ Z
        return np.block(
            [
                [Sigma, unvec(upper @ first, n)],
                [unvec(lower @ first, n * n), unvec(corner @ second + constant, n * n)],
            ]
        )

    return intercept, transition, noise


def update(Z, P, y, A, B, V):
    """The last rows of Table 1, on the series that were observed."""
    seen, mean, cov = ~np.isnan(y), A + B @ Z, B @ P @ B.T + V
    M, error = cov[np.ix_(seen, seen)], (y - mean)[seen]
    K = P @ B[seen].T @ np.linalg.inv(M)
    term = -0.5 * (np.linalg.slogdet(2 * np.pi * M)[1] + error @ np.linalg.solve(M, error))
    P = P - K @ M @ K.T
    return Z + K @ error, (P + P.T) / 2, term, mean, cov


def table_1(arrays, y, initial=None):
    """`arrays(t)` gives mu, Phi, Sigma, A, B, C and V. Returns arrays by name, time first."""
    n, history = len(arrays(0)[0]), []
    for t, row in enumerate(y):
        mu, Phi, Sigma, A, B, C, V = arrays(t)
        if t == 0 and initial:
            mu, Phi, Sigma = initial[0], 0 * Phi, initial[1]
        intercept, F, noise = augmented_dynamics(mu, Phi, Sigma)
        if t == 0:
            Z = np.linalg.solve(eye(len(F)) - F, intercept)
            P = unvec(np.linalg.solve(eye(F.size) - kron(F, F), vec(noise(Z))), len(F))
        prior = intercept + F @ Z, F @ P @ F.T + noise(Z)
        Z, P, *rest = update(*prior, row, A, np.c_[B, [vec(form) for form in C]], V)
        values, vectors = np.linalg.eigh(unvec(Z[n:], n) - np.outer(Z[:n], Z[:n]))
        Z[n:] = vec(vectors * np.maximum(values, 0) @ vectors.T + np.outer(Z[:n], Z[:n]))
        history.append((*prior, Z, P, *rest, F, values[0] < 0))
    names = "Z_prior", "P_prior", "Z", "P", "loglik", "y_mean", "y_cov", "F", "corrected"
    return dict(zip(names, map(np.array, zip(*history))))


def implied_moments(Z, n):
    return Z[:, :n], Z[:, n:].reshape(-1, n, n) - Z[:, :n, None] * Z[:, None, :n]


def section_3_6(run, n):
    """The smoothed Z, and its covariance on vech."""
    pairs = [(i, j) for j in range(n) for i in range(j, n)]
    H = eye(n + n * n)[[*range(n), *(n + j * n + i for i, j in pairs)]]
    G = np.maximum(H, eye(n + n * n)[[*range(n), *(n + i * n + j for i, j in pairs)]]).T
    Z, P, P_prior = run["Z"] @ H.T, H @ run["P"] @ H.T, H @ run["P_prior"] @ H.T
    for t in range(len(Z) - 2, -1, -1):
        gain = P[t] @ (H @ run["F"][t + 1] @ G).T @ np.linalg.inv(P_prior[t + 1])
        Z[t] += gain @ (Z[t + 1] - H @ run["Z_prior"][t + 1])
        P[t] += gain @ (P[t + 1] - P_prior[t + 1]) @ gain.T
    return Z @ G.T, P


def kollmann(step, measure, obs_cov, initial, first, n_shocks, y):
    """The linear filter on (x, f kron f), f = x[first], knowing nothing of the model's algebra.

    `step(x, w)` and `measure(x)` map columns. Their linear forms come from a regression that fits
    exactly, and the noise from a Gauss-Hermite rule that is exact for it.
    """
    n, rng = len(initial[0]), np.random.default_rng(0)

    def lift(x):
        return np.vstack([x, (x[first][:, None] * x[first]).reshape(-1, x.shape[1])])

    def rule(mean, cov):
        nodes, weights = np.polynomial.hermite_e.hermegauss(3)
        picks = np.indices([3] * len(mean)).reshape(len(mean), -1)
        values, vectors = np.linalg.eigh(cov)
        points = mean[:, None] + vectors * np.sqrt(np.abs(values)) @ nodes[picks]
        return points, (weights / weights.sum())[picks].prod(axis=0)

    def moments(points, weights):
        return points @ weights, np.cov(points, aweights=weights, bias=True)

    shocks, shock_weights = rule(np.zeros(n_shocks), eye(n_shocks))

    def given(x):
        return moments(lift(step(np.tile(x[:, None], shocks.shape[1]), shocks)), shock_weights)

    sample = rng.normal(size=(n, 20 * n * n))
    regressors = np.vstack([np.ones(sample.shape[1]), lift(sample)]).T
    dynamics = np.linalg.lstsq(regressors, [given(x)[0] for x in sample.T], rcond=1e-10)[0].T
    design = np.linalg.lstsq(regressors, measure(sample).T, rcond=1e-10)[0].T
    F, (points, weights) = dynamics[:, 1:], rule(*initial)
    prior, history = moments(lift(points), weights), []
    for row in y:
        Z, P, term, _, _ = update(*prior, row, design[:, 0], design[:, 1:], obs_cov)
        history.append((*prior, Z, P, term))
        points, weights = rule(Z[first], P[np.ix_(first, first)])
        noise = sum(weight * given(eye(n)[:, first] @ f)[1] for f, weight in zip(points.T, weights))
        prior = dynamics[:, 0] + F @ Z, F @ P @ F.T + noise
    names = "Z_prior", "P_prior", "Z", "P", "loglik"
    return dict(zip(names, map(np.array, zip(*history)))) | {"F": F}
